import type { X509Certificate } from "node:crypto";
import { join } from "node:path";
import type { KnownNames } from "../../access/known-names.ts";
import { parseJson } from "../../base/content.ts";
import { ignore, messageOf } from "../../base/errors.ts";
import { Gate } from "../../base/gate.ts";
import { LIMITS } from "../../base/limits.ts";
import { Wakeup } from "../../base/wait.ts";
import { textOf } from "../../event/body.ts";
import { emptyReply, Refused } from "../../event/failure.ts";
import { candidateNouns } from "../../event/path.ts";
import type { PipeEvent, Reply } from "../../event/types.ts";
import { collect } from "../../event/whole-body.ts";
import type { Described } from "../../offers/offers.ts";
import { offersAny } from "../../offers/offers.ts";
import type { Pipe } from "../../pipe/pipe.ts";
import type { Audit, AuditNote } from "../../telemetry/audit-entry.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import type { Readings } from "../../telemetry/metrics.ts";
import { BLOCKS_AT_ONCE } from "../blocks.ts";
import { BLOCKS_FOLDER } from "../folders.ts";
import { type BlockRequest, type ReportReceipt, readReport } from "../messages.ts";
import { deploymentReadings } from "../readings.ts";
import { deploymentOf, kindOfName, NODE_SETTINGS, UPGRADE } from "../statement.ts";
import { BlockStore, type Blocks } from "./block-store.ts";
import { trackOf } from "./code-lane.ts";
import type { DeployCluster, HostPipes } from "./fleet.ts";
import { Fleet } from "./fleet.ts";
import { holdingOf } from "./holdings.ts";
import { Lanes } from "./lanes.ts";
import { EVERY_FACT, isMember } from "./membership.ts";
import { Pacer } from "./pacer.ts";
import { isLost } from "./places.ts";
import type { ValueRegister } from "./records.ts";
import { DeploymentRecords, type Issued, isStanding, keptOf } from "./records.ts";
import { HostReports } from "./reports.ts";
import { RevisionStore } from "./revision-store.ts";
import { failuresOf, isStopped } from "./rollout.ts";
import { SealingClaims } from "./sealing-claims.ts";
import { SheetStore } from "./sheet-store.ts";

/** The pause between two looks at the revisions. It is shorter while a revision is missing. */
const TEND_MS = { troubled: 2000, usually: 30_000 };
const FAULT = "revisions";
/**
 * The extra time for which a host that is trying a binary may be away. Together with the time for which a host keeps
 * its place, it outlasts the old binary's patience with the new one.
 */
const FALL_BACK_MS = 30_000;
/** Requests for blocks that one host may have in progress. */
const FETCHES = LIMITS.deployments + LIMITS.runningScripts;

export interface HubParts {
  readonly dir: string;
  readonly known: KnownNames;
  readonly pipes: HostPipes;
  readonly deployments: ValueRegister;
  readonly holdings: ValueRegister;
  readonly settings: ValueRegister;
  readonly claims: ValueRegister;
  readonly cluster: DeployCluster | undefined;
  readonly graceMs: number;
  /** The server, its CA and its hosts all end with this process. */
  readonly transient: boolean | undefined;
  readonly audit: Audit;
  /** Changes the ledger at once, in one transaction with the audit entry, and resolves when that is on the disk. */
  commit(note: AuditNote | undefined, change: () => void): Promise<void>;
  authorities(): readonly X509Certificate[];
  /** The fleet's finished changes of CA, which only a signer reads. */
  lineage?(): readonly object[] | undefined;
  /** What the hosts of a selector offer. */
  offersOf(selector: string): Promise<Described[]>;
  /**
   * Returns the contents of the scripts that deferred events still carry on any server, or `undefined` if a server did
   * not answer.
   */
  awaitedScripts(): Promise<ReadonlySet<string> | undefined>;
  /** Called when these hosts may have caught up with their deployments. */
  caughtUp(hosts: string[]): void;
}

