import type { KeyObject, X509Certificate } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { kindOf, messageOf, UserError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { DAY_MS, day } from "../base/time.ts";
import { type Settings, tableFor } from "../config/table.ts";
import { StateFile } from "../storage/state-file.ts";
import { type Credentials, isInDate, nameOf, servesAs } from "../transport/tls/certificate.ts";
import { chainPem, keyPem, readCertificates, readKey } from "../transport/tls/pem.ts";
import { isBuiltIn } from "../transport/tls/serials.ts";
import { BUILT_IN_SERVER_NAME } from "./names/syntax.ts";

export interface IdentityPaths {
  readonly role: Role;
  readonly dir: string;
  readonly key: string;
  readonly crt: string;
  readonly ca: string;
}

export interface Identity {
  readonly name: string;
  readonly key: KeyObject;
  readonly certificate: X509Certificate;
  /** The certificate, and then its intermediates. */
  readonly chain: readonly X509Certificate[];
  readonly authorities: readonly X509Certificate[];
  readonly credentials: Credentials;
  /** The certificate is from restpipe's own CA, so the node renews it by itself. */
  readonly builtIn: boolean;
}

/** `restpipe.client.json`: what a client knows beyond its certificate. */
export interface Profile {
  servers?: string[];
  /** SHA-256 of the token that it joined with. */
  joinedWith?: string;
  /** Where the server has said that it will be. Once one has worked, they are `servers` too. */
  moved?: string[];
}

export const CA_KEY = "ca.key.pem";
/** On a server, while its hosts move to a new CA: that CA's certificate. TLS trusts it, but it is not yet the fleet's. */
export const NEXT_CA = "ca.next.crt.pem";
const SHARED_CA = "ca.crt.pem";

export class ExpiredError extends UserError {
  override readonly name = "ExpiredError";
}

export function pathsOf({
  role,
  dir,
  keyFile,
  crtFile,
  caFile,
}: Pick<Settings, "role" | "dir" | "keyFile" | "crtFile" | "caFile">): IdentityPaths {
  const own = ownCaPath({ role, dir });
  const ca = caFile === SHARED_CA && existsSync(own) ? own : resolve(dir, caFile);
  return { role, dir, key: resolve(dir, keyFile), crt: resolve(dir, crtFile), ca };
}

/** Where a role keeps its CAs when the other role in its directory has different ones. */
export function ownCaPath({ role, dir }: Pick<IdentityPaths, "role" | "dir">): string {
  return resolve(dir, `restpipe.${role}.ca.pem`);
}

/** Where to write these CAs so that the other role goes on trusting exactly what it did. */
export function caPathFor(paths: IdentityPaths, pem: string): string {
  const other = defaultPaths(paths.role === "server" ? "client" : "server", paths.dir);
  const inUse = existsSync(other.crt) || (other.role === "server" && existsSync(join(paths.dir, CA_KEY)));
  if (!inUse || other.ca !== paths.ca || !existsSync(paths.ca)) return paths.ca;
  const body = (text: string): string => text.replace(/\s/g, "");
  return body(readFileSync(paths.ca, "latin1")) === body(pem) ? paths.ca : ownCaPath(paths);
}

export function defaultPaths(role: Role, dir: string): IdentityPaths {
  const { keyFile, crtFile, caFile } = tableFor(role);
  return pathsOf({ role, dir, keyFile: keyFile.default, crtFile: crtFile.default, caFile: caFile.default });
}

export function renewalAdvice({ name, builtIn }: Pick<Identity, "name" | "builtIn">, role: Role): string {
  if (!builtIn) return "Replace it with a current one from its CA.";
  if (role === "server")
    return `Run \`restpipe ca issue ${name} --role server --out DIR\` where the CA's key is, and move that directory here.`;
  return `Run \`restpipe ca invite ${name} --server HOST:PORT\` on the server, then \`restpipe client --join <token>\` here.`;
}

/** Reads the three files and checks that they belong together. It does not look at the dates. */
export function readIdentity(paths: IdentityPaths, passphrase?: string): Identity {
  const key = readKey(paths.key, passphrase);
  const chain = readCertificates(paths.crt, "the certificate");
  const certificate = chain.find((each) => each.checkPrivateKey(key));
  if (!certificate) {
    throw new UserError(
      `The key ${paths.key} does not match the certificate ${paths.crt} (for "${nameOf(chain[0])}").\nUse the key that the certificate was issued for.`,
    );
  }
  const other = paths.role === "server" ? "client" : "server";
  if (!servesAs(certificate, paths.role)) {
    throw new UserError(
      `The certificate ${paths.crt} is not for use as a ${paths.role}; its extended key usage rules that out.\nIs it the ${other}'s? Use one issued for a ${paths.role}.`,
    );
  }
  if (!existsSync(paths.ca)) {
    throw new UserError(
      `There is no CA certificate at ${paths.ca}, so this ${paths.role} could not tell a real ${other} from a false one.\nCopy the certificate of the CA that signed the ${other}'s there. RestPipe 0.2's client did without; restpipe does not.`,
    );
  }
  const authorities = readCertificates(paths.ca, "the CA certificate");
  if (!authorities.some((each) => each.ca || each.issuer === each.subject)) {
    throw new UserError(
      `${paths.ca} holds the certificate of "${nameOf(authorities[0])}", which is not a CA.\nAre the certificate and the CA swapped? The order is KEY CRT CA.`,
    );
  }
  const ordered = [certificate, ...chain.filter((each) => each !== certificate)];
  // If a CA has an old certificate and a new one, TLS takes the first that it finds.
  const current = authorities.toSorted((a, b) => Number(isInDate(b)) - Number(isInDate(a)));
  const nextPath = join(paths.dir, NEXT_CA);
  const next = paths.role === "server" && existsSync(nextPath) ? readCertificates(nextPath, "the new CA") : [];
  const credentials = { key: keyPem(key), cert: chainPem(ordered), ca: chainPem([...current, ...next]) };
  return {
    name: nameOf(certificate),
    key,
    certificate,
    chain: ordered.filter((each, index) => index === 0 || each.issuer !== each.subject),
    authorities,
    credentials,
    builtIn: isBuiltIn(certificate.serialNumber),
  };
}

export function checkDates(identity: Identity, paths: IdentityPaths): Identity {
  const { validToDate } = identity.certificate;
  if (validToDate.getTime() > Date.now()) return identity;
  throw new ExpiredError(
    `This ${paths.role}'s certificate ${paths.crt} expired on ${day(validToDate)}.\n${renewalAdvice(identity, paths.role)}`,
  );
}

export function loadIdentity(paths: IdentityPaths, passphrase?: string): Identity {
  if (paths.role === "client" && !existsSync(paths.key) && !existsSync(paths.crt)) {
    throw new UserError(
      `There is no client identity in ${paths.dir}.\nRun \`restpipe ca invite NAME --server HOST:PORT\` on the server, then \`restpipe client --join <token>\` here. For a certificate made elsewhere, see \`restpipe identity set --help\`.`,
    );
  }
  return checkDates(readIdentity(paths, passphrase), paths);
}

/**
 * A built-in certificate is due with eight months left, so that a host can be off for that long. So is one that is
 * not valid yet.
 */
export function isRenewalDue(certificate: X509Certificate): boolean {
  return !isInDate(certificate) || certificate.validToDate.getTime() - Date.now() <= 244 * DAY_MS;
}

export function serverNameFor(identity: Identity): string | undefined {
  return identity.builtIn ? BUILT_IN_SERVER_NAME : undefined;
}

/** It is private, since an address may hold a password. */
export function profileFile(dir: string): StateFile<Profile> {
  return new StateFile(join(dir, "restpipe.client.json"));
}

export function readProfile(dir: string): Profile {
  try {
    const stored = profileFile(dir).read();
    if (!stored) return {};
    const { servers = [], joinedWith, moved } = stored;
    return { servers: [servers].flat().map(String), joinedWith, moved: moved && [moved].flat().map(String) };
  } catch (error) {
    throw new UserError(
      `Cannot read the client's profile. ${messageOf(error)}\nRepair it, or remove it and pass --server.`,
      kindOf(error),
    );
  }
}

export function writeProfile(dir: string, profile: Profile): void {
  profileFile(dir).write(profile);
}
