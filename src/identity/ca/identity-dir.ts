import { generateKeyPairSync } from "node:crypto";
import { existsSync, rmdirSync } from "node:fs";
import { UserError } from "../../base/errors.ts";
import type { Role } from "../../base/names.ts";
import { createFile, ensureDir, PRIVATE, PUBLIC, replaceFile } from "../../storage/files.ts";
import { chainPem, keyPem, readCertificates } from "../../transport/tls/pem.ts";
import { defaultPaths, writeProfile } from "../identity.ts";
import { hasAuthority } from "./files.ts";

/** A CA, which may be on another machine. It never sees the private key. */
export interface Certifier {
  /** The CA's certificate, as PEM. */
  readonly ca: string;
  /** Takes a public key in DER, and gives its certificate as PEM. */
  certify(publicKey: Buffer): Promise<string>;
}

export interface IdentityOrder {
  readonly role: Role;
  readonly out: string;
  readonly servers: string[];
  /** It is for RestPipe 0.2, whose commands install only an RSA key. */
  readonly legacy?: boolean | undefined;
}

/** Writes a directory that is ready for `--dir`. Throws `UserError`. */
export async function writeIdentityDir(
  { role, out, servers, legacy }: IdentityOrder,
  { ca, certify }: Certifier,
): Promise<void> {
  const paths = defaultPaths(role, out);
  if (hasAuthority(out))
    throw new UserError(`${out} holds the CA's key, which must not go to another host.\nChoose another --out.`);
  if (existsSync(paths.key))
    throw new UserError(`${paths.key} already holds a key, and restpipe never overwrites one.\nChoose another --out.`);
  if (existsSync(paths.ca) && !chainPem(readCertificates(paths.ca, "the CA certificate")).includes(ca))
    throw new UserError(`${out} belongs to another CA.\nChoose another --out.`);
  // The directory comes first, so that no name is given out for an identity that cannot be written.
  const existed = existsSync(out);
  ensureDir(out);
  const { privateKey, publicKey } = legacy
    ? generateKeyPairSync("rsa", { modulusLength: 3072 })
    : generateKeyPairSync("ec", { namedCurve: "P-256" });
  const certificate = await certify(publicKey.export({ type: "spki", format: "der" })).catch((error) => {
    if (!existed) rmdirSync(out);
    throw error;
  });
  const key = legacy ? String(privateKey.export({ type: "pkcs1", format: "pem" })) : keyPem(privateKey);
  if (!createFile(paths.key, key, PRIVATE))
    throw new UserError(`${paths.key} has been written by another command meanwhile.\nChoose another --out.`);
  createFile(paths.ca, ca, PUBLIC);
  if (servers.length) writeProfile(out, { servers });
  replaceFile(paths.crt, certificate, PUBLIC);
}
