import { lstat, stat } from "node:fs/promises";
import { join } from "node:path";
import { LIMITS } from "../base/limits.ts";
import { emptyReply, Refused } from "../event/failure.ts";
import { INERT_PAGE } from "../event/headers.ts";
import type { MountEvent } from "../event/mount.ts";
import { fromIterator } from "../event/streams.ts";
import type { Reply } from "../event/types.ts";
import { namesAfter } from "./directory-names.ts";
import { bytesOf, fromUrl, isVisible, type Root, resolveLinks, toText, toUrl } from "./file-paths.ts";

interface DirectoryEntry {
  /** The name with one character to a byte, as `file-paths.ts` holds it. */
  readonly name: string;
  /** The size of a file. A directory has none. */
  readonly size: number | undefined;
  readonly modified: Date;
}

interface ListingFormat {
  readonly contentType: string;
  readonly headers: string;
  readonly start: string;
  readonly separator: string;
  row(entry: DirectoryEntry): string;
  end(next: string | undefined): string;
}

const BATCH = 128;
const HTML_PAGE = 1000;

const STYLE = `:root{color-scheme:light dark}body{font:15px system-ui,sans-serif;margin:1.5em}h1{font-size:1.3em}
td,th{padding:.15em 1.5em .15em 0;text-align:left}h1,a{overflow-wrap:anywhere;white-space:pre-wrap;unicode-bidi:isolate}
tr>:nth-child(2){text-align:right}`;

const JSON_FORMAT: ListingFormat = {
  contentType: "application/json",
  headers: "",
  start: "[",
  separator: ",",
  row({ name, size, modified }): string {
    const text = toText(name);
    const href = text.includes("\ufffd") ? toUrl(name) : undefined;
    return JSON.stringify({ name: text, type: size === undefined ? "directory" : "file", size, modified, href });
  },
  end: () => "]",
};

function htmlFormat({ base, path }: MountEvent): ListingFormat {
  const title = Bun.escapeHTML(toText(fromUrl(base.slice(base.lastIndexOf("/") + 1) + path)));
  const up = path === "/" ? "" : '<tr><td><a href="../">../</a><td><td>\n';
  return {
    contentType: "text/html; charset=utf-8",
    headers: `content-security-policy:${INERT_PAGE}\n`,
    start: `<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>${title}</title><style>${STYLE}</style><h1>${title}</h1>\n<table><tr><th>Name<th>Bytes<th>Modified (UTC)\n${up}`,
    separator: "",
    row({ name, size, modified }): string {
      const slash = size === undefined ? "/" : "";
      const link = `<a href="${toUrl(name)}${slash}">${Bun.escapeHTML(toText(name))}${slash}</a>`;
      const time = modified.toISOString().replace("T", " ").replace(/\..*/, "");
      return `<tr><td>${link}<td>${size?.toLocaleString("en") ?? ""}<td>${time}\n`;
    },
    end: (next) => `</table>${next ? `<p><a rel="next" href="${Bun.escapeHTML(next)}">Next page</a>` : ""}</html>\n`,
  };
}

/** Describes one entry of a directory. The list is empty for an entry that a caller could not fetch. */
async function describe(root: Root, dir: string, name: string): Promise<DirectoryEntry[]> {
  try {
    const path = join(dir, name);
    if (!isVisible(root, path)) return [];
    let stats = await lstat(bytesOf(path));
    if (stats.isSymbolicLink() && isVisible(root, await resolveLinks(path))) stats = await stat(bytesOf(path));
    if (!stats.isFile() && !stats.isDirectory()) return [];
    return [{ name, size: stats.isFile() ? stats.size : undefined, modified: stats.mtime }];
  } catch {
    return [];
  }
}

/** Reads the page that `?limit=N&after=NAME` asks for. Throws `Refused` and `URIError`. */
function pageOf(query: string, fallback: number | undefined): { after: string; limit: number | undefined } {
  const limit = new URLSearchParams(query).get("limit");
  if (limit !== null && !(/^[1-9]\d*$/.test(limit) && Number(limit) <= LIMITS.listingPage))
    throw new Refused("BadRequest", `A listing's limit is a whole number from 1 to ${LIMITS.listingPage}.`);
  const after = fromUrl(/(?:^|&)after=([^&]*)/.exec(query)?.[1]?.replaceAll("+", " ") ?? "");
  return { after, limit: limit === null ? fallback : Number(limit) };
}

/** A directory's entries in order of name. JSON is the whole list unless a page is asked for. */
export async function listing(event: MountEvent, root: Root, dir: string, html: boolean): Promise<Reply> {
  const format = html ? htmlFormat(event) : JSON_FORMAT;
  const { after, limit } = pageOf(event.query, html ? HTML_PAGE : undefined);
  const reply = { ...emptyReply(200, format.headers), contentType: format.contentType };
  if (event.verb === "head") return reply;
  const since = performance.now();
  // The directory is read before the reply starts, so that a failure to read it can still be an error with a status.
  const [last, beyond] = (await namesAfter(dir, after, (limit ?? 0) + 1, since)).slice((limit ?? 1) - 1);
  const end = beyond === undefined ? undefined : last;
  const next = end === undefined ? undefined : `?limit=${limit}&after=${toUrl(end)}`;

  async function* rows(): AsyncGenerator<Uint8Array> {
    let before = format.start;
    let separator = "";
    for (let place: string | undefined = after; place !== undefined; ) {
      const names: string[] = (await namesAfter(dir, place, BATCH, since)).filter((name) => !end || name <= end);
      place = names.length === BATCH ? names.at(-1) : undefined;
      const entries = (await Promise.all(names.map((name) => describe(root, dir, name)))).flat();
      if (!entries.length) continue;
      yield Buffer.from(before + separator + entries.map(format.row).join(format.separator));
      before = "";
      separator = format.separator;
    }
    yield Buffer.from(before + format.end(next));
  }

  const link = next ? `link:<${next}>; rel="next"\n` : "";
  return { ...reply, headers: reply.headers + link, body: fromIterator(rows()) };
}
