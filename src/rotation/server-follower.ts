import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { UserError } from "../base/errors.ts";
import type { Authority } from "../identity/ca/authority.ts";
import { CA_KEY, NEXT_CA } from "../identity/identity.ts";
import { PRIVATE, PUBLIC } from "../storage/files.ts";
import { keyPem } from "../transport/tls/pem.ts";
import type { RotationRecord } from "./records.ts";
import { readNextIssuer } from "./rotating-ca.ts";
import { NEXT_CA_KEY } from "./rotation-file.ts";
import { isSound, type MoveRequest } from "./succession.ts";
import type { IdentityDisk, TwoIdentities } from "./two-identities.ts";

/** What a server needs in order to bring its own files in line with the record. */
export interface ServerWays {
  readonly disk: IdentityDisk;
  readonly identities: TwoIdentities;
  /** Only the server that has the CA's key has one. */
  readonly authority: Authority | undefined;
  ask(request: MoveRequest): Promise<string>;
}

/**
 * While hosts move, a server trusts both CAs, shows its old certificate, and keeps its new one ready. This may be cut short
 * anywhere and run again. Throws why it could not do it all.
 */
export async function followRecord(
  { succession, phase, nextName }: RotationRecord,
  { disk, identities, authority, ask }: ServerWays,
): Promise<void> {
  const { dir } = disk.paths();
  const trustedToo = join(dir, NEXT_CA);
  const onDisk = authority && readNextIssuer(dir);
  const next = onDisk?.certificate.subject === nextName ? onDisk : undefined;
  if (authority) authority.successor = phase === "moving" ? next : undefined;
  if (phase !== "aborted" && !identities.isUnder(succession.next)) {
    if (!isSound(succession)) throw new UserError("The record of the change is not signed by both CAs.");
    const isTrusted = existsSync(trustedToo) && readFileSync(trustedToo, "utf8") === succession.next;
    if (!isTrusted) disk.write(trustedToo, succession.next, PUBLIC);
    if (!identities.isReadyFor(succession)) await identities.prepare(succession, ask, async () => {});
  }
  if (phase === "moving") return;
  const takeUpKey = (): void => {
    if (!authority || authority.issuer.certificate.subject === nextName) return;
    if (!next) throw new UserError("It has lost the new CA's key. Restore a backup from after the change began.");
    disk.write(join(dir, CA_KEY), keyPem(next.key), PRIVATE);
    authority.issuer = next;
  };
  if (identities.isReadyFor(succession))
    identities.end(phase === "finished" ? "next" : "old", phase === "finished" ? takeUpKey : undefined);
  rmSync(trustedToo, { force: true });
  if (next) rmSync(join(dir, NEXT_CA_KEY), { force: true });
}
