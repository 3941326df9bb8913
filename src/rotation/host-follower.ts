import { X509Certificate } from "node:crypto";
import { UserError } from "../base/errors.ts";
import type { Credentials } from "../transport/tls/certificate.ts";
import {
  isSignedFor,
  isSound,
  type MoveRequest,
  type RotationNotice,
  type Succession,
  signersOf,
} from "./succession.ts";
import type { TwoIdentities } from "./two-identities.ts";

/** What a host needs in order to follow its fleet to a new CA. */
export interface HostWays {
  /** The operators' keys, or nothing on a host that has no `--trust`. */
  trusted(): Promise<ReadonlySet<string> | undefined>;
  /** Throws unless a server that these credentials trust would let the host in with them. */
  prove(credentials: Credentials): Promise<void>;
}

/** Throws `UserError` unless the host may take this new CA. */
async function checkSuccession(succession: Succession, { trusted }: HostWays): Promise<void> {
  if (!isSound(succession)) throw new UserError("The new CA was not announced by the old one.");
  const keys = await trusted();
  const signers = signersOf(succession);
  if (keys && !signers.some((key) => keys.has(key)))
    throw new UserError(
      `It does not trust the key ${signers.join(" or ")}. Run \`restpipe ca rotate --sign KEY\` with one that it does.`,
    );
}

/** Only a server that has a certificate from the new CA can show that a change is finished. */
async function leaveOldCa(identities: TwoIdentities, { prove }: HostWays): Promise<void> {
  await prove(identities.credentialsOf("next", true));
  identities.end("next");
}

/**
 * Does what a notice calls for, which may have come from anybody. Throws why it could not, and then
 * the host can connect as it could before.
 */
export async function followNotice(
  { succession, phase, renunciation }: RotationNotice,
  identities: TwoIdentities,
  ways: HostWays,
  ask: (request: MoveRequest) => Promise<string>,
): Promise<void> {
  const isReady = identities.isReadyFor(succession);
  if (phase === "aborted") {
    // The host may have missed the finish of the change before this one.
    if (identities.sideReplacedBy(succession) === "next") await leaveOldCa(identities, ways);
    if (!isReady) return;
    const newKey = new X509Certificate(succession.next).publicKey;
    // A thief of the old CA's key could say that too, so without the new CA's word the host keeps its way forward.
    if (isSignedFor("renunciation", succession, newKey, renunciation)) identities.end("old");
    else identities.use("old");
    return;
  }
  if (!isReady && identities.isUnder(succession.next)) return;
  if (!isReady) {
    await checkSuccession(succession, ways);
    await identities.prepare(succession, ask, ways.prove);
  } else if (identities.side === "old") await ways.prove(identities.credentialsOf("next", false));
  identities.use("next");
  if (phase === "finished") await leaveOldCa(identities, ways);
}

/**
 * What a host does when it can open no pipe. `wasRefused` says that a server which it trusts has refused its certificate.
 * Such a server may have been restored, and know nothing of the change, so the host then tries its other identity.
 */
export async function findWayBack(
  notice: RotationNotice | undefined,
  wasRefused: boolean,
  identities: TwoIdentities,
  ways: HostWays,
  ask: (request: MoveRequest) => Promise<string>,
): Promise<void> {
  const before = identities.side;
  try {
    if (notice) await followNotice(notice, identities, ways, ask);
  } finally {
    if (wasRefused && before && before === identities.side) identities.use(before === "old" ? "next" : "old");
  }
}
