import { LIMITS } from "../../base/limits.ts";
import { mapInSlices } from "../../base/slices.ts";
import { until } from "../../base/wait.ts";
import { suggest } from "../../config/suggest.ts";
import { Refused } from "../../event/failure.ts";
import { log } from "../../telemetry/log.ts";
import { shortHash } from "../blocks.ts";
import type { Holding } from "../messages.ts";
import type { Signed } from "../statement.ts";
import { CLOCK_SLACK_MS, fleetOf, kindOfName, nextSequence, openStatement, UPGRADE } from "../statement.ts";
import { holdersOf, holdingOf } from "./holdings.ts";
import type { DeployHub } from "./hub.ts";
import { isBehind } from "./membership.ts";
import type { DeployPlan } from "./plan.ts";
import { lastSequenceOf, nextScope, planOf } from "./plan.ts";
import type { DeploymentRecord, Issued, StandingRecord } from "./records.ts";
import { numberIn, standingTargetIn } from "./requests.ts";
import { goodRevisionsOf, resumed } from "./rollout.ts";
import { offerScript, type ScriptOffer } from "./scripts.ts";
import type { DeploymentStatus } from "./status.ts";
import { isComplete, statusOfDeployment } from "./status.ts";

/** How long a removal waits for the connected hosts to drop the deployment. */
const DROP_MS = 10_000;

export interface DeployRequest {
  readonly signed: Signed;
  readonly to: string;
  readonly batch: number;
  readonly maxFailures: number;
  readonly settle: number;
  /** In a rollback, the revision that is replaced does not count as good. */
  readonly rollback?: boolean;
}

export interface Removal {
  readonly dropped: readonly string[];
  /** Hosts that last said that they run the deployment. They drop it when they can be told. */
  readonly pending: readonly string[];
  /** Hosts on which the deployment takes no more calls, but its process has yet to end. */
  readonly finishing: readonly string[];
}

/**
 * Says whether another key has signed a sequence far in the future. A server trusts no key, so such a key must not be
 * able to shut out the others.
 */
function isFarAhead({ sequence, newest, removed }: DeploymentRecord, key: string): boolean {
  return sequence > Date.now() + CLOCK_SLACK_MS && (newest?.signed ?? removed)?.key !== key;
}

function removalStateOf(holding: Holding | undefined): keyof Removal {
  if (holding?.revision) return "pending";
  return holding?.finishing ? "finishing" : "dropped";
}

/** What operators ask of a server's deployments. Each may throw `Refused`. */
export class DeployOperations {
  constructor(private readonly hub: DeployHub) {}

  async list(): Promise<{ deployments: DeploymentStatus[]; unknown: string[]; unanswered: readonly string[] }> {
    const { names, unanswered } = await this.hub.fleet.connected();
    const deployments = await mapInSlices(this.hub.records.standing(), (record) => this.statusOf(record, names), 1);
    const unknown = this.unknownNames().slice(0, 100);
    return { deployments: deployments.sort((a, b) => (a.name < b.name ? -1 : 1)), unknown, unanswered };
  }

  async status(name: string): Promise<DeploymentStatus & { unanswered: readonly string[] }> {
    const { names, unanswered } = await this.hub.fleet.connected();
    return { ...this.statusOf(this.standing(name, this.hub.records.get(name)), names), unanswered };
  }

  fleet(): Pick<DeployPlan, "fleet" | "transient"> {
    return { fleet: fleetOf(this.hub.parts.authorities()), transient: this.hub.parts.transient };
  }

  plan(name: string, asked: string | undefined): Promise<DeployPlan> {
    return planOf(this.hub, name, asked);
  }

