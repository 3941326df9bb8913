import { mapInSlices } from "../base/slices.ts";
import { isoTime } from "../base/time.ts";
import { compareVersions } from "../deploy/upgrade/platform.ts";
import type { NameRecord } from "../identity/names/name-table.ts";
import type { ClientFacts } from "../inventory/facts.ts";
import type { RotationRecord } from "./records.ts";
import type { RotationState } from "./rotating-ca.ts";
import { type RotationPhase, type Succession, signersOf } from "./succession.ts";

const FIRST_VERSION = "1.2.0";

/** `done` says that a node has done all that the present phase asks of it. */
export interface NodeMove {
  readonly name: string;
  readonly role: NameRecord["role"];
  readonly state: "done" | "waiting" | "failed" | "absent" | "too-old";
  /** Whether it last connected with a certificate from the new CA, or for a server, has one ready. */
  readonly moved: boolean;
  readonly cause: string | null;
}

export interface RotationProgress {
  /** It is null if the fleet has never changed its CA. */
  readonly phase: RotationPhase | null;
  readonly succession?: Succession;
  readonly signers?: readonly string[];
  readonly beganAt?: string | null;
  readonly endedAt?: string | null;
  readonly lateUntil?: string | null;
  readonly nodes: readonly NodeMove[];
}

export type FleetOfMoves = RotationState & { readonly facts: Pick<ClientFacts, "versionOf"> };

/** Returns nothing for a name that has never had a certificate. */
function moveOf(
  { name, role }: NameRecord,
  record: RotationRecord,
  { rotation, keys, facts, sightings }: FleetOfMoves,
  isConnected: boolean,
): NodeMove | undefined {
  const { phase, oldName, nextName, oldSince, endedAt = 0 } = record;
  const progress = rotation.progressOf(name);
  const version = facts.versionOf(name);
  const isNew = phase === "finished" && !progress && !keys.of(name, oldName, Number.POSITIVE_INFINITY).length;
  // One that was let in after the finish has never known the old CA.
  if (isNew && keys.of(name, nextName, endedAt).length) return { name, role, state: "done", moved: true, cause: null };
  const hasKey = keys.of(name, oldName, oldSince).length > 0;
  if (!progress && !hasKey && !version && !isConnected && !sightings.latestOf(name).expires) return undefined;
  const { moved = false, reached, cause = null } = progress ?? {};
  const row = { name, role, moved, cause };
  if (reached === phase || (phase === "aborted" && !moved)) return { ...row, state: "done", cause: null };
  const isTooOld = version ? (compareVersions(version, FIRST_VERSION) ?? 0) < 0 : isConnected;
  if (role === "client" && isTooOld && !progress) return { ...row, state: "too-old" };
  if (isConnected || (role === "server" && cause)) return { ...row, state: cause ? "failed" : "waiting" };
  const doubt = hasKey || moved ? null : "The ledger knows no key of its, so it cannot come back after the finish.";
  return { ...row, state: "absent", cause: cause ?? doubt };
}

/** `connected` has the clients that have a pipe. */
export async function progressOfRotation(
  state: FleetOfMoves,
  connected: ReadonlySet<string>,
): Promise<RotationProgress> {
  const record = state.rotation.latest;
  if (!record) return { phase: null, nodes: [] };
  const { phase, succession, beganAt, endedAt, lateUntil } = record;
  const names = state.names
    .all()
    .filter(({ revoked }) => !revoked)
    .sort((a, b) => (a.name < b.name ? -1 : 1));
  const nodes = await mapInSlices(names, (entry) => moveOf(entry, record, state, connected.has(entry.name)) ?? []);
  return {
    phase,
    succession,
    signers: signersOf(succession),
    beganAt: isoTime(beganAt),
    endedAt: isoTime(endedAt ?? null),
    lateUntil: isoTime(lateUntil ?? null),
    nodes: nodes.flat(),
  };
}
