import { createPublicKey, generateKeyPairSync, type KeyObject, randomBytes, X509Certificate } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { ignore, UserError } from "../base/errors.ts";
import { type Role, SERVER } from "../base/names.ts";
import { formatLabels } from "../base/selector.ts";
import { day, isoTime } from "../base/time.ts";
import { Refused } from "../event/failure.ts";
import { createFile, ensureDir, PRIVATE, PUBLIC, replaceFile } from "../storage/files.ts";
import { nameOf, servesAs } from "../transport/tls/certificate.ts";
import { chainPem, keyPem, readCertificates, readKey } from "../transport/tls/pem.ts";
import { generationOf, isBuiltIn, isEphemeral } from "../transport/tls/serials.ts";
import { CA_KEY, defaultPaths, type IdentityPaths, writeProfile } from "./identity.ts";
import type { InviteTerms } from "./invites.ts";
import { idOfInvite, isShared } from "./invites.ts";
import type { JoinWish } from "./joining.ts";
import { Joining } from "./joining.ts";
import type { Ledger } from "./ledger.ts";
import type { Issuer, Subject } from "./sign.ts";
import { encodeToken, sha256 } from "./token.ts";

/** What a joining client is told: its certificate, or why it gets none. */
export interface JoinResult {
  certificate?: string;
  refusal?: string;
  temporary?: boolean;
  nameAtFault?: boolean;
  /** The name that it got, or that it waits under. */
  name?: string;
  pending?: string;
}

export interface InviteOrder extends InviteTerms {
  readonly servers: readonly string[];
  readonly ttlSeconds: number;
  /** The id of the scoped token that asks, which may invite only new names. */
  readonly by?: string | undefined;
  /** For the audit trail, if it is not whoever has opened the ledger. */
  readonly asker?: string | undefined;
}

export interface Invitation {
  readonly id: string;
  readonly token: string;
  readonly warning?: string | undefined;
}

/** The CA as a server uses it. In a cluster the key may be on another server. */
export interface Signer {
  /** The CA's certificate, as PEM. */
  ca(): Promise<string>;
  redeem(secret: Uint8Array, publicKey: Uint8Array, wish: JoinWish): Promise<JoinResult>;
  /** Throws `UserError` or `Refused`. */
  invite(order: InviteOrder): Promise<Invitation>;
  /** Signs a current certificate of this CA anew, for the same key. Throws `UserError`. */
  renew(der: Uint8Array): Promise<string>;
}

/** Makes the key unless there is one, and returns whichever is there. */
export function ensureKey(path: string): KeyObject {
  if (!existsSync(path))
    createFile(path, keyPem(generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey), PRIVATE);
  return readKey(path);
}

/** RestPipe 0.2 cannot renew. */
const LEGACY_DAYS = 3653;

