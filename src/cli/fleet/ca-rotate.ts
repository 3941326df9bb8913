import { LATE_DAYS, type RotationStatus, USUAL_LATE_DAYS } from "../../admin/fleet/rotation-routes.ts";
import { UsageError, UserError } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import * as kinds from "../../config/kinds.ts";
import type { SigningKey } from "../../deploy/keys.ts";
import { fingerprintOfFleet, signStatement } from "../../deploy/statement.ts";
import type { NodeMove } from "../../rotation/status.ts";
import {
  isSound,
  keyOfCa,
  MOST_EARLIER,
  type RotationPhase,
  type Succession,
  statementOf,
} from "../../rotation/succession.ts";
import { POLL_PAUSE_MS } from "../asker.ts";
import type { Command, Input } from "../command.ts";
import { CodeSigner, SIGNER_OPTIONS } from "../deploy/signer.ts";
import { HubFront } from "../deploy/signing.ts";
import { FRONT_OPTIONS, findFront } from "../local-front.ts";
import { out, shortTime } from "../output.ts";
import { StatusLine } from "../progress.ts";
import { errorOf } from "./admin-client.ts";

const PATH = "/_/rotation";
const NAME = kinds.text("NAME");
/** The command stops waiting once no node has got further for this long. A node that has just moved is absent for a moment. */
const PATIENCE_MS = { waiting: 30_000, others: 1500 };

const DONE: Record<RotationPhase, string> = {
  moving: "have moved",
  finished: "trust only the new CA",
  aborted: "are on the old CA",
};

function wordsFor({ state, moved }: NodeMove, phase: RotationPhase): string {
  if (state === "done") return DONE[phase];
  if (state === "too-old")
    return phase === "moving"
      ? "are too old to move. Upgrade them to 1.2.0 or later"
      : "were too old to move, and need 1.2.0 or later, or a new invite";
  const what = { waiting: "are on their way", failed: "have failed", absent: "are absent" }[state];
  if (phase === "finished") return `${what}, and ${moved ? "still trust the old CA too" : "have not moved"}`;
  return phase === "moving" && moved ? `${what}, but have moved` : what;
}

function printNodes({ phase, nodes }: RotationStatus): void {
  const lineOf = (node: NodeMove): string => `${wordsFor(node, phase as RotationPhase)}\n${node.cause ?? ""}`;
  for (const [line, some] of Map.groupBy(nodes, lineOf)) {
    const [words, ...cause] = line.trimEnd().split("\n");
    const names = some.map(({ name }) => name);
    out.log(`${some.length} ${words}: ${some[0]?.state === "done" ? someOf(names, 10) : names.join(", ")}`);
    if (cause.length) out.log(`    ${cause.join(" ")}`);
  }
}

function printStatus(status: RotationStatus): void {
  const { phase, beganAt = null, endedAt = null, lateUntil = null, invites, fleet, nodes } = status;
  const { succession: _, lineage, ...result } = status;
  out.result({ ...result, fleet: fingerprintOfFleet(fleet) });
  if (!phase) {
    out.log("This fleet has never changed its CA. To begin: restpipe ca rotate --sign KEY");
    return;
  }
  out.log(
    `The change of CA that began at ${shortTime(beganAt)} ${phase === "moving" ? "is under way" : `was ${phase} at ${shortTime(endedAt)}`}.`,
  );
  printNodes(status);
  if (invites.length)
    out.log(
      `These invites stop working at the finish, also in images: ${invites.map(({ id, name }) => `${id} (${name})`).join(", ")}`,
    );
  if (phase === "moving") out.log("When the hosts that you need have moved, run: restpipe ca rotate --finish");
  if (phase !== "finished") return;
  const isOpen = Date.parse(lateUntil ?? "") > Date.now();
  if (nodes.some(({ moved }) => !moved))
    out.log(
      isOpen
        ? `Hosts that have not moved may do so until ${shortTime(lateUntil)}.`
        : "Hosts that have not moved must join again.",
    );
  out.log(
    `The fleet is now ${fingerprintOfFleet(fleet)}. Make a backup, since one from before the change lacks the new CA.`,
  );
  if (lineage?.length === MOST_EARLIER)
    out.log(
      `New hosts take only what was signed within the last ${MOST_EARLIER} changes. Before the next one, run \`deploy NAME\` and \`set NAME --reseal\` for whatever is older.`,
    );
}

/** Waits until no connected node is left to do its part. */
async function follow(front: HubFront, first: RotationStatus): Promise<RotationStatus> {
  const line = new StatusLine();
  let status = first;
  let progressAt = performance.now();
  for (;;) {
    const isOpen = ({ state, role, cause }: NodeMove): boolean =>
      state === "waiting" || (state === "absent" && role === "server" && !cause);
    const open = status.nodes.filter(isOpen);
    const patience = open.some(({ role }) => role === "client") ? PATIENCE_MS.waiting : PATIENCE_MS.others;
    if (status.nodes.every(({ state }) => state === "done") || performance.now() - progressAt > patience) break;
    line.show(`Waiting for ${open.length} of ${status.nodes.length}`);
    await Bun.sleep(POLL_PAUSE_MS + status.nodes.length / 5);
    const before = status.nodes;
    status = await front.ask<RotationStatus>(PATH);
    if (!Bun.deepEquals(before, status.nodes)) progressAt = performance.now();
  }
  line.clear();
  return status;
}

