import { canonicalIp, formatHostPort, type HostPort, parseHostPort } from "../base/address.ts";
import { LIMITS } from "../base/limits.ts";
import { SELF, toNoun } from "../base/names.ts";
import { ANY_OF, looksLikeSelector, parseSelector } from "../base/selector.ts";
import {
  address,
  expected,
  flag,
  type Kind,
  list,
  network,
  path,
  seconds,
  tableOf,
  text,
  textOf,
  ValueError,
} from "./kinds.ts";

type PortKind = "tcp" | "tls" | "udp";

/** One `--expose`: a site or a port. */
export interface Exposure {
  /** The kind of port, or `undefined` for a site. */
  readonly port: PortKind | undefined;
  readonly listen: HostPort;
  /** The path that it leads to, as the user gave it. */
  readonly to: string;
  /** The CLIENT in `to`, which may hold `{name}`. It is empty if `to` leads to the server. */
  readonly target: string;
  readonly noun: string;
  /** The `Host` of a site or the server name of a `tls://` port, which may hold `{name}`. */
  readonly host?: string;
  readonly crt?: string;
  readonly key?: string;
  readonly password?: string;
  readonly acme?: boolean;
  /** Where plain HTTP is answered with a redirect, and the CA's challenges too. */
  readonly redirect?: HostPort;
  readonly allow?: readonly string[];
  readonly trustProxy?: readonly string[];
  /** The URL of a login service. */
  readonly auth?: string;
  readonly authHeaders?: readonly string[];
  /** Paths that belong to the login service itself. */
  readonly authPaths?: readonly string[];
  /** How many seconds to wait for a site's reply, or for a UDP flow's next datagram. */
  readonly timeout?: number;
}

export function isSecure({ crt, acme }: Exposure): boolean {
  return !!(crt || acme);
}

const SITE_KEYS = [
  "host",
  "crt",
  "key",
  "password",
  "acme",
  "redirect",
  "auth",
  "authHeaders",
  "authPaths",
  "timeout",
] as const;

const ALSO_FOR = { tcp: undefined, tls: "host", udp: "timeout" };

export const NAME_MARK = "{name}";
/** Matches a name that a certificate can be issued for. */
export const DNS_NAME = /^(?=.{1,253}$)([a-z\d]([a-z\d-]{0,61}[a-z\d])?\.)+[a-z\d]([a-z\d-]{0,61}[a-z\d])?$/;
const FORM = "[tcp://][HOST:]PORT=PATH, such as 3000=/client/web1/grafana";

