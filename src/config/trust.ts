import { UserError } from "../base/errors.ts";
import { expected, fullPath, type Kind, list, textOf } from "./kinds.ts";
import { readText } from "./read-text.ts";

const PREFIX = "rpk1_";
const KEY_BYTES = 32;
const A_KEY = `a public key from \`restpipe keygen\`, which starts with ${PREFIX} and has 53 characters`;

/** Encodes an Ed25519 public key with four bytes of its hash, so that a mistyped key is noticed. */
export function encodePublicKey(raw: Uint8Array): string {
  return PREFIX + Buffer.concat([raw, Bun.CryptoHasher.hash("sha256", raw).subarray(0, 4)]).toString("base64url");
}

/** Returns `undefined` if the text is not a well-formed key. */
export function decodePublicKey(text: string): Buffer | undefined {
  const raw = Buffer.from(text.slice(PREFIX.length), "base64url").subarray(0, KEY_BYTES);
  return raw.length === KEY_BYTES && encodePublicKey(raw) === text ? raw : undefined;
}

/** A list in which each item is a key, or `@` followed by the full path of a file of keys. */
export const trusted: Kind<string[]> = list({
  hint: "KEY|@FILE",
  parse(raw, base): string {
    const given = textOf(raw, A_KEY);
    if (given.length > 1 && given.startsWith("@")) return `@${fullPath(base, given.slice(1))}`;
    if (!decodePublicKey(given)) throw expected(`${A_KEY}, or @FILE for a file of them`);
    return given;
  },
});

export function trustFilesOf(trust: readonly string[] = []): string[] {
  return trust.flatMap((each) => (each.startsWith("@") ? each.slice(1) : []));
}

function keysIn(path: string): string[] {
  const text = readText(path, "the file of trusted keys");
  // An empty file may be in the middle of being written, so it is not read as trusting no key.
  if (!text.trim()) throw new UserError(`${path} is empty. To trust no key, leave a comment in it.`);
  if (text.includes("PRIVATE KEY"))
    throw new UserError(
      `${path} is a private key, which should not be on a host.\nGive --trust the public key that \`restpipe keygen\` printed.`,
    );
  return text.split("\n").flatMap((line, at) => {
    const words = line.replace(/#.*/, "").match(/[^\s,;"']+/g) ?? [];
    if (words.every(decodePublicKey)) return words;
    throw new UserError(`Line ${at + 1} of ${path} is not ${A_KEY}.\nA comment starts with #.`);
  });
}

/** The keys of `--trust` as they are now. Throws `UserError`. */
export function readTrusted(trust: readonly string[] = []): Set<string> {
  return new Set(trust.flatMap((each) => (each.startsWith("@") ? keysIn(each.slice(1)) : each)));
}
