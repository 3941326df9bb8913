import { generateKeyPairSync, type KeyObject } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { UserError } from "../../base/errors.ts";
import { createFile, ensureDir, PRIVATE, PUBLIC } from "../../storage/files.ts";
import { keyPem, readCertificates, readKey } from "../../transport/tls/pem.ts";
import { CA_KEY, type IdentityPaths } from "../identity.ts";
import type { Issuer } from "./sign.ts";

// The files of the built-in CA.

/** Makes the key unless there is one, and returns whichever is there. */
export function ensureKey(path: string): KeyObject {
  if (!existsSync(path))
    createFile(path, keyPem(generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey), PRIVATE);
  return readKey(path);
}

export function hasAuthority(dir: string): boolean {
  return existsSync(join(dir, CA_KEY));
}

export async function createAuthority({ dir, ca }: IdentityPaths): Promise<void> {
  if (existsSync(ca) && !hasAuthority(dir)) {
    throw new UserError(
      `Cannot create a CA in ${dir}: ${ca} is the certificate of another one.\nChoose another --dir, or install a server certificate from that CA with \`restpipe identity set server KEY CRT\`.`,
    );
  }
  ensureDir(dir);
  const key = ensureKey(join(dir, CA_KEY));
  if (!existsSync(ca)) createFile(ca, await (await import("./sign.ts")).signAuthority(key), PUBLIC);
}

export function readIssuer({ dir, ca }: IdentityPaths): Issuer {
  if (!hasAuthority(dir) && existsSync(ca)) {
    throw new UserError(
      `There is no CA in ${dir}, only the certificate of one.\nRun this on the server that has ${CA_KEY}, or name its directory with --dir.`,
    );
  }
  if (!hasAuthority(dir)) {
    throw new UserError(
      `There is no CA in ${dir}.\nRun \`restpipe ca init\` or start \`restpipe server\` first, or name the server's directory with --dir.`,
    );
  }
  const key = readKey(join(dir, CA_KEY), undefined, "the CA's key");
  const certificate = readCertificates(ca, "the CA certificate").find((each) => each.checkPrivateKey(key));
  if (!certificate)
    throw new UserError(`${ca} holds no certificate for the CA's key ${join(dir, CA_KEY)}. Restore it from a backup.`);
  return { key, certificate };
}
