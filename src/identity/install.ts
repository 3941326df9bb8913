import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { UserError } from "../base/errors.ts";
import { createFile, ensureDir, PRIVATE, PUBLIC, replaceFile, setAside } from "../storage/files.ts";
import { isInDate } from "../transport/tls/certificate.ts";
import { readCertificates, readKey } from "../transport/tls/pem.ts";
import { CA_KEY, caPathFor, checkDates, type Identity, type IdentityPaths, readIdentity } from "./identity.ts";

export function replaceKeepingOld(path: string, content: string, mode = PUBLIC): void {
  if (existsSync(path) && readFileSync(path, "utf8") === content) return;
  setAside(path);
  replaceFile(path, content, mode);
}

function isCurrent(paths: IdentityPaths, passphrase: string | undefined): boolean {
  try {
    return isInDate(readIdentity(paths, passphrase).certificate);
  } catch {
    return false;
  }
}

/** Validates files made elsewhere, and only then copies them into the identity directory. `replace` sets an old key aside. */
export function installIdentity(
  from: IdentityPaths,
  to: IdentityPaths,
  { passphrase, replace }: { passphrase?: string; replace?: boolean },
): Identity {
  const identity = checkDates(readIdentity(from, passphrase), from);
  if (!replace && existsSync(to.key) && !identity.certificate.checkPrivateKey(readKey(to.key, passphrase))) {
    throw new UserError(
      `${to.key} already holds another key, and restpipe never overwrites one.\nMove it away first, or choose another --dir.`,
    );
  }
  if (!isInDate(identity.certificate) && isCurrent(to, passphrase)) {
    throw new UserError(
      `${from.crt} is not valid until ${identity.certificate.validFromDate.toISOString()}, and the installed one is valid now.\nInstall it after that time, or check this host's clock.`,
    );
  }
  const caKey = join(to.dir, CA_KEY);
  if (to.role === "server" && existsSync(caKey) && existsSync(to.ca)) {
    const own = readCertificates(to.ca, "the CA certificate").find((each) => each.checkPrivateKey(readKey(caKey)));
    if (own && !identity.authorities.some((each) => each.raw.equals(own.raw))) {
      throw new UserError(
        `${to.dir} holds a built-in CA, whose clients would be locked out by ${from.ca}.\nAppend ${to.ca} to that file to trust both, or choose another --dir.`,
      );
    }
  }
  ensureDir(to.dir);
  if (replace) replaceKeepingOld(to.key, identity.credentials.key, PRIVATE);
  else createFile(to.key, identity.credentials.key, PRIVATE);
  replaceKeepingOld(caPathFor(to, identity.credentials.ca), identity.credentials.ca);
  replaceKeepingOld(to.crt, identity.credentials.cert);
  return identity;
}