/** RestPipe 0.2's commands install only an RSA key. */
function legacyKey(): string {
  return String(
    generateKeyPairSync("rsa", { modulusLength: 3072 }).privateKey.export({ type: "pkcs1", format: "pem" }),
  );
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

function readPublicKey(der: Uint8Array): KeyObject | undefined {
  try {
    const key = createPublicKey({ key: Buffer.from(der), format: "der", type: "spki" });
    return key.asymmetricKeyDetails?.namedCurve === "prime256v1" ? key : undefined;
  } catch {
    return undefined;
  }
}

/** The built-in CA. */
export class Authority implements Signer {
  constructor(
    private readonly issuer: Issuer,
    private readonly ledger: Ledger,
  ) {}

  async ca(): Promise<string> {
    return chainPem([this.issuer.certificate]);
  }

  /** Gives the server beside the CA its certificate. */
  async issueOwn(paths: IdentityPaths): Promise<void> {
    const publicKey = createPublicKey(ensureKey(paths.key));
    createFile(
      paths.crt,
      await this.sign({ name: SERVER, role: "server", generation: this.grant(SERVER, "server"), publicKey }),
      PUBLIC,
    );
  }

  /** Writes a directory that is ready for `--dir`, and with `legacy` for RestPipe 0.2 too. */
  async issue(name: string, role: Role, out: string, servers: string[], legacy = false): Promise<void> {
    const paths = defaultPaths(role, out);
    const ca = await this.ca();
    if (hasAuthority(out))
      throw new UserError(`${out} holds the CA's key, which must not go to another host.\nChoose another --out.`);
    if (existsSync(paths.key))
      throw new UserError(
        `${paths.key} already holds a key, and restpipe never overwrites one.\nChoose another --out.`,
      );
    if (existsSync(paths.ca) && !chainPem(readCertificates(paths.ca, "the CA certificate")).includes(ca)) {
      throw new UserError(`${out} belongs to another CA.\nChoose another --out.`);
    }
    ensureDir(out);
    const generation = this.ledger.noted({ action: "issue", client: name, detail: `as a ${role}` }, () =>
      this.grant(name, role),
    );
    if (legacy) createFile(paths.key, legacyKey(), PRIVATE);
    const publicKey = createPublicKey(ensureKey(paths.key));
    createFile(paths.ca, ca, PUBLIC);
    if (servers.length) writeProfile(out, { servers });
    replaceFile(
      paths.crt,
      await this.sign({ name, role, generation, publicKey, days: legacy ? LEGACY_DAYS : undefined }),
      PUBLIC,
    );
  }

  async invite({ servers, ttlSeconds, asker, ...terms }: InviteOrder): Promise<Invitation> {
    const { ledger } = this;
    const { name } = terms;
    const secret = randomBytes(24);
    const hash = sha256(secret).toString("hex");
    const warning = await ledger.commit(() => {
      const known = isShared(terms) ? undefined : ledger.get(name);
      const used = !!known && (known.expires !== null || known.granted < 0 || known.revoked || !!ledger.inviteOf(name));
      if (used && terms.by)
        throw new Refused(
          "Conflict",
          `The name ${name} has been given out before. That takes \`restpipe ca invite\` on the server.`,
        );
      const labels = new Map(Object.entries(terms.labels));
      const generation = isShared(terms) ? 0 : this.grant(name, "client");
      const had = ledger.labels.of(name);
      const changed = isShared(terms) ? [] : [...labels].filter(([key, value]) => had[key] !== value);
      const replaced = Object.fromEntries(changed.map(([key]) => [key, had[key] ?? null]));
      const overwritten = changed.flatMap(([key, value]) => (had[key] ? `${key}=${had[key]} to ${value}` : []));
      if (overwritten.length && terms.by)
        throw new Refused(
          "Conflict",
          `The name ${name} has been invited with other labels, which a scoped token cannot change.`,
        );
      if (changed.length) ledger.labels.change([name], new Map(changed));
      const expires = Date.now() + Math.round(ttlSeconds * 1000);
      ledger.invites.add({ ...terms, hash, generation, used: 0, expires, replaced });
      const detail = [
        `${idOfInvite({ hash })} for ${name}, ${terms.uses} use(s), until ${isoTime(expires)}`,
        formatLabels(terms.labels),
        ...(["approve", "replace", "ephemeral"] as const).filter((term) => terms[term]),
      ];
      ledger.notes.add({
        action: "invite",
        by: asker,
        client: isShared(terms) ? undefined : name,
        detail: detail.filter(Boolean).join("; "),
      });
      return used && !known.revoked && !terms.replace
        ? `${name} has a certificate already, which goes on working. If the old host starts again, the two share the name, and the later takes the calls. \`restpipe ca invite ${name} --replace\` prevents that.`
        : overwritten.length
          ? `This changes the labels of ${name} now, whichever invite it joins with: ${overwritten.join(", ")}.`
          : undefined;
    });
    const token = encodeToken({ name, servers: [...servers], secret, pin: sha256(this.issuer.certificate.raw) });
    return { id: idOfInvite({ hash }), token, warning };
  }

  async redeem(secret: Uint8Array, der: Uint8Array, wish: JoinWish = {}): Promise<JoinResult> {
    const publicKey = readPublicKey(der);
    if (!publicKey) return { refusal: "the key is not a P-256 key" };
    if (this.ledger.readOnly)
      throw new UserError("the server cannot write to its disk, so it cannot record that the token is used");
    const decision = await this.ledger.commit(() =>
      new Joining(this.ledger).decide(sha256(secret).toString("hex"), sha256(der).toString("hex"), wish),
    );
    if ("refusal" in decision) return decision;
    return { name: decision.name, certificate: await this.sign({ ...decision, role: "client", publicKey }) };
  }

  async renew(der: Uint8Array, evenIfExpired = false): Promise<string> {
    const old = new X509Certificate(der);
    const name = nameOf(old);
    if (!isBuiltIn(old.serialNumber) || !old.verify(this.issuer.certificate.publicKey))
      throw new UserError("the certificate is from another CA");
    if (!evenIfExpired && old.validToDate.getTime() < Date.now())
      throw new UserError(`the certificate expired on ${day(old.validToDate)}`);
    this.ledger.refresh();
    if (this.ledger.revokes(name, old.serialNumber)) throw new UserError("the certificate is revoked");
    const role = servesAs(old, "server") ? "server" : "client";
    // With a wrong clock here, a renewal must still be valid whenever the old one was. Only a server's may start as
    // early, though: released clients renew at a third of the period, and would then never stop.
    const covering = { notAfter: old.validToDate, notBefore: role === "server" ? old.validFromDate : undefined };
    const generation = generationOf(old.serialNumber);
    const ephemeral = isEphemeral(old.serialNumber);
    const pem = await this.sign({ name, role, generation, ephemeral, publicKey: old.publicKey, covering });
    const detail = `until ${day(new X509Certificate(pem).validToDate)}`;
    // A full disk must not let a fleet's certificates run out.
    await this.ledger
      .ready()
      .then(() => this.ledger.notes.add({ action: "renew", by: `${role}:${name}`, client: name, detail }))
      .catch(ignore);
    return pem;
  }

  private grant(name: string, role: Role): number {
    const entry = this.ledger.get(name) ?? this.ledger.names.get(name);
    if (entry && entry.role !== role) {
      throw new UserError(
        `The name ${name} ${entry.revoked ? "belonged" : "belongs"} to a ${entry.role}, so it cannot be given to a ${role}. Choose another.`,
      );
    }
    return this.ledger.grant(name, role);
  }

  private async sign(subject: Subject): Promise<string> {
    const pem = await (await import("./sign.ts")).signLeaf(this.issuer, subject);
    await this.ledger.issued(subject.name, new X509Certificate(pem).validToDate.getTime());
    return pem;
  }
}
