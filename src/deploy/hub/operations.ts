import { dirname, relative } from "node:path";
import { selectorOf } from "../../access/selection.ts";
import { ignore } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { mustStop } from "../../base/rollout.ts";
import { mapInSlices } from "../../base/slices.ts";
import { DAY_MS, isoTime } from "../../base/time.ts";
import { until } from "../../base/wait.ts";
import { suggest } from "../../config/suggest.ts";
import { Refused } from "../../event/failure.ts";
import type { Described, Offer } from "../../offers/offers.ts";
import { log } from "../../telemetry/log.ts";
import { shortHash } from "../blocks.ts";
import type { Revision } from "../revision.ts";
import type { Signed } from "../statement.ts";
import { fleetOf, kindOfName, nextSequence, openStatement, SEQUENCE_CEILING, UPGRADE } from "../statement.ts";
import type { DeployHub } from "./hub.ts";
import type { DeploymentRecord, Issued, StandingRecord } from "./records.ts";
import { crashingHosts, holdingOf, isStopped, lostHosts } from "./rollout.ts";
import type { DeploymentStatus } from "./status.ts";
import { holdersOf, isComplete, statusOfDeployment } from "./status.ts";

/** How long a removal waits for the connected hosts to drop the deployment. */
const DROP_MS = 10_000;
const MOST_EXCUSED = 1000;

/** What a signer must know before it signs. */
export interface DeployPlan {
  readonly fleet: readonly string[];
  /** The highest that the server or any host has seen. */
  readonly sequence: number;
  /** As it was asked for, or else as it is remembered. */
  readonly to: string | null;
  /** The newest revision, and then the good ones before it. */
  readonly kept: readonly {
    readonly signed: Signed;
    readonly offers: readonly Offer[] | undefined;
    readonly release: string | undefined;
  }[];
  /** By version of restpipe: the matching hosts that last ran it. */
  readonly versions: Partial<Record<string, readonly string[]>>;
  /** The files of the newest that are neither code nor packages, from the handler's folder. */
  readonly dataFiles: readonly string[];
  /** Hosts that run something later than this server knows of, as after a restore. */
  readonly ahead: readonly string[];
  readonly connected: readonly string[];
  readonly absent: readonly string[];
  /** Hosts that run it, and do not match. */
  readonly losing: readonly string[];
  readonly offered: readonly Described[];
}

export interface DeployRequest {
  readonly signed: Signed;
  readonly to: string;
  readonly batch: number;
  readonly maxFailures: number;
  readonly settle: number;
  /** The revision that it replaces is not to count as good. */
  readonly rollback?: boolean;
}

export interface Removal {
  readonly dropped: readonly string[];
  /** Hosts that last said that they run it. They drop it when they can be told. */
  readonly pending: readonly string[];
}

/** Throws `Refused`. */
function targetIn(given: unknown): string {
  if (typeof given !== "string" || given.length > 255) throw new Refused("BadRequest", "`to` must be a selector.");
  return selectorOf(given).text;
}

/** Throws `Refused`. */
function standingTargetIn(given: unknown): string {
  const text = targetIn(given);
  if (!selectorOf(text).facts.includes("state")) return text;
  throw new Refused("BadRequest", "A deployment's selector cannot have @state, since it stands for absent hosts too.");
}

function numberIn(given: unknown, what: string, least: number, most: number): number {
  if (typeof given === "number" && given >= least && given <= most) return given;
  throw new Refused("BadRequest", `\`${what}\` must be a number from ${least} to ${most}.`);
}

function dataFilesOf(revision: Revision | undefined): string[] {
  const paths =
    revision?.files.map(({ path }) => path).filter((path) => !/(^|\/)node_modules\/|\.[cm]?[jt]sx?$/.test(path)) ?? [];
  return paths.map((path) => relative(dirname(`/${revision?.root.entry}`), `/${path}`));
}

/** What operators ask of a server's deployments. Each may throw `Refused`. */
export class DeployOperations {
  constructor(private readonly hub: DeployHub) {}

