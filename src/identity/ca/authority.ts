import { createPublicKey, type KeyObject, randomBytes, X509Certificate } from "node:crypto";
import { ignore, UsageError, UserError } from "../../base/errors.ts";
import { type Role, SERVER } from "../../base/names.ts";
import { formatLabels } from "../../base/selector.ts";
import { day, isoTime } from "../../base/time.ts";
import { Refused } from "../../event/failure.ts";
import type { LabelChanges } from "../../inventory/labels.ts";
import type { Relabelling } from "../../inventory/relabelling.ts";
import type { Sightings } from "../../inventory/sightings.ts";
import { createFile, PUBLIC } from "../../storage/files.ts";
import { BY_ITSELF } from "../../telemetry/audit-entry.ts";
import { nameOf, servesAs } from "../../transport/tls/certificate.ts";
import { chainPem } from "../../transport/tls/pem.ts";
import { generationOf, isBuiltIn, isEphemeral } from "../../transport/tls/serials.ts";
import type { IdentityPaths } from "../identity.ts";
import { type InviteTerms, idOfInvite, isShared } from "../joining/invites.ts";
import type { Joining, JoiningParts, JoinWish } from "../joining/joining.ts";
import { encodeToken, sha256 } from "../joining/token.ts";
import { type KnownKeys, knownKeyOf } from "../names/known-keys.ts";
import { ensureKey } from "./files.ts";
import { writeIdentityDir } from "./identity-dir.ts";
import type { Issuer, Subject } from "./sign.ts";

/** What the CA reads and changes of a server's state. */
export interface AuthorityState extends JoiningParts {
  readonly joining: Joining;
  readonly keys: KnownKeys;
  readonly sightings: Sightings;
  readonly relabelling: Relabelling;
}

/** What `ca issue` asks for. */
export interface CertificateOrder {
  readonly name: string;
  readonly role: Role;
  /** In DER. */
  readonly publicKey: Uint8Array;
  readonly legacy?: boolean | undefined;
  readonly labels?: LabelChanges;
  /** Who asks, as the audit trail names them. */
  readonly by: string;
}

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
  /** The id of the scoped token that asks. The invite ends with it. */
  readonly by?: string | undefined;
  /** That token has `--can admin`. Any other may invite only new names. */
  readonly byAdmin?: boolean | undefined;
  /** Who asks, as the audit trail names them. */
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

/** RestPipe 0.2 cannot renew. */
const LEGACY_DAYS = 3653;

export function readPublicKey(der: Uint8Array, rsa = false): KeyObject | undefined {
  try {
    const key = createPublicKey({ key: Buffer.from(der), format: "der", type: "spki" });
    const { namedCurve, modulusLength = 0 } = key.asymmetricKeyDetails ?? {};
    const fits = rsa ? key.asymmetricKeyType === "rsa" && modulusLength >= 2048 : namedCurve === "prime256v1";
    return fits ? key : undefined;
  } catch {
    return undefined;
  }
}

/** The built-in CA. */
export class Authority implements Signer {
  /** The CA that is to follow this one, while hosts are moving to it. */
  successor: Issuer | undefined;

