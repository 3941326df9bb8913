import type { Service } from "../config/service.ts";
import { isBytes } from "../event/body.ts";
import { Refused } from "../event/failure.ts";
import { checkForwardedPath, climbs, forwardedFields } from "../event/forwarded.ts";
import { headerOf, isHeaderValue } from "../event/headers.ts";
import type { MountEvent } from "../event/mount.ts";

/** Header names are not case-sensitive, but old servers compare them as they are usually written. */
const SPELLINGS = new Map(
  [
    "SOAPAction",
    "Content-MD5",
    "DNT",
    "NT",
    "NTS",
    "SID",
    "SEQ",
    ...["Key", "Version", "Protocol", "Extensions"].map((name) => `Sec-WebSocket-${name}`),
  ].map((name) => [name.toLowerCase(), name]),
);
const MOST_SPELLINGS = 512;
/**
 * The verbs that are sent with no length when their body is empty. With any other verb, some servers answer 411 unless
 * they are told that the body is empty.
 */
const LENGTHLESS = new Set(["get", "head", "options", "trace"]);

function spell(name: string): string {
  const known = SPELLINGS.get(name);
  if (known) return known;
  const spelled = name.replace(/(?<=^|-)[a-z]/g, (letter) => letter.toUpperCase());
  if (SPELLINGS.size < MOST_SPELLINGS && name.length < 64) SPELLINGS.set(name, spelled);
  return spelled;
}

function under(path: string, prefix: string): string | undefined {
  return `${path}/`.startsWith(`${prefix}/`) ? path.slice(prefix.length) : undefined;
}

/** Writes the heads of the requests to one service. */
export class ServiceRequests {
  private readonly prefix: string;
  private readonly root: string;
  private readonly host: string;
  private last = { inputs: [] as unknown[], lines: "" };

  constructor(
    private readonly name: string,
    private readonly service: Service,
  ) {
    this.root = service.url.pathname;
    this.prefix = this.root.replace(/\/$/, "");
    this.host = service.host ?? service.url.host;
  }

  /** Throws `Refused`. */
  headOf(event: MountEvent): string {
    const { verb, path, query } = event;
    checkForwardedPath(this.name, path, query);
    const target = (path ? this.prefix + path : this.root) + (query ? `?${query}` : "");
    let head = `${verb.toUpperCase()} ${target} HTTP/1.1\r\nHost: ${this.hostFor(event)}\r\n`;
    head += `${this.linesOf(event)}X-Event-Id: ${event.id}\r\n`;
    if (event.upgrade) return `${head}Connection: Upgrade\r\nUpgrade: ${event.upgrade}\r\n\r\n`;
    const length = isBytes(event.body) ? event.body.length : event.length;
    if (length === undefined) head += "Transfer-Encoding: chunked\r\n";
    else if (length || !LENGTHLESS.has(verb)) head += `Content-Length: ${length}\r\n`;
    return `${head}Connection: keep-alive\r\n\r\n`;
  }

  private hostFor({ base, headers }: MountEvent): string {
    const visited = !base && !this.service.host ? headerOf(headers, "host") : undefined;
    return visited && isHeaderValue(visited) ? visited : this.host;
  }

  /** Returns the header lines for an event. The last result is kept, since a caller tends to repeat its headers. */
  private linesOf(event: MountEvent): string {
    const { verb, headers, contentType, base } = event;
    const inputs = [headers, verb, contentType, base, event.origin.name, event.caller.token?.name];
    if (inputs.some((input, at) => input !== this.last.inputs[at])) {
      let lines = "";
      for (const [name, value] of this.fieldsOf(event)) lines += `${spell(name)}: ${value}\r\n`;
      this.last = { inputs, lines };
    }
    return this.last.lines;
  }

  private fieldsOf(event: MountEvent): Map<string, string> {
    const fields = forwardedFields(event, event.origin.name);
    const { verb } = event;
    const hops = verb === "options" || verb === "trace" ? Number(fields.get("max-forwards")) : 0;
    if (hops > 0) fields.set("max-forwards", String(hops - 1));
    const destination = verb === "copy" || verb === "move" ? fields.get("destination") : undefined;
    if (destination)
      fields.set("destination", this.destinationFor(destination, event, fields.get("x-forwarded-prefix")));
    return fields;
  }

  /**
   * Maps WebDAV's `Destination` (RFC 4918 section 10.3) as the request's own path is mapped. Like that path, it must
   * stay under the prefix.
   */
  private destinationFor(given: string, event: MountEvent, outer: string | undefined): string {
    const bases = event.base ? [event.base, outer] : ["/"];
    const path = given.replace(/^https?:\/\/[^/]*/i, "");
    const rest = bases.map((base) => base && under(path, base.replace(/\/$/, ""))).find((each) => each !== undefined);
    if (climbs(path) || (rest === undefined && this.prefix && under(path, this.prefix) === undefined))
      throw new Refused("BadRequest", `The Destination must be a path under ${bases[0]}/.`);
    if (!event.base && !this.service.host) return given.slice(0, given.length - path.length) + this.prefix + path;
    return rest === undefined ? given : `${this.service.url.protocol}//${this.host}${this.prefix}${rest}`;
  }
}
