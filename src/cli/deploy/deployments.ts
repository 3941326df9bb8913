import { UsageError, UserError } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import { isDeploymentName } from "../../base/names.ts";
import * as kinds from "../../config/kinds.ts";
import type { DeploymentList, Removal } from "../../deploy/hub/operations.ts";
import type { DeploymentStatus } from "../../deploy/hub/status.ts";
import { deploymentOf, isRolloutName, kindOfName, UPGRADE } from "../../deploy/statement.ts";
import type { TrackName } from "../../deploy/tracks.ts";
import { printable } from "../../telemetry/log.ts";
import { askerFor, FOLLOW_TIMEOUT, FOLLOW_TIMEOUT_OPTION, POLL_PAUSE_MS } from "../asker.ts";
import type { Command, Input } from "../command.ts";
import { FRONT_OPTIONS } from "../local-front.ts";
import { out, printJson } from "../output.ts";
import { StatusLine } from "../progress.ts";
import { printLastLines } from "./last-lines.ts";
import { countsOf, type Listed, printHistory, printList, printOne, warnOfSilent, warnOfUnmatched } from "./listing.ts";
import { hubFront } from "./signing.ts";

export function deploymentNameIn({ positionals: [given = ""] }: Input): string {
  const name = given.toLowerCase();
  if (isDeploymentName(name)) return name;
  const hint = /[./]/.test(given) ? " The name comes first, and then the file." : "";
  throw new UsageError(
    `A deployment's name is up to 63 letters, digits, "_" or "-", which "${given.slice(0, 100)}" is not.${hint}`,
  );
}

export function commandFor(name: string): string {
  if (kindOfName(name) === "settings") return `restpipe set ${deploymentOf(name)}`;
  return name === UPGRADE ? "restpipe upgrade" : `restpipe deploy ${name}`;
}

/** Takes the name of a deployment's settings too. */
function rolloutNameIn(input: Input): string {
  const given = input.positionals[0]?.toLowerCase();
  return isRolloutName(given) ? given : deploymentNameIn(input);
}

/** The one track that a command has changed, or the hosts of one that it has ended. */
export type Focus = TrackName | "stable" | Set<string>;

/** A deployment's status as if it had only these hosts. It has stopped if a track that one of them is on has. */
function ofHosts(status: Listed, names: Set<string>): Listed {
  const hosts = status.hosts.filter(({ client }) => names.has(client));
  const tracks = status.tracks?.filter(({ track, to }) =>
    hosts.some((host) => host.track === track && (host.pin ?? to) === to),
  );
  const stopped = tracks?.find(({ state }) => state === "stopped");
  if (stopped) return { ...status, ...stopped, hosts, tracks: [stopped] };
  const state = tracks?.some((each) => each.state === "running") ? "running" : "done";
  return { ...status, revision: tracks?.[0]?.revision ?? status.revision, state, hosts, tracks };
}

/** A deployment's status as if it had only this track. */
function focused(status: Listed, focus: Focus | undefined): Listed {
  if (focus instanceof Set) return ofHosts(status, focus);
  if (!focus || (status.tracks?.length ?? 0) < 2) return status;
  const { kind, to } = focus === "stable" ? { kind: focus, to: status.to } : focus;
  const track = status.tracks?.find((each) => each.track === kind && each.to === to);
  const hosts = status.hosts.filter((host) => host.track === kind && (host.pin ?? to) === to);
  // Hosts that have left the track are on their way to another.
  const isUnderWay = status.state === "running" && track?.state === "done";
  return { ...status, ...track, ...(isUnderWay && { state: "running" }), hosts, tracks: track && [track] };
}

export function exitCodeOf({ state, hosts, tracks = [] }: DeploymentStatus): number {
  return [{ state }, ...tracks].some((each) => each.state === "stopped") ||
    hosts.some((host) => host.state === "failed")
    ? 1
    : 0;
}

function conclude(status: Listed): Listed {
  const { name, state, hosts, revision, previous, failures } = status;
  const absent = hosts.flatMap((host) => (host.state === "absent" ? host.client : []));
  out.result(status);
  out.log(`${name} ${revision}: ${countsOf(status)}`);
  warnOfSilent(status);
  warnOfUnmatched(status);
  const waiting = hosts.filter((host) => host.state === "waiting" && host.cause && state !== "stopped");
  for (const [cause, some] of Map.groupBy(waiting, (host) => host.cause))
    out.log(`${someOf(some.map(({ client }) => client))}: waiting: ${cause}`);
  const mend = kindOfName(name) === "settings" ? "Set other values" : "Deploy a mended version";
  if (absent.length)
    out.log(`Absent${state === "stopped" ? "" : ", and to catch up when they return"}: ${someOf(absent)}`);
  const track = status.tracks?.[0]?.track ?? "stable";
  if (state === "stopped" && track !== "stable")
    out.error(
      `The ${track === "canary" ? track : "pin"} has stopped after ${failures} failure(s), and the other hosts are not affected.\nReplace it, end it with \`${commandFor(name)} ${track === "canary" ? "--abort" : `--unpin ${status.to}`}\`, or go on with \`${commandFor(name)} --resume\`.`,
    );
  else if (state === "stopped")
    out.error(
      `The rollout has stopped after ${failures} failure(s).\n${mend},${previous ? ` go back with \`${commandFor(name)} --rollback\`,` : ""} or go on with \`${commandFor(name)} --resume\`.`,
    );
  return status;
}

