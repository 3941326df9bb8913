import { chmodSync, existsSync, readFileSync, renameSync } from "node:fs";
import { dirname } from "node:path";
import { kindOf, messageOf } from "../../base/errors.ts";
import type { Settings } from "../../config/table.ts";
import { copyPathOf, PRIVATE, PUBLIC, replaceFile, setAside } from "../../storage/files.ts";
import { log } from "../../telemetry/log.ts";
import { nameOf } from "../../transport/tls/certificate.ts";
import { holdsKey, readCertificates } from "../../transport/tls/pem.ts";
import type { Identity, IdentityPaths } from "../identity.ts";
import { pathsOf, profileFile, readIdentity, readProfile } from "../identity.ts";
import { isShared } from "../joining/invites.ts";
import { readToken, type Token } from "../joining/token.ts";
import { tokenId } from "./join.ts";

// A client that has lost a part of its identity cannot be reached to be given another, so it keeps a copy of each file.

const PARTS = ["key", "crt", "ca"] as const;
type Part = (typeof PARTS)[number];

/** Returns nothing if `--join` is not given, or cannot be read now. */
export function givenToken({ join }: Settings): Token | undefined {
  try {
    return join ? readToken(join) : undefined;
  } catch {
    return undefined;
  }
}

function isReadable(part: Part, path: string, passphrase: string | undefined): boolean {
  try {
    return part === "key" ? holdsKey(path, passphrase) : readCertificates(path, "the certificate").length > 0;
  } catch {
    return false;
  }
}

/** Whether one of its files is missing, empty or cut short. Throws if one may not be read. */
export function isDamaged(paths: IdentityPaths, passphrase: string | undefined): boolean {
  // A whole file that cannot be used, such as a key whose passphrase is wrong, is a mistake in the settings.
  const hasLostItsEnd = (path: string): boolean =>
    !existsSync(path) || !readFileSync(path, "latin1").includes("-----END");
  return PARTS.some((part) => !isReadable(part, paths[part], passphrase) && hasLostItsEnd(paths[part]));
}

/** Files that are elsewhere, or are from another CA, are some other program's to look after. */
export function keepCopies(paths: IdentityPaths, { builtIn }: Identity): void {
  const owned = builtIn ? PARTS.filter((part) => dirname(paths[part]) === paths.dir) : [];
  try {
    for (const part of owned) {
      const copy = copyPathOf(paths[part]);
      const text = readFileSync(paths[part], "utf8");
      const isNews = !existsSync(copy) || readFileSync(copy, "utf8") !== text;
      if (isNews && text.includes("-----END")) replaceFile(copy, text, PRIVATE);
    }
  } catch (error) {
    log.debug(`Cannot keep a copy of the identity: ${messageOf(error)}`);
  }
}

function hasName({ crt }: IdentityPaths, name: string): boolean {
  const readable = [crt, copyPathOf(crt)].find((path) => isReadable("crt", path, undefined));
  return !!readable && nameOf(readCertificates(readable, "the certificate")[0]).toLowerCase() === name.toLowerCase();
}

/** To remove the key is how one asks for a new identity, as for an image or for another name. */
function keyWasRemoved(settings: Settings, paths: IdentityPaths): boolean {
  if (existsSync(paths.key)) return false;
  const token = givenToken(settings);
  if (!existsSync(paths.crt)) return true;
  if (!token) return false;
  // A shared invite would refuse the name that this very host has.
  if (isShared(token)) return !settings.name || !hasName(paths, settings.name);
  return tokenId(token) !== readProfile(paths.dir).joinedWith;
}

function restoreFromCopies(settings: Settings, paths: IdentityPaths): void {
  const { keyPassphrase } = settings;
  const lost = PARTS.filter((part) => !isReadable(part, paths[part], keyPassphrase));
  const copies = Object.fromEntries(lost.map((part) => [part, copyPathOf(paths[part])]));
  if (!Object.values(copies).every(existsSync) || keyWasRemoved(settings, paths)) return;
  // This throws unless the copies fit the files that are left.
  readIdentity({ ...paths, ...copies }, keyPassphrase);
  for (const part of lost) {
    setAside(paths[part]);
    // Renaming takes no room on a full disk. The copy is made anew once the identity has been loaded.
    renameSync(copyPathOf(paths[part]), paths[part]);
    if (part !== "key") chmodSync(paths[part], PUBLIC);
    log.warn(`${paths[part]} was damaged or missing, and has been restored from its copy`);
  }
}

/** Where the profile and its copy are both lost, the token still says where the server is. */
function restoreProfile(settings: Settings, paths: IdentityPaths): void {
  const file = profileFile(paths.dir);
  try {
    if (file.open() || settings.server?.length) return;
  } catch (error) {
    if (kindOf(error) !== "damaged") return;
  }
  const token = existsSync(paths.key) ? givenToken(settings) : undefined;
  if (!token) return;
  setAside(file.path);
  file.write({ servers: token.servers, joinedWith: tokenId(token) });
  log.warn(`${file.path} was damaged or missing, and has been made anew from --join`);
}

/** Mends what it can of a client's identity. What is left is reported when the identity is loaded. */
export function recoverIdentity(settings: Settings): void {
  const paths = pathsOf(settings);
  try {
    restoreProfile(settings, paths);
    if (isDamaged(paths, settings.keyPassphrase)) restoreFromCopies(settings, paths);
  } catch (error) {
    log.warn(`Cannot restore the identity from its copies: ${messageOf(error)}`);
  }
}