/** Begins a change, or signs the one that is under way with one more key. */
async function sign(input: Input, front: HubFront, status: RotationStatus): Promise<RotationStatus> {
  const signer = new CodeSigner(input);
  const key = signer.key as SigningKey;
  const { phase, fleet, nodes, lateUntil } = signer.checkFleet(front.address, status);
  const late = phase === "finished" && Date.parse(lateUntil ?? "") > Date.now();
  const behind = late ? nodes.flatMap(({ name, moved, state }) => (moved || state === "too-old" ? [] : name)) : [];
  if (behind.length && !input.get("yes", kinds.flag))
    throw new UserError(
      `The last change of CA is finished, and ${someOf(behind)} can still come back from it. Another change would end that.\nTo see how it stands, leave out --sign. To begin another all the same, add --yes.`,
    );
  if (phase === "moving" && status.signers?.includes(key.publicKey)) return status;
  if (phase === "moving" && !input.get("yes", kinds.flag))
    throw new UserError(
      `A change of CA is under way, which ${status.signers?.join(" and ")} has signed. If that key is one of yours, add --yes to sign it with this one too.`,
    );
  const succession =
    phase === "moving" ? (status.succession as Succession) : await front.ask<Succession>(`${PATH}/prepare`, {});
  if (!isSound(succession) || !fleet.includes(keyOfCa(succession.old)))
    throw new UserError("The server's new CA does not follow this fleet's. Nothing was signed.");
  signer.rememberFleet(front.address, status);
  return front.ask(PATH, signStatement(statementOf(succession), key));
}

async function finish(input: Input, front: HubFront, status: RotationStatus): Promise<RotationStatus> {
  const yes = input.get("yes", kinds.flag);
  const latecomers = input.get("latecomers", LATE_DAYS);
  if (status.phase === "finished" && latecomers === undefined) return status;
  const behind = status.nodes.filter(({ moved }) => !moved);
  if (status.phase === "moving" && behind.length && !yes) printNodes({ ...status, nodes: behind });
  return front.ask(`${PATH}/finish`, { latecomers, yes });
}

/** Returns nothing if the command is only to look. */
async function change(input: Input, front: HubFront, status: RotationStatus): Promise<RotationStatus | undefined> {
  const { flags } = input;
  if (input.get("finish", kinds.flag)) return finish(input, front, status);
  if (input.get("abort", kinds.flag)) return front.ask(`${PATH}/abort`, {});
  if (flags.accept) return front.ask(`${PATH}/accept`, { name: input.get("accept", NAME) });
  // A key that is merely in the environment must not turn a look at the last change into a new one.
  const isMeant = flags.sign || (process.env.RP_SIGN && (!status.phase || input.get("yes", kinds.flag)));
  return isMeant ? sign(input, front, status) : undefined;
}

export const rotate: Command = {
  description: "Change the fleet's CA with no visit to a host, or see who has moved",
  options: {
    ...SIGNER_OPTIONS,
    finish: { kind: kinds.flag, help: "Stop trusting the old CA" },
    latecomers: {
      kind: LATE_DAYS,
      help: "With --finish: how long a host that was left behind may still move; 0 refuses them",
      defaultText: String(USUAL_LATE_DAYS),
    },
    abort: { kind: kinds.flag, help: "Return everyone to the old CA" },
    accept: { kind: NAME, help: "Let this host move, though the ledger does not know its key" },
    yes: { kind: kinds.flag, help: "Go ahead though hosts would be left behind" },
    ...FRONT_OPTIONS,
  },
  examples: ["restpipe ca rotate --sign ops.key", "restpipe ca rotate", "restpipe ca rotate --finish"],
  async run(input): Promise<number> {
    const [step, other] = ["finish", "abort", "accept"].filter((flag) => flag in input.flags);
    if (other) throw new UsageError(`--${step} and --${other} do not go together.`);
    if ("latecomers" in input.flags && step !== "finish") throw new UsageError("--latecomers goes with --finish.");
    const found = await findFront(input, ["server"]);
    const front = new HubFront(found.front, found.address);
    const response = await front.fetch(PATH);
    if (!response.ok) throw await errorOf(response);
    const before = (await response.json()) as RotationStatus;
    const changed = await change(input, front, before);
    const status = changed ? await follow(front, changed) : before;
    printStatus(status);
    return status.nodes.some(({ state }) => state === "failed") ? 1 : 0;
  },
};