/** Prints each host's outcome until no connected host is left to try. Returns how it has ended. */
export async function followRollout(
  input: Input,
  name: string,
  sequence: number | undefined,
  focus?: Focus,
): Promise<DeploymentStatus> {
  const patience = input.get("timeout", FOLLOW_TIMEOUT);
  const deadline = performance.now() + (patience ?? Number.POSITIVE_INFINITY) * 1000;
  const ask = await askerFor<Listed>(input, ["server"], `/_/deployments/${name}`, "The rollout", patience);
  const line = new StatusLine();
  const told = new Map<string, string>();
  for (let followed = sequence; ; ) {
    const started = performance.now();
    const status = focused(await ask("").finally(() => line.clear()), focus);
    followed ??= status.sequence;
    if (status.sequence > followed) throw new UserError(`Another change to ${name} has been sent meanwhile.`);
    for (const { client, state, cause } of status.sequence === followed ? status.hosts : []) {
      if ((state !== "current" && state !== "failed") || told.get(client) === state) continue;
      told.set(client, state);
      out.log(`${client}: ${state}${cause ? `: ${cause.replaceAll("\n", "\n    ")}` : ""}`);
    }
    if (status.sequence === followed && status.state !== "running" && !status.trying.length) {
      await printLastLines(input, status, [...told].find(([, state]) => state === "failed")?.[0]);
      return conclude(status);
    }
    if (performance.now() > deadline) {
      out.result(status);
      const awaited = status.trying.length
        ? status.trying
        : status.hosts.flatMap(({ state, client }) => (state === "waiting" ? client : []));
      throw new UserError(
        `Stopped following after ${patience} s. The rollout goes on, waiting for ${someOf(awaited)}.`,
      );
    }
    const stuck = status.hosts.find(({ state, cause }) => state === "waiting" && cause)?.cause;
    line.show(
      `${countsOf(status)}${status.trying.length ? `; trying on ${someOf(status.trying, 3)}` : stuck ? `; ${printable(stuck).slice(0, 80)}` : ""}`,
    );
    // The list of a large fleet costs the server time.
    await Bun.sleep(POLL_PAUSE_MS + 4 * Math.min(performance.now() - started, 500));
  }
}

export const deployments: Command = {
  description: "List the deployments, or show each host's revision and state in one",
  positionals: { "[NAME]": "One deployment" },
  options: {
    history: { kind: kinds.flag, help: "List who has deployed what and why, and how each rollout ended" },
    follow: { kind: kinds.flag, help: "Wait for its rollout to end or stop, and exit 1 if a host failed" },
    timeout: FOLLOW_TIMEOUT_OPTION,
    ...FRONT_OPTIONS,
  },
  examples: ["restpipe deployments", "restpipe deployments shop --json"],
  async run(input): Promise<number | undefined> {
    const json = input.get("json", kinds.flag);
    const follow = input.get("follow", kinds.flag);
    const name = input.positionals.length ? rolloutNameIn(input) : undefined;
    if (input.get("history", kinds.flag)) {
      if (!name || follow) throw new UsageError("--history takes a deployment's name, and no --follow.");
      return void printHistory(await (await hubFront(input)).ask(`/_/deployments/${name}/history`));
    }
    if (follow && !name) throw new UsageError("--follow takes a deployment's name.");
    if (!follow && input.flags.timeout) throw new UsageError("--timeout goes with --follow.");
    if (follow && name) return exitCodeOf(await followRollout(input, name, undefined));
    const answer = await (await hubFront(input)).ask<Listed | DeploymentList>(
      `/_/deployments${name ? `/${name}?figures=1` : ""}`,
    );
    if (json) printJson(answer);
    else if ("hosts" in answer) printOne(answer);
    else printList(answer);
    return;
  },
};

export const undeploy: Command = {
  description: "Remove a deployment from its hosts. Their data directories stay",
  positionals: { NAME: "The deployment" },
  options: FRONT_OPTIONS,
  examples: ["restpipe undeploy shop"],
  async run(input): Promise<void> {
    const name = deploymentNameIn(input);
    const {
      dropped,
      pending,
      finishing = [],
    } = await (await hubFront(input)).ask<Removal>(`/_/deployments/${name}`, undefined, "DELETE");
    out.result({ name, dropped, pending, finishing });
    if (name === UPGRADE) return out.log("The upgrade stands no more. Hosts keep the version that they have.");
    out.log(`Removed ${name}. ${dropped.length} host(s) have dropped it.`);
    if (finishing.length) out.log(`Still finishing, for no longer than their --drain: ${someOf(finishing)}`);
    if (pending.length) out.log(`Still running it, until the server can tell them: ${someOf(pending)}`);
  },
};
