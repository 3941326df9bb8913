import { createPrivateKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { constants, gunzipSync } from "node:zlib";
import { LIMITS } from "../../base/limits.ts";

// Finds keys in files. A key may have been written with any of the usual escapes, or broken over lines. So a file is
// first reduced to its letters and digits, and so is what is looked for.

const PIECE_BYTES = 4 * 1024 * 1024;
const OVERLAP_BYTES = 8 * 1024;
/** It matches the escapes of JSON, C, URLs and HTML, and whatever else is no letter or digit. */
const NOISE =
  /[^A-Za-z\d\\%&]+|\\+(?:u[\dA-Fa-f]{4}|x[\dA-Fa-f]{2}|[nrt])?|%(?:25)*(?:[\dA-Fa-f]{2})?|&(?:#?\w{1,8};)?/g;

/** After its header, a PEM, OpenSSH or PGP key starts in one of a few ways. Code that only names the header does not. */
const PRIVATE_KEY =
  /BEGIN[A-Z]{0,16}PRIVATEKEY(?:BLOCK)?(?:M[A-I]|b3Bl|ProcType|Version|Comment|[lx][A-Za-z])[A-Za-z\d]{40}/;
const ENCODED_PRIVATE_KEY = new RegExp(inBase64(Buffer.from("PRIVATE KEY-----\n")).join("|"));
const OTHER_SECRET =
  /^PuTTY-User-Key-File-|AGE-SECRET-KEY-1[A-Z\d]{50}|\brp[1t]_[\w-]{40}|"kty"\s*:[^{}]*"d"\s*:\s*"[\w-]{40}|"d"\s*:\s*"[\w-]{40}[^{}]{0,8000}"kty"/;

const ESCAPE = /\\+(?:u[\dA-Fa-f]{4}|x[\dA-Fa-f]{2}|[nrt])|%(?:25)*[\dA-Fa-f]{2}|&#?\w{1,8};/g;
/** Base64 that starts as gzip does, or as one of restpipe's tokens. */
const WRAPPED = /(?:H4sI|cnB0X|cnAxX)[A-Za-z\d+/\r\n]{40,}/g;
const MOST_WRAPPED = 100;
/** Stores of keys, which may be encrypted and so cannot be told by what they hold. */
const KEY_STORE = /\.(p12|pfx|jks|keystore)$/i;
const LARGEST_DER_BYTES = 16 * 1024;

function lettersOf(text: string): string {
  return text.replace(NOISE, "");
}

/** How these bytes read inside a longer base64 text, wherever in it they start. */
function inBase64(bytes: Buffer): string[] {
  return [0, 1, 2].map((skipped) => {
    const whole = bytes.subarray(skipped, skipped + 3 * Math.floor((bytes.length - skipped) / 3));
    return lettersOf(whole.toString("base64"));
  });
}

function inflated(bytes: Buffer): Buffer | undefined {
  try {
    return bytes[0] === 0x1f && bytes[1] === 0x8b
      ? gunzipSync(bytes, { maxOutputLength: LIMITS.revisionBytes, finishFlush: constants.Z_SYNC_FLUSH })
      : undefined;
  } catch {
    return undefined;
  }
}

/** A file's text, or that of what it holds if it is gzipped, in pieces that overlap. Without its NULs, UTF-16 reads as ASCII. */
function* textsOf(bytes: Buffer, isWrapped = false): Generator<string> {
  const plain = inflated(bytes) ?? bytes;
  let unwrapped = isWrapped ? MOST_WRAPPED : 0;
  for (let at = 0; at < plain.length; at += PIECE_BYTES) {
    const text = plain.toString("latin1", at, at + PIECE_BYTES + OVERLAP_BYTES).replaceAll("\0", "");
    yield text;
    for (const [encoded] of text.matchAll(WRAPPED).take(MOST_WRAPPED - unwrapped)) {
      unwrapped++;
      yield* textsOf(Buffer.from(encoded, "base64"), true);
    }
  }
}

function isKeyInDer(key: Buffer): boolean {
  const parses = (type: "pkcs8" | "pkcs1" | "sec1"): boolean => {
    try {
      return !!createPrivateKey({ key, format: "der", type });
    } catch {
      return false;
    }
  };
  return key[0] === 0x30 && key.length < LARGEST_DER_BYTES && (["pkcs8", "pkcs1", "sec1"] as const).some(parses);
}

/** Whether a file holds somebody's private key, or one of restpipe's tokens. */
export function holdsSecret(path: string): boolean {
  const bytes = readFileSync(path);
  if (KEY_STORE.test(path) || isKeyInDer(bytes)) return true;
  return textsOf(bytes).some((text) => {
    const letters = lettersOf(text);
    return (
      OTHER_SECRET.test(text.replace(ESCAPE, " ")) || PRIVATE_KEY.test(letters) || ENCODED_PRIVATE_KEY.test(letters)
    );
  });
}

/** Makes a test for one key: as bytes, in hexadecimal, in base64, or in base64 twice over, as in a Kubernetes secret. */
export function keyFinder(pkcs8: Buffer): (bytes: Buffer) => boolean {
  const seed = pkcs8.subarray(-32);
  const hex = seed.toString("hex");
  const encodedSeed = Buffer.from(pkcs8.toString("base64").slice(-40));
  const needles = [hex, hex.toUpperCase(), ...inBase64(seed), ...inBase64(encodedSeed)];
  const holdsNeedle = (text: string): boolean => {
    const letters = lettersOf(text);
    return needles.some((needle) => letters.includes(needle));
  };
  return (bytes) => bytes.includes(seed) || textsOf(bytes).some(holdsNeedle);
}