  async deploy(name: string, request: DeployRequest, asker: string): Promise<void> {
    const { records, fleet, revisions } = this.hub;
    const statement = openStatement(request.signed, kindOfName(name));
    const { sequence, content } = statement;
    if (statement.name !== name)
      throw new Refused("BadRequest", `The statement is for ${statement.name}, not ${name}.`);
    const { text, key, signature } = request.signed;
    const fresh = {
      newest: { signed: { text, key, signature }, sequence, content },
      to: standingTargetIn(request.to),
      batch: Math.floor(numberIn(request.batch, "batch", 1, LIMITS.deployBatch)),
      maxFailures: Math.floor(numberIn(request.maxFailures, "maxFailures", 0, 1_000_000)),
      settle: numberIn(request.settle, "settle", 0, LIMITS.settleSeconds),
      deployedAt: Date.now(),
      failures: 0,
      excused: [],
      completed: false,
      stopped: false,
    };
    // A sequence is refused if it is so high that no signer could go above it.
    await Promise.try(nextSequence, sequence).catch(() => {
      throw new Refused("BadRequest", "The statement's sequence is too high.");
    });
    const { names } = await fleet.connected();
    const earlierThan = (old: DeploymentRecord | undefined): readonly Issued[] => {
      if (!old?.newest) return [];
      const record = { ...old, newest: old.newest };
      if (!request.rollback) return goodRevisionsOf(record, old.completed || isComplete(record, fleet, names), fleet);
      const target = old.earlier.findIndex((each) => each.content === content);
      return old.earlier.slice(Math.max(0, target));
    };
    await revisions.accept(content, () =>
      records.change(
        name,
        (old) => {
          if (old?.newest?.signed.signature === signature) return undefined;
          if (old && old.sequence >= sequence && !isFarAhead(old, key))
            throw new Refused(
              "Conflict",
              `A newer statement for ${name} has come meanwhile. Look at \`restpipe deployments ${name}\`, and deploy again.`,
            );
          if (!old?.newest && records.standing().length >= LIMITS.deployments)
            throw new Refused(
              "Conflict",
              `There are ${LIMITS.deployments} deployments, which is the most. Remove one with \`restpipe undeploy\`.`,
            );
          return { ...fresh, ...nextScope(name, old, fresh.to, sequence), earlier: earlierThan(old) };
        },
        {
          action: name === UPGRADE ? "upgrade" : "deploy",
          by: `key:${key}`,
          via: asker,
          detail: `${name} ${shortHash(content)}${request.rollback ? ", a rollback," : ""} to ${fresh.to}, sent by ${asker}`,
        },
      ),
    );
    log.info(`Deploying revision ${shortHash(content)} of ${name}`, { to: fresh.to, key });
  }

  resume(name: string, by: string): Promise<void> {
    const { records, fleet } = this.hub;
    const note = { action: "deploy-resume", by, detail: name } as const;
    return records.change(name, (old) => resumed(this.standing(name, old), fleet), note);
  }

  async remove(name: string, by: string): Promise<Removal> {
    const { records, fleet } = this.hub;
    const holders = holdersOf(name, fleet);
    // Hosts may hold a deployment that a restored ledger has never heard of, so the removal may have to start from a
    // blank record.
    const blank = { name, sequence: 0, to: "", batch: 1, maxFailures: 0, settle: 0, deployedAt: 0, completed: false };
    const cleared = { newest: null, earlier: [], trying: [], failures: 0, excused: [] };
    let found = false;
    await records.change(
      name,
      (old) => {
        if (!found && !holders.length) this.standing(name, old);
        found = true;
        const removedAt = Math.max(Date.now(), lastSequenceOf(name, old, fleet));
        return { ...blank, ...old, ...cleared, removedAt, removed: old?.newest?.signed ?? old?.removed };
      },
      { action: "undeploy", by, detail: name },
    );
    log.info(`Removed the deployment ${name}`);
    const { names } = await fleet.connected();
    const stateOf = (host: string): keyof Removal => removalStateOf(holdingOf(fleet.reportOf(host), name));
    const connected = holders.filter((host) => names.has(host));
    await until(() => connected.every((host) => stateOf(host) === "dropped"), performance.now() + DROP_MS);
    return { dropped: [], pending: [], finishing: [], ...Object.groupBy(holders, stateOf) };
  }

  offerScript(offer: ScriptOffer, asker: string): Promise<void> {
    return offerScript(this.hub, offer, asker);
  }

  /** The deployments that hosts run, and that this server has no record of, or only that of an earlier removal. */
  private unknownNames(): string[] {
    const { fleet, records } = this.hub;
    const names = new Set<string>();
    for (const host of fleet.reporters()) {
      const report = fleet.reportOf(host);
      for (const { name, revision } of report?.holdings ?? []) {
        const record = records.get(name);
        if (revision && (!record || (!record.newest && isBehind(record, report)))) names.add(name);
      }
    }
    return [...names];
  }

  private standing(name: string, record: DeploymentRecord | undefined): StandingRecord {
    if (record?.newest) return { ...record, newest: record.newest };
    const near = suggest(
      name,
      this.hub.records.standing().map((each) => each.name),
    );
    throw new Refused(
      "NotFound",
      `There is no deployment named ${name}.${near || " `restpipe deployments` lists them."}`,
    );
  }

  private statusOf(record: StandingRecord, connected: ReadonlySet<string>): DeploymentStatus {
    const fault = this.hub.faults.get(record.newest.content);
    return statusOfDeployment(
      record,
      this.hub.fleet,
      connected,
      fault && `The server cannot serve the revision: ${fault}`,
    );
  }
}
