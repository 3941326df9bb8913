import { createHmac, randomBytes } from "node:crypto";
import { AEAD_AES_256_GCM, CipherSuite, KDF_HKDF_SHA256, KEM_DHKEM_X25519_HKDF_SHA256 } from "hpke";
import { pkcs8Of, type SigningKey } from "../keys.ts";

// Secrets are sealed with HPKE (RFC 9180). A value is sealed once, to a key of its own, which is called its opener. The
// opener is then sealed to each host and to the signer, so a large value costs no more for each host than a small one.

const suite = new CipherSuite(KEM_DHKEM_X25519_HKDF_SHA256, KDF_HKDF_SHA256, AEAD_AES_256_GCM);
const SEED_BYTES = 32;

function bytesOf(text: string): Buffer {
  return Buffer.from(text, "base64url");
}

/** A private key is kept as the seed that it is derived from. */
export function newSeed(): string {
  return randomBytes(SEED_BYTES).toString("base64url");
}

/** A signer needs no second file, since its seed follows from its signing key. */
export function seedOfSigner(key: SigningKey): string {
  return createHmac("sha256", pkcs8Of(key)).update("restpipe sealing key 1").digest("base64url");
}

export async function publicKeyOf(seed: string): Promise<string> {
  const { publicKey } = await suite.DeriveKeyPair(bytesOf(seed), true);
  return Buffer.from(await suite.SerializePublicKey(publicKey)).toString("base64url");
}

/** What is sealed opens only for the entry with this id. */
function optionsFor(id: string): { info: Uint8Array } {
  return { info: Buffer.from(`restpipe secret 1 ${id}`) };
}

/** Throws if the key is malformed. */
export async function seal(text: string, publicKey: string, id: string): Promise<string> {
  const recipient = await suite.DeserializePublicKey(bytesOf(publicKey));
  const { encapsulatedSecret, ciphertext } = await suite.Seal(recipient, Buffer.from(text), optionsFor(id));
  return Buffer.concat([encapsulatedSecret, ciphertext]).toString("base64url");
}

/** Throws if it was sealed to another key, or has been altered. */
export async function unseal(sealed: string, seed: string, id: string): Promise<string> {
  const bytes = bytesOf(sealed);
  const { Nenc: start } = suite.KEM;
  const pair = await suite.DeriveKeyPair(bytesOf(seed), true);
  return Buffer.from(
    await suite.Open(pair, bytes.subarray(0, start), bytes.subarray(start), optionsFor(id)),
  ).toString();
}
