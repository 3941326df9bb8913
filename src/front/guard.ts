import { hostNameOf, isLocalName, isLoopback } from "../base/address.ts";
import { UsageError } from "../base/errors.ts";
import type { Settings } from "../config/table.ts";
import { refusal } from "../event/failure.ts";
import type { Reply } from "../event/types.ts";

type Fields = Record<string, string>;

function digest(text: string): Uint8Array {
  return Bun.CryptoHasher.hash("sha256", text);
}

/** Decides who may use the front: whoever has the token, or with none, anything but a web page. */
export class Guard {
  /** With no token on TCP, any page in the operator's browser can reach the port. */
  readonly facesBrowsers: boolean;
  private readonly token: Uint8Array | undefined;
  private readonly hosts: readonly string[];
  private lastGoodHost: string | undefined;

  constructor({ http, httpToken, httpHost = [] }: Pick<Settings, "http" | "httpToken" | "httpHost">) {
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

  /** Removes the token from `fields`, so that it cannot cross the pipe. */
  check(fields: Fields, needsToken: boolean): Reply | undefined {
    if (this.facesBrowsers) return this.checkHost(fields.host) ?? this.checkSite(fields, needsToken);
    if (!this.token) return undefined;
    const bearer = this.isToken(/^bearer +(.*)$/i.exec(fields.authorization ?? "")?.[1]);
    if (bearer) delete fields.authorization;
    if (bearer || this.isToken(fields["x-restpipe-token"]) || !needsToken) return undefined;
    return {
      ...refusal("Unauthorized", "This front needs its token: send `Authorization: Bearer TOKEN`."),
      headers: 'www-authenticate:Bearer realm="restpipe"\n',
    };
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

  private checkSite(fields: Fields, needsToken: boolean): Reply | undefined {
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
