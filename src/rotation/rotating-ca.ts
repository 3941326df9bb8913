import { createPublicKey, generateKeyPairSync } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { UsageError, UserError } from "../base/errors.ts";
import { DAY_MS, isoTime } from "../base/time.ts";
import type { Signed } from "../deploy/statement.ts";
import { type Authority, type AuthorityState, readPublicKey } from "../identity/ca/authority.ts";
import { type Issuer, signAuthority } from "../identity/ca/sign.ts";
import { hashOfKey } from "../identity/names/known-keys.ts";
import { PRIVATE, replaceFile } from "../storage/files.ts";
import { chainPem, keyPem, readCertificates, readKey } from "../transport/tls/pem.ts";
import { generationOf, isEphemeral } from "../transport/tls/serials.ts";
import type { RotationRecord, RotationRecords } from "./records.ts";
import { NEXT_CA_KEY } from "./rotation-file.ts";
import {
  isSignedFor,
  MOST_EARLIER,
  MOST_STATEMENTS,
  type MoveRequest,
  movePurpose,
  type Succession,
  signersOf,
  signFor,
  subjectOf,
} from "./succession.ts";

export type RotationState = AuthorityState & { readonly rotation: RotationRecords };

/** The new CA that is on the disk, if there is one. */
export function readNextIssuer(dir: string): Issuer | undefined {
  const path = join(dir, NEXT_CA_KEY);
  if (!existsSync(path)) return undefined;
  return { key: readKey(path, undefined, "the new CA's key"), certificate: readCertificates(path, "the new CA")[0] };
}

/** On the server that has the CA's key: makes each decision of a change of CA. Each may throw `UserError`. */
export class RotatingCa {
  constructor(
    private readonly dir: string,
    private readonly authority: Authority,
    private readonly state: RotationState,
  ) {}

  /** Makes a new CA for an operator to sign. Nothing trusts it until then. */
  async prepare(): Promise<Succession> {
    this.checkIdle();
    const { privateKey: key } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    const certificate = await signAuthority(key);
    this.checkIdle();
    replaceFile(join(this.dir, NEXT_CA_KEY), keyPem(key) + certificate, PRIVATE);
    return this.successionTo(readNextIssuer(this.dir) as Issuer);
  }

  /** Begins the change that the statement is for, or adds the statement to the latest one. */
  async takeStatement(signed: Signed, by: string): Promise<void> {
    const { rotation } = this.state;
    const { latest } = rotation;
    const isFor = (succession: Succession): boolean => signersOf({ ...succession, statements: [signed] }).length > 0;
    const { text, key, signature } = signed;
    if (latest && isFor(latest.succession)) {
      const others = latest.succession.statements.filter((each) => each.key !== key);
      const succession = {
        ...latest.succession,
        statements: [...others, { text, key, signature }].slice(-MOST_STATEMENTS),
      };
      const lineage = latest.lineage.map((each) => (each.next === succession.next ? succession : each));
      return this.commit({ ...latest, succession, lineage }, by, `signed by ${key}`);
    }
    this.checkIdle();
    const next = readNextIssuer(this.dir);
    const prepared = next && this.successionTo(next);
    if (!prepared || !isFor(prepared))
      throw new UserError("That statement is not for the new CA that this server has made. Run the command again.");
    const record: RotationRecord = {
      succession: { ...prepared, statements: [{ text, key, signature }] },
      phase: "moving",
      lineage: latest?.lineage ?? [],
      oldName: subjectOf(prepared.old),
      nextName: subjectOf(prepared.next),
      oldSince: rotation.currentSince,
      beganAt: Date.now(),
    };
    await this.commit(record, by, `begun, signed by ${key}`);
  }

  /** It may be called again, to change how long latecomers have. */
  async finish(lateDays: number, by: string): Promise<void> {
    const { latest } = this.state.rotation;
    const lateUntil = Date.now() + lateDays * DAY_MS;
    const detail = `finished, with ${lateDays ? `latecomers until ${isoTime(lateUntil)}` : "no latecomers"}`;
    if (latest?.phase === "finished") return this.commit({ ...latest, lateUntil }, by, detail);
    const record = this.underWay();
    this.issuerOf(record);
    const lineage = [record.succession, ...record.lineage].slice(0, MOST_EARLIER);
    const { invites } = this.state;
    await this.commit({ ...record, phase: "finished", endedAt: Date.now(), lateUntil, lineage }, by, detail, () => {
      for (const invite of invites.all())
        if (!invite.revoked && invite.used < invite.uses && invite.expires > Date.now()) invites.revoke(invite);
    });
  }

