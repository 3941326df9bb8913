import type { PrefaceParser } from "./held-connection.ts";

/** The start of a request or a response. */
export interface HttpHead {
  readonly line: string;
  /** The headers, by lower-case name. The values of a repeated header are joined with commas. */
  readonly fields: ReadonlyMap<string, string>;
}

/** Parses the head of the one HTTP exchange that opens a tunnel or a WebSocket. */
export const parseHttpHead: PrefaceParser<HttpHead> = (bytes) => {
  const text = bytes.toString("latin1");
  if (/^[^A-Z]/.test(text)) throw new Error("it does not speak HTTP");
  const end = /\r?\n\r?\n/.exec(text);
  if (!end) return undefined;
  const [line = "", ...lines] = text.slice(0, end.index).split(/\r?\n/);
  const fields = new Map<string, string>();
  for (const each of lines) {
    const colon = each.indexOf(":");
    const name = each.slice(0, colon).toLowerCase();
    const value = each.slice(colon + 1).trim();
    if (colon > 0) fields.set(name, fields.has(name) ? `${fields.get(name)}, ${value}` : value);
  }
  return { value: { line, fields }, size: end.index + end[0].length };
};

/** Returns the status, or 0 if the head is not that of a response. */
export function statusOfHead({ line }: HttpHead): number {
  return Number(/^HTTP\/1\.[01] (\d{3})\b/.exec(line)?.[1] ?? 0);
}

export function isPage({ fields }: HttpHead): boolean {
  return /^text\/html/i.test(fields.get("content-type") ?? "") && fields.get("content-length") !== "0";
}

/** Describes in words an answer that is not the one that was wanted. */
export function describeAnswer(head: HttpHead): string {
  const status = statusOfHead(head);
  if (!status) return "did not answer in HTTP";
  const answer = `answered ${head.line.slice(9, 90).trim()}`;
  const location = head.fields.get("location")?.split(/[?#]/)[0]?.slice(0, 200);
  if (location && status >= 300 && status < 400)
    return `${answer}, with a redirect to ${location}, which may be a login page`;
  return status === 511 || (status < 300 && isPage(head))
    ? `${answer} with a web page, which may be a login page`
    : answer;
}
