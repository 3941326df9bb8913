import { createHash } from "node:crypto";
import { existsSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { codeOf, UsageError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { withHome } from "../../config/kinds.ts";
import { readText } from "../../config/read-text.ts";
import { join } from "../../wire/codec.ts";

export interface Token {
  readonly name: string;
  readonly servers: string[];
  /** SHA-256 of the CA's certificate. */
  readonly pin: Uint8Array;
  readonly secret: Uint8Array;
}

const PREFIX = "rp1_";
const CHECK_BYTES = 4;

export function sha256(bytes: Uint8Array): Buffer {
  return createHash("sha256").update(bytes).digest();
}

export function encodeToken(token: Token): string {
  const message = join.Token.encode(token).finish();
  return PREFIX + Buffer.concat([message, sha256(message).subarray(0, CHECK_BYTES)]).toString("base64url");
}

/** A terminal or a mail may wrap the line, quote it, or leave invisible marks in it. */
export function decodeToken(text: string): Token {
  const compact = text.replace(/[\s\p{Cf}>=\\"'`\u2018-\u201d]/gu, "");
  const advice = "Copy the whole line that `restpipe ca invite` printed.";
  if (!compact.startsWith(PREFIX))
    throw new UsageError(`That is not a join token, which starts with "${PREFIX}".\n${advice}`);
  const damaged = new UsageError(`The join token is cut short or mistyped.\n${advice}`);
  const bytes = Buffer.from(compact.slice(PREFIX.length, LIMITS.greetingBytes), "base64url");
  const message = bytes.subarray(0, -CHECK_BYTES);
  if (!sha256(message).subarray(0, CHECK_BYTES).equals(bytes.subarray(-CHECK_BYTES))) throw damaged;
  try {
    const { name, servers, pin, secret } = join.Token.decode(message);
    if (name && servers.length && pin.length === 32 && secret.length) return { name, servers, pin, secret };
  } catch {
    // Reported below.
  }
  throw damaged;
}

/** The value of `--join`: a token, or a file that holds one. */
export function readToken(given: string): Token {
  const isFile = given.startsWith("@") || (!given.startsWith(PREFIX) && existsSync(given));
  return decodeToken(isFile ? readText(withHome(given.replace(/^@/, "")), "the token file") : given);
}

/** The path in `@FILE`. */
export function tokenFileIn(given: string | undefined): string | undefined {
  return given?.startsWith("@") && given.length > 1 ? resolve(withHome(given.slice(1))) : undefined;
}

/** Missing or empty. */
export function isUnwritten(path: string): boolean {
  try {
    const stats = statSync(path);
    return stats.isFile() && !stats.size;
  } catch (error) {
    return codeOf(error) === "ENOENT";
  }
}