  async list(): Promise<{ deployments: DeploymentStatus[]; unknown: string[]; unanswered: readonly string[] }> {
    const { names, unanswered } = await this.hub.fleet.connected();
    const deployments = await mapInSlices(this.hub.records.standing(), (record) => this.statusOf(record, names), 1);
    const held = [...this.hub.fleet.reports.entries()].flatMap(([, { holdings }]) =>
      holdings.filter(({ revision }) => revision),
    );
    const unknown = [...new Set(held.map(({ name }) => name))]
      .filter((name) => !this.hub.records.get(name))
      .slice(0, 100);
    return { deployments: deployments.sort((a, b) => (a.name < b.name ? -1 : 1)), unknown, unanswered };
  }

  async status(name: string): Promise<DeploymentStatus & { unanswered: readonly string[] }> {
    const { names, unanswered } = await this.hub.fleet.connected();
    return { ...this.statusOf(this.standing(name, this.hub.records.get(name)), names), unanswered };
  }

  fleetKeys(): string[] {
    return fleetOf(this.hub.parts.authorities());
  }

  async plan(name: string, asked: string | undefined): Promise<DeployPlan> {
    const { records, fleet, library, parts } = this.hub;
    // Another server may have taken one a moment ago.
    await records.change(name, () => undefined);
    const record = records.get(name);
    const to = asked === undefined ? (record?.newest ? record.to : null) : standingTargetIn(asked);
    const [{ names }, matching] = [await fleet.connected(), to === null ? [] : fleet.matching(to)];
    const versions = new Map(
      await mapInSlices(matching, (host) => [host, fleet.versionOf(host) ?? "unknown"] as const),
    );
    // After a restore the hosts know of later ones than the ledger does.
    const claimed = Array.from(fleet.reports.entries(), ([, report]) => holdingOf(report, name)?.sequence ?? 0);
    const kept = (record?.newest ? [record.newest, ...record.earlier] : []).map(async ({ signed, content }) => ({
      signed,
      offers: (await library.obtain(content).catch(ignore))?.offers,
      release: (await library.obtain(content).catch(ignore))?.revision.root.release,
    }));
    return {
      fleet: this.fleetKeys(),
      sequence: claimed.reduce(
        (most, each) => (each <= SEQUENCE_CEILING ? Math.max(most, each) : most),
        record?.sequence ?? 0,
      ),
      to,
      kept: await Promise.all(kept),
      versions: Object.groupBy(matching, (host) => String(versions.get(host))),
      dataFiles: dataFilesOf(
        record?.newest ? (await library.obtain(record.newest.content).catch(ignore))?.revision : undefined,
      ),
      ahead: holdersOf(name, fleet).filter(
        (host) => (holdingOf(fleet.reportOf(host), name)?.sequence ?? 0) > (record?.sequence ?? 0),
      ),
      connected: matching.filter((host) => names.has(host)),
      absent: matching.filter((host) => !names.has(host)),
      losing: holdersOf(name, fleet).filter(
        (host) => record?.newest && to !== null && fleet.matches(host, record.to) && !fleet.matches(host, to),
      ),
      offered: to === null ? [] : await parts.offersOf(to),
    };
  }

