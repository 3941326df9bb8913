import { createPrivateKey, createPublicKey, generateKeyPairSync, type KeyObject } from "node:crypto";
import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { UsageError, UserError } from "../base/errors.ts";
import { withHome } from "../config/kinds.ts";
import { readText } from "../config/read-text.ts";
import { decodePublicKey, encodePublicKey } from "../config/trust.ts";
import { createFile, PRIVATE } from "../storage/files.ts";

export interface SigningKey {
  readonly key: KeyObject;
  /** `rpk1_…` */
  readonly publicKey: string;
}

function withPublicKey(key: KeyObject): SigningKey {
  const { x = "" } = createPublicKey(key).export({ format: "jwk" });
  return { key, publicKey: encodePublicKey(Buffer.from(x, "base64url")) };
}

/** Writes a new Ed25519 key as PKCS #8, and returns its public key. Throws `UserError`. */
export function createSigningKey(path: string): string {
  const { privateKey } = generateKeyPairSync("ed25519");
  if (!existsSync(dirname(path))) throw new UserError(`Cannot write ${path}: there is no directory ${dirname(path)}.`);
  if (createFile(path, String(privateKey.export({ type: "pkcs8", format: "pem" })), PRIVATE))
    return withPublicKey(privateKey).publicKey;
  let known = "";
  try {
    known = ` Its public key is ${readSigningKey(path).publicKey}`;
  } catch {
    // It is some other file.
  }
  throw new UserError(`${path} exists, and was left as it is.${known}`);
}

/** `given` is a path, or the key itself, as a CI job's variable may hold it. Throws `UserError`. */
export function readSigningKey(given: string): SigningKey {
  const inline = given.includes("PRIVATE KEY");
  const where = inline ? "The signing key" : given;
  const text = inline || decodePublicKey(given) ? given : readText(withHome(given), "the signing key");
  if (/^\s*rpk1_/.test(text))
    throw new UsageError(
      "That is a public key, which is for --trust. To sign, give the file that `restpipe keygen` wrote.",
    );
  // A variable may have lost its line ends, or hold them as \\n.
  const body = /-+BEGIN PRIVATE KEY-+(.*?)-+END/s.exec(text)?.[1]?.replace(/\\n|\s/g, "") ?? "";
  try {
    const key = createPrivateKey({ key: Buffer.from(body, "base64"), format: "der", type: "pkcs8" });
    if (key.asymmetricKeyType === "ed25519") return withPublicKey(key);
  } catch {
    // The message below covers it.
  }
  throw new UserError(`${where} is not an unencrypted Ed25519 key. Make one with \`restpipe keygen FILE\`.`);
}

export function pkcs8Of({ key }: SigningKey): Buffer {
  return key.export({ type: "pkcs8", format: "der" });
}

/** Returns nothing for a key that is malformed. */
export function verifyingKeyOf(publicKey: string): KeyObject | undefined {
  const x = decodePublicKey(publicKey)?.toString("base64url");
  return x ? createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" }) : undefined;
}
