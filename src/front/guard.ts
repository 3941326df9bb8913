import { hostNameOf, isLocalName, isLoopback } from "../base/address.ts";
import { UsageError } from "../base/errors.ts";
import type { Settings } from "../config/table.ts";
import { FRONT, holderOf } from "../event/callers.ts";
import { exceptionOf, jsonReply, refusal } from "../event/failure.ts";
import type { Caller, Reply } from "../event/types.ts";
import { readKeyPair } from "../transport/tls/served-certificate.ts";
import { type KnownTokens, lapseOf } from "./token-calls.ts";

type HeaderFields = Record<string, string>;

function digest(text: string): Uint8Array {
  return Bun.CryptoHasher.hash("sha256", text);
}

/** Returns a 401 with the challenge of RFC 6750 section 3.1. */
function unauthorized(message: string, given: boolean): Reply {
  const headers = `www-authenticate:Bearer realm="restpipe"${given ? ', error="invalid_token"' : ""}\n`;
  return { ...refusal("Unauthorized", message), headers };
}

/** The page tells this refusal from the others by its `reason`. */
function unknownToken(): Reply {
  const reply = unauthorized("This front does not know that token. Check that it is whole, and from this host.", true);
  return { ...reply, body: jsonReply({ exception: { ...exceptionOf(reply), reason: "unknown-token" } }).body };
}

/** Decides who may use the front. That is whoever has its token or, if it has no token, anything but a web page. */
export class Guard {
  /** True for a front on TCP with no token, whose port any page in the operator's browser can reach. */
  readonly facesBrowsers: boolean;
  private readonly token: Uint8Array | undefined;
  private readonly hosts: readonly string[];
  private lastGoodHost: string | undefined;

  /** Throws `UserError` for settings with which no front should start. */
  constructor({ http, httpToken, httpHost = [], httpCrt, httpKey }: Settings) {
    if (!httpCrt !== !httpKey || (http !== "off" && "secure" in http && !httpCrt))
      throw new UsageError("A front with HTTPS takes both --http-crt and --http-key.");
    if (httpCrt && http !== "off" && "unix" in http)
      throw new UsageError("A unix socket takes no --http-crt. Leave that out, or give --http a port.");
    if (httpCrt && httpKey) readKeyPair(httpCrt, httpKey);
    const host = http !== "off" && "host" in http ? http.host : undefined;
    if (host !== undefined && !httpToken && !isLoopback(host)) {
      throw new UsageError(
        `The front would be open to the network on ${host}, and through it every handler.\nSet --http-token (or RP_HTTP_TOKEN), or keep --http on 127.0.0.1 or a unix socket.`,
      );
    }
    this.token = httpToken ? digest(httpToken) : undefined;
    this.facesBrowsers = host !== undefined && !httpToken;
    this.hosts = httpHost;
  }

  /**
   * Returns who the caller is, or the reply that refuses it. It removes the token from `fields`, so that the token
   * cannot cross the pipe.
   */
  check(fields: HeaderFields, needsToken: boolean, scoped?: KnownTokens): Reply | Caller {
    const header = fields["x-restpipe-token"];
    const bearer = fields.authorization && /^bearer +(.*)$/i.exec(fields.authorization)?.[1];
    const ownBearer = this.isToken(bearer);
    if (ownBearer) delete fields.authorization;
    if (this.isToken(header)) return FRONT;
    const given = header || (ownBearer ? undefined : bearer);
    if (given && needsToken && scoped?.resembles(given)) {
      if (given === bearer) delete fields.authorization;
      const token = scoped.find(given);
      if (!token) return unknownToken();
      const lapse = lapseOf(token);
      if (lapse) scoped.lapsed?.(token, lapse);
      return lapse ? unauthorized(lapse, true) : holderOf({ name: token.name, id: token.id });
    }
    if (this.facesBrowsers) return this.checkHost(fields.host) ?? this.checkSite(fields, needsToken) ?? FRONT;
    if (!this.token || ownBearer || !needsToken) return FRONT;
    return given
      ? unknownToken()
      : unauthorized("This front needs its token: send `Authorization: Bearer TOKEN`.", false);
  }

  /** Digests have one length, so neither the token's length nor its content shows in the time taken. */
  private isToken(given: string | undefined): boolean {
    return given !== undefined && this.token !== undefined && crypto.timingSafeEqual(digest(given), this.token);
  }

  /** A page whose own name has been pointed at 127.0.0.1 is same-origin with the front. Its Host gives it away. */
  private checkHost(host: string | undefined): Reply | undefined {
    if (host === undefined || host === this.lastGoodHost) return undefined;
    const name = hostNameOf(host);
    if (!isLocalName(name, this.hosts)) {
      return refusal(
        "Denied",
        `This front does not answer to the Host ${name.slice(0, 100)}. Allow it with --http-host, or set --http-token.`,
      );
    }
    this.lastGoodHost = host;
    return undefined;
  }

  private checkSite(fields: HeaderFields, needsToken: boolean): Reply | undefined {
    const site = fields["sec-fetch-site"];
    // Over plain HTTP to a *.local name a browser sends no Sec-Fetch-Site, and for an image no Origin either.
    const source =
      fields.origin ??
      (!site && fields.referer && fields["user-agent"]?.startsWith("Mozilla/") ? fields.referer : undefined);
    const foreign = site
      ? site !== "same-origin" && site !== "none"
      : source !== undefined && URL.parse(source)?.host !== fields.host?.toLowerCase();
    // A link to the status page does no harm.
    if (!foreign || (!needsToken && fields["sec-fetch-dest"] === "document")) return undefined;
    return refusal(
      "Denied",
      "This front refuses requests that another web site caused. For a page that should call it, set --http-token; --http-host only adds names for the front itself.",
    );
  }
}