/** Deployments on a server: it keeps them, chooses the hosts, and paces them. It can sign nothing. */
export class DeployHub {
  readonly records: DeploymentRecords;
  readonly settings: DeploymentRecords;
  readonly revisions: RevisionStore;
  readonly sheets: SheetStore;
  readonly claims: SealingClaims;
  readonly lanes: Lanes;
  readonly fleet: Fleet;
  readonly pacer: Pacer;
  /** Why this server cannot serve a revision, by the revision's content. */
  faults = new Map<string, string>();
  private readonly tending = new Wakeup();
  private readonly fetches = new WeakMap<Pipe, Gate>();
  private asked: PromiseWithResolvers<void> | undefined;
  private tended = new Set<string>();
  private stopped = false;

  constructor(
    readonly parts: HubParts,
    store: Blocks,
  ) {
    this.revisions = new RevisionStore(store, parts.cluster?.objects, () => this.tendSoon());
    this.sheets = new SheetStore(this.revisions);
    this.claims = new SealingClaims(parts.claims);
    const changed = (): void => {
      this.pacer.wake();
      if (!Bun.deepEquals(this.contents(), this.tended)) void this.tendSoon();
      if (this.lanes.all().every(({ record }) => record.trying.every(isLost))) parts.caughtUp(parts.pipes.names());
    };
    this.records = new DeploymentRecords(parts.deployments, parts.cluster?.change, parts, changed);
    this.settings = new DeploymentRecords(parts.settings, parts.cluster?.changeSettings, parts, changed);
    const reports = new HostReports(parts.holdings, parts.audit, (hosts) => {
      this.pacer.wake();
      parts.caughtUp(hosts);
    });
    this.fleet = new Fleet(parts.known, parts.pipes, reports, parts.cluster, parts.graceMs);
    this.lanes = new Lanes(this.records, this.settings, this.fleet, this.revisions, this.sheets);
    this.pacer = new Pacer(this.lanes, this.fleet, parts.audit);
  }

  static async open(parts: HubParts): Promise<DeployHub> {
    const hub = new DeployHub(parts, await BlockStore.open(join(parts.dir, BLOCKS_FOLDER)));
    hub.start();
    return hub;
  }

  start(): void {
    void this.pacer.run();
    void this.tend();
  }

  /**
   * Returns how long a host may be away without counting as absent, because this server has told it to try a binary, or
   * settings of its own.
   */
  leaveOf(host: string): number {
    const report = this.fleet.reportOf(host);
    const isTrying = [UPGRADE, NODE_SETTINGS].some((name) => holdingOf(report, name)?.busy?.trial);
    return isTrying ? FALL_BACK_MS + this.parts.graceMs : 0;
  }

  /** Answers a host's control event `deployed`. */
  async heard(pipe: Pipe, report: unknown): Promise<ReportReceipt> {
    await this.pacer.heard(pipe, report);
    return { wantsClaim: this.claims.isOutdated(pipe.peer.name, readReport(report)) || undefined };
  }

  /** Answers a host's control event `blocks`. Throws `Refused`. */
  async blocks(pipe: Pipe, event: PipeEvent): Promise<Reply> {
    const { name, content, hashes }: BlockRequest = Object(
      parseJson(textOf(await collect(event, LIMITS.headBytes, event.lifetime))),
    );
    const gate = this.fetches.get(pipe) ?? new Gate(FETCHES, 0);
    this.fetches.set(pipe, gate);
    if (!gate.tryEnter()) throw new Refused("Busy", "Too many blocks are being fetched.");
    event.lifetime.onEnd(gate.leave);
    const denial = new Refused("Denied", "The server has no such revision for this host.");
    const isMeant = (): boolean => this.isMeantFor(pipe.peer.name, name, content);
    // A script may come through another server a moment after it was recorded there.
    if (!isMeant() && !name && this.parts.cluster) await this.records.changeScripts(() => undefined);
    if (!isMeant()) throw denial;
    const stored = await this.revisions.obtain(content).catch((error) => {
      void this.tendSoon();
      throw new Refused("Unavailable", `The server lacks the revision: ${messageOf(error)}`);
    });
    if (!Array.isArray(hashes) || hashes.length > BLOCKS_AT_ONCE || !hashes.every((hash) => stored.hashes.has(hash)))
      throw denial;
    return { ...emptyReply(200), body: this.revisions.serve(content, hashes) };
  }

