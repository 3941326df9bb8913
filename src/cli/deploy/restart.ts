import { UsageError, UserError } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import { RESTART_SECONDS } from "../../base/rollout.ts";
import type { DeploymentStatus } from "../../deploy/hub/status.ts";
import { UPGRADE } from "../../deploy/statement.ts";
import { RESTART_PATH, type RestartResult } from "../../event/deployed-code.ts";
import type { Exception } from "../../event/failure.ts";
import { FanOutLines } from "../../event/fan-out-lines.ts";
import type { Command } from "../command.ts";
import { expectSuccess, FRONT_OPTIONS } from "../local-front.ts";
import { out } from "../output.ts";
import { deploymentNameIn } from "./deployments.ts";
import { BATCH, MAX_FAILURES, SETTLE } from "./sending.ts";
import { hubFront, TO } from "./signing.ts";

interface RestartOutcome {
  readonly client: string;
  readonly state: "restarted" | "failed" | "skipped" | "unknown" | "not running it";
  readonly cause?: string | undefined;
}

/** One line of the fan-out. */
function outcomeIn(line: string): RestartOutcome {
  type Line = { client: string; delivery?: string; data?: RestartResult; exception?: Exception };
  const { client, delivery, data, exception }: Line = JSON.parse(line);
  if (!exception) return { client, state: data?.restarted ? "restarted" : "not running it" };
  if (exception.class === "Skipped") return { client, state: "skipped" };
  return { client, state: delivery === "unknown" ? "unknown" : "failed", cause: exception.message };
}

function summaryOf(hosts: readonly RestartOutcome[]): string {
  const groups = Map.groupBy(hosts, ({ state }) => state);
  return Array.from(groups, ([state, each]) => `${each.length} ${state}`).join(", ");
}

export const restart: Command = {
  description: "Restart a deployment's process on its connected hosts, a batch at a time",
  positionals: { NAME: "The deployment" },
  options: {
    to: { kind: TO, help: "Only on these of its hosts" },
    batch: { kind: BATCH, help: "Hosts that restart at once", defaultText: "as it was deployed" },
    maxFailures: {
      kind: MAX_FAILURES,
      help: "Stop once more than this many have failed",
      defaultText: "as it was deployed",
    },
    settle: { kind: SETTLE, help: "How long it must stay up on a host", defaultText: "as it was deployed" },
    ...FRONT_OPTIONS,
  },
  examples: ["restpipe restart shop", "restpipe restart shop --to shop=s1 --batch 1"],
  async run(input): Promise<number> {
    const name = deploymentNameIn(input);
    if (name === UPGRADE) throw new UsageError("This restarts a deployment's process, and not restpipe itself.");
    const asked = {
      to: input.get("to", TO),
      batch: input.get("batch", BATCH),
      most: input.get("maxFailures", MAX_FAILURES),
    };
    const given = input.get("settle", SETTLE);
    const front = await hubFront(input);
    const status = await front.ask<DeploymentStatus>(`/_/deployments/${name}?limit=1`);
    const settle = given ?? status.settle;
    const headers = {
      "x-event-batch": String(asked.batch ?? status.batch),
      "x-event-max-failures": String(asked.most ?? status.maxFailures),
      "x-event-timeout": String(settle + RESTART_SECONDS),
    };
    // A name alone would be a plain call, which has no lines.
    const selector = encodeURIComponent(`${asked.to ?? status.to},*`);
    const query = new URLSearchParams({ name, settle: String(settle) });
    const response = await expectSuccess(
      await front.fetch(`/client/${selector}/${RESTART_PATH}?${query}`, { method: "POST", headers }),
    );
    const lines = new FanOutLines();
    const hosts: RestartOutcome[] = [];
    try {
      for await (const chunk of response.body ?? [])
        for (const host of lines.push(chunk).map(outcomeIn)) {
          hosts.push(host);
          out.log(`${host.client}: ${host.state}${host.cause ? `: ${host.cause}` : ""}`);
        }
    } catch {
      throw new UserError(
        `The server stopped answering, after ${summaryOf(hosts) || "no host"}. The hosts that were restarting go on with it.`,
      );
    }
    const absent = response.headers.get("fan-out-absent-names")?.split(",").map(decodeURIComponent) ?? [];
    out.result({ name, hosts, absent });
    out.log(`${name}: ${summaryOf(hosts) || "no connected host matches"}`);
    if (absent.length) out.info(`Not restarted, because they are absent: ${someOf(absent, 10)}`);
    const states = new Set(hosts.map(({ state }) => state));
    return states.has("restarted") && !states.has("failed") && !states.has("unknown") ? 0 : 1;
  },
};
