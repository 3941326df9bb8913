import { realpath } from "node:fs/promises";

// A file's name is bytes, and on old shares often not UTF-8. So paths are held here with one character to a byte.

export const AS_BYTES = { encoding: "latin1" } as const;

export function bytesOf(path: string): Buffer {
  return Buffer.from(path, "latin1");
}

export function fromText(text: string): string {
  return Buffer.from(text).toString("latin1");
}

/** Decodes a path as UTF-8, with U+FFFD in place of bytes that are not valid. */
export function toText(path: string): string {
  return bytesOf(path).toString();
}

/** Throws `URIError` for a malformed escape. */
export function fromUrl(segment: string): string {
  if (/%(?![\da-f]{2})/i.test(segment)) throw new URIError();
  return fromText(segment).replace(/%(..)/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
}

export function toUrl(name: string): string {
  return name.replace(/[^\w.~-]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, "0")}`);
}

export function resolveLinks(path: string): Promise<string> {
  return realpath(bytesOf(path), AS_BYTES);
}

/** A served directory, for one request. */
export interface Root {
  /** Its real path. */
  readonly path: string;
  /** Whether `.well-known` at its top is served. */
  readonly wellKnown: boolean;
  readonly privateFiles: { hides(root: string, path: string): boolean };
}

/** Says whether a real path may be served: it must be inside the root, not a dotfile or under one, and not private. */
export function isVisible({ path: root, wellKnown, privateFiles }: Root, real: string): boolean {
  const prefix = root.endsWith("/") ? root : `${root}/`;
  const exempt = wellKnown && `${real}/`.startsWith(`${prefix}.well-known/`);
  const inside = real === root || (real.startsWith(prefix) && !real.includes("/.", prefix.length - Number(!exempt)));
  return inside && !privateFiles.hides(root, real);
}

/**
 * Splits a request's path into names. Returns `undefined` if one of them is hidden or cannot be a name. Throws
 * `URIError`.
 */
export function namesIn(path: string, { wellKnown }: Root): string[] | undefined {
  // No name holds a slash, so an encoded slash, as a generated client sends it, can only separate two names.
  const names = path
    .split(/\/|%2f/i)
    .filter(Boolean)
    .map(fromUrl);
  const hidden = names.some((name, at) => /^\.|\0/.test(name) && !(wellKnown && !at && name === ".well-known"));
  return hidden ? undefined : names;
}