  constructor(
    public issuer: Issuer,
    private readonly state: AuthorityState,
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

  /** Gives a name and its labels to the holder of a key. Returns the certificate as PEM. Throws `UserError`. */
  async certify({ name, role, publicKey: der, legacy, labels, by }: CertificateOrder): Promise<string> {
    const { ledger, relabelling, audit } = this.state;
    const publicKey = readPublicKey(der, legacy);
    if (!publicKey)
      throw new UsageError(`The key is not ${legacy ? "an RSA key of 2048 bits or more" : "a P-256 key"}.`);
    const generation = await ledger.commit(() => {
      const granted = this.grant(name, role);
      audit({ action: "issue", by, client: name, detail: `as a ${role}` });
      if (labels?.size) relabelling.changeNow([name], labels, by);
      return granted;
    });
    return this.signNewKey({ name, role, generation, publicKey, days: legacy ? LEGACY_DAYS : undefined });
  }

  /** Signs a certificate, and records its key as one of the name's. Throws `UserError`. */
  async signNewKey(subject: Subject, issuer = this.issuer, oldCa?: string): Promise<string> {
    const pem = await this.sign(subject, issuer);
    await this.state.keys.add(subject.name, knownKeyOf(new X509Certificate(pem)), oldCa);
    return pem;
  }

  /** Writes an identity directory on this machine, as `restpipe dev` needs. Throws `UserError`. */
  async issue(name: string, role: Role, out: string, servers: string[]): Promise<void> {
    const certify = (publicKey: Buffer): Promise<string> => this.certify({ name, role, publicKey, by: BY_ITSELF });
    await writeIdentityDir({ role, out, servers }, { ca: await this.ca(), certify });
  }

  async invite(order: InviteOrder): Promise<Invitation> {
    const secret = randomBytes(24);
    const hash = sha256(secret).toString("hex");
    const warning = await this.state.ledger.commit(() => this.recordInvite(order, hash));
    const pin = sha256(this.issuer.certificate.raw);
    const token = encodeToken({ name: order.name, servers: [...order.servers], secret, pin });
    const ending = this.successor && "This invite stops working at `restpipe ca rotate --finish`.";
    return { id: idOfInvite({ hash }), token, warning: [warning, ending].filter(Boolean).join("\n") || undefined };
  }

  async redeem(secret: Uint8Array, der: Uint8Array, wish: JoinWish = {}): Promise<JoinResult> {
    const publicKey = readPublicKey(der);
    if (!publicKey) return { refusal: "the key is not a P-256 key" };
    if (this.state.ledger.readOnly)
      throw new UserError("the server cannot write to its disk, so it cannot record that the token is used");
    const decision = await this.state.ledger.commit(() =>
      this.state.joining.decide(sha256(secret).toString("hex"), sha256(der).toString("hex"), wish),
    );
    if ("refusal" in decision) return decision;
    return { name: decision.name, certificate: await this.sign({ ...decision, role: "client", publicKey }) };
  }

  async renew(der: Uint8Array, evenIfExpired = false): Promise<string> {
    const old = new X509Certificate(der);
    const name = nameOf(old);
    const issuer = [this.issuer, this.successor].find((each) => each && old.verify(each.certificate.publicKey));
    if (!isBuiltIn(old.serialNumber) || !issuer) throw new UserError("the certificate is from another CA");
    if (!evenIfExpired && old.validToDate.getTime() < Date.now())
      throw new UserError(`the certificate expired on ${day(old.validToDate)}`);
    this.state.ledger.refresh();
    if (this.state.names.revokes(name, old.serialNumber)) throw new UserError("the certificate is revoked");
    const role = servesAs(old, "server") ? "server" : "client";
    // With a wrong clock here, a renewal must still be valid whenever the old one was. Only a server's may start as
    // early, though: released clients renew at a third of the period, and would then never stop.
    const covering = { notAfter: old.validToDate, notBefore: role === "server" ? old.validFromDate : undefined };
    const generation = generationOf(old.serialNumber);
    const ephemeral = isEphemeral(old.serialNumber);
    const pem = await this.sign({ name, role, generation, ephemeral, publicKey: old.publicKey, covering }, issuer);
    const detail = `until ${day(new X509Certificate(pem).validToDate)}`;
    // A full disk must not let a fleet's certificates run out.
    await this.state.ledger
      .ready()
      .then(() => this.state.audit({ action: "renew", by: `${role}:${name}`, client: name, detail }))
      .catch(ignore);
    return pem;
  }

  /** Returns what the operator should be warned of. Throws `UserError` or `Refused`. */
  private recordInvite(order: InviteOrder, hash: string): string | undefined {
    const { names, labels, invites, joining, audit } = this.state;
    const { servers: _, ttlSeconds, asker, byAdmin, ...terms } = order;
    const { name } = terms;
    const shared = isShared(terms);
    const onlyNewNames = !!terms.by && !byAdmin;
    const known = shared ? undefined : names.get(name);
    const used = !!known && (known.expires !== null || known.granted < 0 || known.revoked || !!joining.inviteOf(name));
    if (used && onlyNewNames)
      throw new Refused(
        "Conflict",
        `The name ${name} has been given out before. That takes \`restpipe ca invite\` on the server.`,
      );

    const generation = shared ? 0 : this.grant(name, "client");
    const had = labels.of(name);
    const changed = shared ? [] : Object.entries(terms.labels).filter(([key, value]) => had[key] !== value);
    const overwritten = changed.flatMap(([key, value]) => (had[key] ? `${key}=${had[key]} to ${value}` : []));
    if (overwritten.length && onlyNewNames)
      throw new Refused(
        "Conflict",
        `The name ${name} has been invited with other labels, which a scoped token cannot change.`,
      );
    if (changed.length) labels.change([name], new Map(changed));

    const expires = Date.now() + Math.round(ttlSeconds * 1000);
    const replaced = Object.fromEntries(changed.map(([key]) => [key, had[key] ?? null]));
    invites.add({ ...terms, hash, generation, used: 0, expires, replaced });
    const details = [
      `${idOfInvite({ hash })} for ${name}, ${terms.uses} use(s), until ${isoTime(expires)}`,
      formatLabels(terms.labels),
      ...(["approve", "replace", "ephemeral"] as const).filter((term) => terms[term]),
    ];
    const detail = details.filter(Boolean).join("; ");
    audit({ action: "invite", by: asker ?? BY_ITSELF, client: shared ? undefined : name, detail });

    if (used && !known.revoked && !terms.replace)
      return `${name} has a certificate already, which goes on working. If the old host starts again, the two share the name, and the later takes the calls. \`restpipe ca invite ${name} --replace\` prevents that.`;
    if (!overwritten.length) return undefined;
    return `This changes the labels of ${name} now, whichever invite it joins with: ${overwritten.join(", ")}.`;
  }

  private grant(name: string, role: Role): number {
    const entry = this.state.names.get(name) ?? this.state.names.shared.get(name);
    if (entry && entry.role !== role) {
      throw new UserError(
        `The name ${name} ${entry.revoked ? "belonged" : "belongs"} to a ${entry.role}, so it cannot be given to a ${role}. Choose another.`,
      );
    }
    return this.state.names.grant(name, role);
  }

  private async sign(subject: Subject, issuer = this.issuer): Promise<string> {
    const pem = await (await import("./sign.ts")).signLeaf(issuer, subject);
    await this.state.sightings.recordIssued(subject.name, new X509Certificate(pem).validToDate.getTime());
    return pem;
  }
}