  async abort(by: string): Promise<void> {
    if (this.state.rotation.latest?.phase === "aborted") return;
    const record = this.underWay();
    const next = this.findIssuerOf(record);
    const renunciation = next && signFor("renunciation", record.succession, next.key);
    await this.commit({ ...record, phase: "aborted", endedAt: Date.now(), renunciation }, by, "aborted");
  }

  /** Takes an operator's word for the key that a node has connected with. */
  async accept(name: string, by: string): Promise<void> {
    const { rotation, keys } = this.state;
    const { stranger } = rotation.progressOf(name) ?? {};
    if (!stranger) throw new UserError(`${name} has not connected with a key that the ledger does not know.`);
    await keys.add(name, stranger);
    await this.commit(
      rotation.latest as RotationRecord,
      by,
      `accepted the key ${stranger.key.slice(0, 24)} of ${name}`,
    );
  }

  /** Gives a certificate from the new CA to whoever holds a key that the ledger knows under the old one. */
  async recertify(request: MoveRequest): Promise<string> {
    const { rotation, keys, names, ledger } = this.state;
    ledger.refresh();
    const record = rotation.latest;
    if (!record || record.phase === "aborted") throw new UserError("The fleet is not changing its CA.");
    const name = String(request.name);
    const publicKey = readPublicKey(Buffer.from(String(request.newKey), "base64"));
    const oldKey = createPublicKey({ key: Buffer.from(String(request.oldKey), "base64"), format: "der", type: "spki" });
    if (!publicKey || !isSignedFor(movePurpose(request), record.succession, oldKey, request.signature))
      throw new UsageError("The request is not signed with the old key, or the new one is not a P-256 key.");
    const role = names.get(name)?.role ?? "client";
    if (role === "client" && record.phase === "finished" && Date.now() >= (record.lateUntil ?? 0))
      throw new UserError(`The time for latecomers is over. Run \`restpipe ca invite ${name}\`, and join again.`);
    const known = keys.of(name, record.oldName, record.oldSince).find(({ key }) => key === hashOfKey(oldKey));
    if (!known)
      throw new UserError(
        `The ledger does not know this key of ${name} from before the change. A host that was revoked or forgotten needs a new invite. For any other that is yours, run \`restpipe ca rotate --accept ${name}\`.`,
      );
    const subject = {
      name,
      role,
      publicKey,
      generation: generationOf(known.serial),
      ephemeral: isEphemeral(known.serial),
    };
    return this.authority.signNewKey(subject, this.issuerOf(record), record.oldName);
  }

  private successionTo(next: Issuer): Succession {
    const { issuer } = this.authority;
    const pair = { old: chainPem([issuer.certificate]), next: chainPem([next.certificate]) };
    const byOld = signFor("succession", pair, issuer.key);
    return { ...pair, byOld, byNext: signFor("succession", pair, next.key), statements: [] };
  }

  private findIssuerOf({ nextName }: RotationRecord): Issuer | undefined {
    return [this.authority.issuer, readNextIssuer(this.dir)].find((each) => each?.certificate.subject === nextName);
  }

  private issuerOf(record: RotationRecord): Issuer {
    const issuer = this.findIssuerOf(record);
    if (issuer) return issuer;
    const fix = record.phase === "moving" ? ", or run `restpipe ca rotate --abort`" : "";
    throw new UserError(`This server has lost the new CA's key. Restore a backup from after the change began${fix}.`);
  }

  private checkIdle(): void {
    const { latest } = this.state.rotation;
    if (latest?.phase === "moving") throw new UserError("A change of CA is under way. Finish or abort it first.");
    if (latest?.phase === "finished" && this.authority.issuer.certificate.subject !== latest.nextName)
      throw new UserError("This server has not yet taken up the last new CA. See `restpipe doctor` there.");
  }

  private underWay(): RotationRecord {
    const { latest } = this.state.rotation;
    if (latest?.phase === "moving") return latest;
    throw new UserError(`No change of CA is under way.${latest ? ` The last one was ${latest.phase}.` : ""}`);
  }

  private async commit(record: RotationRecord, by: string, detail: string, more?: () => void): Promise<void> {
    const { ledger, rotation, audit } = this.state;
    const before = rotation.latest;
    await ledger.commit(() => {
      if (rotation.latest !== before) throw new UserError("Another command has changed it meanwhile. Look again.");
      rotation.set(record);
      more?.();
      audit({ action: "rotate", by, detail: `${record.nextName}: ${detail}` });
    });
  }
}
