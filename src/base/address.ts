import { MASK, type UrlLogin } from "./credentials.ts";
import { matchesGlob } from "./names.ts";

const IPV4 = /^(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)\.){3}(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)$/;
const NINE = 0x39;

export interface HostPort {
  readonly host: string;
  readonly port: number;
}

/** The one spelling of an IP address that restpipe compares, or `undefined` if the text is not one. */
export function canonicalIp(text: string): string | undefined {
  if (!text.includes(":")) return text.charCodeAt(0) <= NINE && IPV4.test(text) ? text : undefined;
  const bare = text.replace(/^\[(.*)\]$/, "$1").replace(/%.*$/, "");
  const address = /^[\da-f:.]+$/i.test(bare) ? URL.parse(`http://[${bare}]`)?.hostname.slice(1, -1) : undefined;
  const mapped = address && /^::ffff:([\da-f]{1,4}):([\da-f]{1,4})$/.exec(address);
  if (!mapped) return address;
  const halves = mapped.slice(1).map((half) => Number.parseInt(half, 16));
  return halves.flatMap((half) => [half >> 8, half & 255]).join(".");
}

export function isLoopback(host: string): boolean {
  const address = canonicalIp(host);
  return address ? address === "::1" || address.startsWith("127.") : host.toLowerCase() === "localhost";
}

export function formatHostPort({ host, port }: HostPort): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Takes `HOST:PORT`, `[V6]:PORT`, `HOST`, `:PORT` and `PORT`; `defaults` fills the rest. */
export function parseHostPort(text: string, defaults: HostPort): HostPort | undefined {
  if (/^\d+$/.test(text)) return parseHostPort(`:${text}`, defaults);
  if (!text.startsWith("[") && text.includes(":") && canonicalIp(text)) return { host: text, port: defaults.port };
  const match = /^(?:\[([\da-f:.]+(?:%\w+)?)\]|([\w.-]*))(?::(\d{1,5}))?$/i.exec(text);
  if (!match || text === "") return undefined;
  const port = match[3] === undefined ? defaults.port : Number(match[3]);
  return port > 65_535 ? undefined : { host: match[1] || match[2] || defaults.host, port };
}

/** Returns the name in a `Host` header, in lower case and without its port or a final dot. */
export function hostNameOf(host: string): string {
  return host.toLowerCase().replace(/:\d*$/, "").replace(/\.$/, "");
}

/**
 * Returns false for a name that a web page could have pointed at this host. `more` holds further globs that the
 * operator vouches for.
 */
export function isLocalName(name: string, more: readonly string[]): boolean {
  return !!canonicalIp(name) || ["localhost", "*.local", ...more].some((glob) => matchesGlob(glob.toLowerCase(), name));
}

/** Where a server is reached. With no scheme, that is TLS straight over TCP. */
export interface Endpoint extends HostPort {
  readonly scheme?: "ws" | "wss";
  /** The path of the WebSocket's URL, including its query. */
  readonly path?: string;
  /** The user and password for the web server at this address. */
  readonly login?: UrlLogin;
}

/** Takes what `parseHostPort` does, and `ws://` and `wss://` URLs. */
export function parseEndpoint(text: string, defaults: HostPort): Endpoint | undefined {
  if (!/^wss?:\/\//i.test(text)) return parseHostPort(text, defaults);
  const url = URL.parse(text);
  if (!url?.hostname || url.hash) return undefined;
  const { username, password } = url;
  const scheme = url.protocol === "wss:" ? "wss" : "ws";
  const port = Number(url.port || (scheme === "wss" ? 443 : 80));
  const place = { scheme, host: url.hostname.replace(/^\[|\]$/g, ""), port, path: url.pathname + url.search } as const;
  return username || password ? { ...place, login: { username, password } } : place;
}

/**
 * Writes an endpoint as `parseEndpoint` reads it, including any password. The text is meant for a token or a file, and
 * must never go into a message.
 */
export function storedEndpoint(endpoint: Endpoint): string {
  if (!endpoint.scheme) return formatHostPort(endpoint);
  const url = new URL(`${endpoint.scheme}://${formatHostPort(endpoint)}${endpoint.path ?? ""}`);
  return Object.assign(url, endpoint.login).href;
}

export function formatEndpoint(endpoint: Endpoint): string {
  return storedEndpoint(endpoint.login ? { ...endpoint, login: { username: MASK, password: "" } } : endpoint);
}
