import { LIMITS } from "./limits.ts";

const UTF8 = new TextDecoder("utf-8", { fatal: true });

/** Returns the type in a `Content-Type` value, in lower case and without parameters. */
export function mimetypeOf(contentType: string): string {
  const semicolon = contentType.indexOf(";");
  return (semicolon < 0 ? contentType : contentType.slice(0, semicolon)).trim().toLowerCase();
}

export function isJsonType(mimetype: string): boolean {
  return mimetype === "application/json" || mimetype.endsWith("+json");
}

export function isTextType(mimetype: string): boolean {
  return mimetype.startsWith("text/") || mimetype === "application/x-www-form-urlencoded";
}

/** Decodes by the byte-order mark, else the declared charset, else as UTF-8. Throws rather than garble. */
export function decodeText(bytes: Uint8Array, contentType = ""): string {
  const declared = /;\s*charset="?([^\s";]+)/i.exec(contentType)?.[1]?.toLowerCase();
  let charset = declared ?? "utf-8";
  if (charset.startsWith("utf")) {
    if (bytes[0] === 0xff && bytes[1] === 0xfe) charset = "utf-16le";
    if (bytes[0] === 0xfe && bytes[1] === 0xff) charset = "utf-16be";
  }
  let decoder = UTF8;
  try {
    if (charset !== "utf-8") decoder = new TextDecoder(charset as Bun.Encoding, { fatal: true });
  } catch {
    throw new Error(`the charset "${charset}" is not known`);
  }
  try {
    return decoder.decode(bytes);
  } catch {
    throw new Error(`it is not valid ${charset.toUpperCase()}`);
  }
}

/**
 * Parses JSON, and refuses any that is nested too deeply. `JSON.parse` takes any depth, but whatever then walks the
 * value would overflow its stack.
 */
export function parseJson(text: string): unknown {
  if (text.length > LIMITS.jsonDepth * 2 && isTooDeep(text)) {
    throw new Error(`it is nested deeper than ${LIMITS.jsonDepth} levels`);
  }
  return JSON.parse(text);
}

function isTooDeep(text: string): boolean {
  let depth = 0;
  let quoted = false;
  for (let at = 0; at < text.length; at++) {
    const char = text[at];
    if (char === '"') quoted = !quoted;
    else if (quoted) at += char === "\\" ? 1 : 0;
    else if (char === "]" || char === "}") depth--;
    else if ((char === "[" || char === "{") && ++depth > LIMITS.jsonDepth) return true;
  }
  return false;
}