const table = tableOf({
  listen: text("ADDRESS"),
  to: text("PATH"),
  host: text("HOST", /^[\w.-]*(\{name\})?[\w.-]*$/, "a hostname with no port, which may hold {name}"),
  crt: path("FILE"),
  key: path("FILE"),
  password: text("TEXT"),
  acme: flag,
  redirect: address({ host: "127.0.0.1", port: 80 }),
  allow: list(network),
  trustProxy: list(network),
  auth: text("URL", /^https?:\/\/[^\s/@#?]+(\/[!"$-~]*)?$/, "an http:// or https:// URL with no credentials"),
  authHeaders: list(
    text(
      "NAME",
      /^(?!(x-(event|restpipe|forwarded-(for|host|proto)$)|host$|content-|connection$))[\w-]+$/i,
      "the name of a header that restpipe does not set itself",
    ),
  ),
  authPaths: list(text("PATH", /^\/[\w.~-]+(\/[\w.~-]+)*\/?$/, "a path such as /oauth2/")),
  timeout: seconds(0.1, LIMITS.timeoutSeconds),
});

/** Reads `/server/NOUN` or `/client/CLIENT/NOUN`. */
export function parseNounPath(given: string): { target: string; noun: string } | undefined {
  const [, client, noun] = /^\/(?:server|client\/([^/\s?#%]+))\/(\w[\w.-]*(?:\/[\w.-]+)*)\/?$/.exec(given) ?? [];
  const target = client?.toLowerCase() ?? "";
  return noun ? { target: canonicalIp(target) ?? target, noun: toNoun(noun) } : undefined;
}

function parseExposure(raw: unknown, base: string): Exposure {
  const [left, right] = typeof raw === "object" ? [] : textOf(raw, FORM).split(/=(.*)/s);
  if (typeof raw !== "object" && !right) throw expected(FORM);
  const { listen: given, to, host: typed, ...more } = table.parse(right ? { listen: left, to: right } : raw, base);
  if (!given || !to) throw new ValueError(`"${given ? "to" : "listen"}" is missing`);
  const port = /^(tcp|tls|udp):\/\//i.exec(given)?.[1]?.toLowerCase() as PortKind | undefined;
  const listen = parseHostPort(given.replace(/^(tcp|tls|udp|http):\/\/|\/$/gi, ""), { host: "127.0.0.1", port: 0 });
  if (!listen?.port) throw new ValueError(`${given} is not [tcp://|tls://|udp://][HOST:]PORT`);
  const own = to.startsWith(`${SELF}/`) ? parseNounPath(to.replace(SELF, "/server")) : undefined;
  const place = own ? { ...own, target: SELF } : parseNounPath(to);
  if (!place) throw new ValueError(`${to} is not /server/NOUN, /client/CLIENT/NOUN or /self/NOUN`);
  if (own && port) throw new ValueError(`only a site can expose ${to}, since a port carries no handler`);
  const named = place.target.includes(NAME_MARK);
  const host = typed?.toLowerCase().replace(/\.$/, "") ?? (named ? `${NAME_MARK}.localhost` : undefined);
  const fault = faultOf({ port, listen, to, ...place, host, ...more }, named);
  if (fault) throw new ValueError(fault);
  return { port, listen, to, ...place, host, ...more };
}

function faultOfSite(site: Exposure): string | undefined {
  const { host, crt, key, acme, redirect, auth, authHeaders, authPaths } = site;
  const sample = host?.replace(NAME_MARK, "a") ?? "";
  if (!crt !== !key) return '"crt" and "key" go together';
  if (acme && crt) return '"acme" is in place of "crt" and "key", so give one or the other';
  if (acme && (!DNS_NAME.test(sample) || canonicalIp(sample) || sample.endsWith(".localhost")))
    return '"acme" needs "host", with a name that the CA can look up';
  if (acme && !redirect) return '"acme" needs "redirect", such as "0.0.0.0:80", where the CA checks the name';
  if (redirect && !isSecure(site)) return '"redirect" leads to HTTPS, so it needs "acme", or "crt" and "key"';
  if (auth && !URL.canParse(auth)) return `"auth" is not a URL`;
  return !auth && (authHeaders || authPaths) ? '"authHeaders" and "authPaths" go with "auth"' : undefined;
}

function faultOf(exposure: Exposure, named: boolean): string | undefined {
  const { port, to, target, host, allow, trustProxy } = exposure;
  const selector = target.startsWith(ANY_OF) ? parseSelector(target.slice(ANY_OF.length)) : undefined;
  if (typeof selector === "string") return selector;
  if (!selector && looksLikeSelector(target))
    return `${to} is many clients, and a site or a port leads to one. For whichever is least busy, write ${ANY_OF}${target}`;
  if (named && selector) return `in ${to}, {name} names one client, so it cannot go with ${ANY_OF}`;
  if (named ? !/^[\w.-]*\{name\}[\w.-]*$/.test(target) : /[{}]/.test(target))
    return `in ${to}, the client may hold {name} once, beside letters and digits`;
  if (port === "tcp" && named)
    return "a TCP connection has no Host to take {name} from. Use `restpipe connect`, or tls://";
  if (port === "udp" && named) return "a datagram has no Host to take {name} from. Give each client a port";
  if (port === "udp" && trustProxy) return '"trustProxy" is not for UDP';
  const stray = port && SITE_KEYS.find((key) => exposure[key] && key !== ALSO_FOR[port]);
  if (stray) return `"${stray}" is not for a ${port}:// port`;
  if (allow?.length === 0) return '"allow" is empty, so nobody could visit. Leave it out to let in everyone';
  if (!named && host?.includes(NAME_MARK)) return '"host" has {name}, and "to" does not';
  if (named && !host?.includes(NAME_MARK)) return '"to" has {name}, and "host" does not';
  return faultOfSite(exposure);
}

/** Parses one exposure. A file may have many of these tables, so an error says which one is wrong. */
function parseNamed(raw: unknown, base: string): Exposure {
  try {
    return parseExposure(raw, base);
  } catch (error) {
    const { host, listen } = Object(raw);
    throw error instanceof ValueError && (host ?? listen)
      ? new ValueError(`in the one for ${host ?? listen}, ${error.message}`)
      : error;
  }
}

/** A selector has commas too, so a comma separates two items only if a new `PORT=/` follows it. */
const items = list({ parse: parseNamed }, /,(?=\s*[\w.:[\]/-]*\d\/?\s*=\s*\/)/);

export const exposures: Kind<Exposure[]> = {
  hint: "[tcp|tls|udp://][HOST:]PORT=PATH",
  repeats: true,
  parse(raw, base): Exposure[] {
    const all = items.parse(raw, base);
    const placeOf = ({ port, listen }: Exposure): string => (port === "udp" ? "udp://" : "") + formatHostPort(listen);
    for (const [address, sharing] of Map.groupBy(all, placeOf)) {
      const [{ port, trustProxy }] = sharing as [Exposure];
      if (new Set(sharing.map(({ host }) => host)).size < sharing.length || sharing.some((each) => each.port !== port))
        throw new ValueError(
          `${address} is given twice. Only sites, or only tls:// ports, that differ in "host" can share an address`,
        );
      if (port && sharing.some((each) => !Bun.deepEquals(each.trustProxy, trustProxy)))
        throw new ValueError(
          `the ports on ${address} must have the same "trustProxy", whose header comes before the name`,
        );
      if (new Set(sharing.map(isSecure)).size > 1)
        throw new ValueError(`the sites on ${address} must all have "crt" and "key" or "acme", or none`);
      if (all.some(({ redirect }) => redirect && formatHostPort(redirect) === address))
        throw new ValueError(`${address} is given as both "listen" and "redirect"`);
    }
    return all;
  },
};