  /** The deployment that a host is about to take, and that has the noun of this path. */
  async awaitedBy(host: string, path: string): Promise<string | undefined> {
    for (const lane of this.records.standing().flatMap((each) => this.lanes.tracksOf(each))) {
      const { record, fleet } = lane;
      const due = isMember(record, host, fleet) && lane.dueTo(host);
      const offers = due && (await this.revisions.obtain(due.content).catch(ignore))?.offers;
      if (offers && offersAny(offers, candidateNouns(path))) return record.name;
    }
    return undefined;
  }

  readings(): Readings {
    const standing = this.records.standing();
    const lanes = this.lanes.all();
    return {
      ...deploymentReadings(standing.length, lanes.filter(({ record }) => isStopped(record)).length),
      deployment_failures: {
        help: "Hosts that have failed in the rollouts that stand.",
        value: lanes.reduce((sum, { record, fleet }) => sum + failuresOf(record, fleet), 0),
      },
      deployment_store_bytes: { help: "Disk that the revisions and scripts take.", value: this.revisions.store.bytes },
    };
  }

  stop(): void {
    this.stopped = true;
    this.pacer.stop();
    this.tending.wake();
  }

  private contents(): Set<string> {
    return this.records.contents().union(this.settings.contents());
  }

  private isMeantFor(host: string, name: string | undefined, content: string): boolean {
    const { fleet, records } = this;
    // The facts by which a script's hosts were chosen may have changed before it reaches them.
    if (!name)
      return records.scripts.some(
        (each) => each.content === content && each.expires > Date.now() && fleet.matches(host, each.to, EVERY_FACT),
      );
    const record = records.get(name);
    if (!isStanding(record) || !isMember(record, host, fleet)) return false;
    if (trackOf(record, host, fleet)?.newest.content === content) return true;
    // A host may have to mend the files of an earlier revision that it still runs.
    const running = holdingOf(fleet.reportOf(host), name)?.revision;
    const isIn = (issued: readonly Issued[]): boolean => issued.some((each) => each.content === content);
    return isIn([record.newest, ...record.earlier.slice(0, 1)]) || (running === content && isIn(keptOf(record)));
  }

  private noteLacking(): void {
    const { name = "", newest } =
      this.lanes.all().find(({ record }) => this.faults.has(record.newest.content))?.record ?? {};
    if (!newest) {
      clearFault(FAULT, "This server has every revision again");
      return;
    }
    const why = this.faults.get(newest.content);
    setFault(
      FAULT,
      kindOfName(name) === "settings"
        ? `This server cannot serve the settings of ${deploymentOf(name)}: ${why}\nRestore a backup, or set them all again.`
        : `This server cannot serve the deployment ${name}: ${why}\nDeploy it again from its files.`,
    );
  }

  /** Resolves when a whole look at the revisions has been made. */
  private tendSoon(): Promise<void> {
    this.asked ??= Promise.withResolvers();
    this.tending.wake();
    return this.asked.promise;
  }

  private async tend(): Promise<void> {
    const { settings, revisions, sheets } = this;
    while (!this.stopped) {
      const { asked } = this;
      this.asked = undefined;
      this.tended = this.contents();
      // A server that is behind the others removes nothing, since a revision may be used by a deployment that it has
      // not heard of yet.
      const current = this.parts.cluster?.isCurrent() ?? true;
      const unread = await sheets.tend(() => settings.contents());
      this.pacer.wake();
      const unserved = await revisions
        .tend(() => this.contents(), current)
        .catch((error) => {
          log.debug(`Cannot tend the revisions: ${messageOf(error)}`);
          return this.faults;
        });
      this.faults = new Map([...unserved, ...unread]);
      this.noteLacking();
      this.pacer.wake();
      asked?.resolve();
      if (!this.asked) await this.tending.wait(this.faults.size || !current ? TEND_MS.troubled : TEND_MS.usually);
    }
  }
}