  async deploy(name: string, request: DeployRequest, asker: string): Promise<void> {
    const { records, fleet, library } = this.hub;
    const statement = openStatement(request.signed, kindOfName(name));
    const { sequence, content } = statement;
    if (statement.name !== name)
      throw new Refused("BadRequest", `The statement is for ${statement.name}, not ${name}.`);
    const { text, key, signature } = request.signed;
    const fresh = {
      name,
      sequence,
      newest: { signed: { text, key, signature }, sequence, content },
      to: standingTargetIn(request.to),
      batch: Math.floor(numberIn(request.batch, "batch", 1, LIMITS.deployBatch)),
      maxFailures: Math.floor(numberIn(request.maxFailures, "maxFailures", 0, 1_000_000)),
      settle: numberIn(request.settle, "settle", 0, LIMITS.settleSeconds),
      deployedAt: Date.now(),
      trying: [],
      failures: 0,
      excused: [],
      completed: false,
    };
    // No signer could go above one that is higher.
    await Promise.try(nextSequence, sequence).catch(() => {
      throw new Refused("BadRequest", "The statement's sequence is too high.");
    });
    const { names } = await fleet.connected();
    const isGood = (old: StandingRecord): boolean =>
      (old.completed || isComplete(this.statusOf(old, names))) && !mustStop(old, crashingHosts(old, fleet).length);
    const earlierThan = (old: DeploymentRecord | undefined): readonly Issued[] => {
      if (!old?.newest) return [];
      const { newest, earlier } = old;
      if (request.rollback)
        return earlier.slice(
          Math.max(
            0,
            earlier.findIndex((each) => each.content === content),
          ),
        );
      if (!isGood({ ...old, newest })) return earlier;
      return [newest, ...earlier.filter((each) => each.content !== newest.content)].slice(0, LIMITS.earlierRevisions);
    };
    await library.accept(content, () =>
      records.change(
        name,
        (old) => {
          if (old?.newest?.signed.signature === signature) return undefined;
          if (old && old.sequence >= sequence)
            throw new Refused(
              "Conflict",
              `A newer statement for ${name} has come meanwhile. Look at \`restpipe deployments ${name}\`, and deploy again.`,
            );
          if (!old?.newest && records.standing().length >= LIMITS.deployments)
            throw new Refused(
              "Conflict",
              `There are ${LIMITS.deployments} deployments, which is the most. Remove one with \`restpipe undeploy\`.`,
            );
          return { ...fresh, earlier: earlierThan(old) };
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

  /** The hosts that have failed are not tried again, and count no more. */
  resume(name: string, by: string): Promise<void> {
    const { records, fleet } = this.hub;
    return records.change(
      name,
      (old) => {
        const record = this.standing(name, old);
        if (!isStopped(record, fleet)) return undefined;
        const lost = lostHosts(record, fleet);
        const trying = record.trying.filter(([host]) => !lost.includes(host));
        return { ...record, trying, failures: 0, excused: crashingHosts(record, fleet).slice(0, MOST_EXCUSED) };
      },
      { action: "deploy-resume", by, detail: name },
    );
  }

  async remove(name: string, by: string): Promise<Removal> {
    const { records, fleet } = this.hub;
    const holders = holdersOf(name, fleet);
    // Hosts may hold one that a restored ledger has never heard of.
    const blank = { name, sequence: 0, to: "", batch: 1, maxFailures: 0, settle: 0, deployedAt: 0, completed: false };
    let found = false;
    await records.change(
      name,
      (old) => {
        if (!found && !holders.length) this.standing(name, old);
        found = true;
        return { ...blank, ...old, newest: null, earlier: [], trying: [], failures: 0, excused: [] };
      },
      { action: "undeploy", by, detail: name },
    );
    log.info(`Removed the deployment ${name}`);
    const { names } = await fleet.connected();
    const holds = (host: string): boolean => !!holdingOf(fleet.reportOf(host), name)?.revision;
    await until(() => !holders.some((host) => names.has(host) && holds(host)), performance.now() + DROP_MS);
    return { dropped: holders.filter((host) => !holds(host)), pending: holders.filter(holds) };
  }

  /** Lets the hosts of a selector fetch a script until its statement expires. */
  async offerScript(
    { signed, to, deferred }: { signed: Signed; to: string; deferred?: boolean },
    asker: string,
  ): Promise<void> {
    const { name, content, expires } = openStatement(signed, "run");
    const script = { content, expires, to: targetIn(to), deferred: !!deferred };
    if (expires <= Date.now() || expires > Date.now() + LIMITS.deferSeconds * 1000 + DAY_MS)
      throw new Refused(
        "BadRequest",
        `The run expires at ${isoTime(Math.min(expires, 8e15))}, and the server's clock says ${isoTime(Date.now())}. Set the clock that is wrong.`,
      );
    await this.hub.library.accept(content, () =>
      this.hub.records.changeScripts(
        (old) => {
          const same = old.find(
            (each) => each.content === content && each.to === script.to && each.deferred === script.deferred,
          );
          const others = old.filter((each) => each !== same);
          const oldest = others.length < LIMITS.keptScripts ? undefined : others.find((each) => !each.deferred);
          if (others.length >= LIMITS.keptScripts && !oldest)
            throw new Refused(
              "Busy",
              `The server has ${LIMITS.keptScripts} deferred scripts that have not expired, which is the most.`,
            );
          return [
            ...others.filter((each) => each !== oldest),
            { ...script, expires: Math.max(expires, same?.expires ?? 0) },
          ];
        },
        {
          action: "run",
          by: `key:${signed.key}`,
          via: asker,
          detail: `${String(name).slice(0, 100)} ${shortHash(content)} to ${script.to}, sent by ${asker}`,
        },
      ),
    );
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
