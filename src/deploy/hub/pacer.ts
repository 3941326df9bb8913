import { ignore, messageOf } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import { pause } from "../../base/slices.ts";
import { Wakeup } from "../../base/wait.ts";
import { askControl } from "../../event/create.ts";
import type { Pipe } from "../../pipe/pipe.ts";
import { type Audit, BY_ITSELF } from "../../telemetry/audit-entry.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { shortHash } from "../blocks.ts";
import type { HostReport, Order } from "../messages.ts";
import { DEPLOY_LEVEL, MESSAGE_BYTES, readReport } from "../messages.ts";
import { isSameTrack, trackInWords } from "../tracks.ts";
import type { Fleet } from "./fleet.ts";
import type { Lane } from "./lane.ts";
import type { Lanes } from "./lanes.ts";
import { annotated, isMember, unmatchedHolders } from "./membership.ts";
import { isLost } from "./places.ts";
import type { Place, StandingRecord } from "./records.ts";
import { advance, isStopped, orderFor } from "./rollout.ts";
import { isComplete } from "./status.ts";

const TOO_OLD =
  "The restpipe on this host is too old for deployments. Upgrade it to 1.1.0 or later, and give it --trust.";
/** The pause between passes, so that the reports of a batch are written together. */
const PAUSE_MS = 10;
/** The time between passes while something is under way, and also before a host is given the same orders again. */
const AGAIN_MS = 1000;
const OWN_REPORT_MS = 3000;
const FAULT = "rollouts";
const STOPPED = "stopped rollouts";
const BEHIND = "deployments that hosts keep";

/** What a server knows of the host at the end of one pipe. */
interface HostLink {
  /** The host's latest report, and that report's serial number. Both are missing until it has reported. */
  report?: HostReport;
  serial?: number;
  asking?: boolean;
  last?: { readonly orders: string; readonly at: number };
}

function labelOf({ record, track }: Lane): string {
  return track ? `${record.name} (${trackInWords(track)})` : record.name;
}

/** Leaves out the orders that would make a message too large. They are given once the others have been obeyed. */
function withinOneMessage(orders: readonly Order[]): Order[] {
  let bytes = 0;
  return orders.filter((order) => {
    bytes += Buffer.byteLength(JSON.stringify(order)) + 2;
    return bytes < MESSAGE_BYTES;
  });
}

/** Brings the hosts that this server has pipes to in line with the records, a batch at a time. */
export class Pacer {
  private readonly links = new WeakMap<Pipe, HostLink>();
  private readonly wakeup = new Wakeup();
  private next = Promise.withResolvers<void>();
  private woken = true;
  private running = true;

  constructor(
    private readonly lanes: Lanes,
    private readonly fleet: Fleet,
    private readonly audit: Audit,
  ) {}

  wake(): void {
    this.woken = true;
    this.wakeup.wake();
  }

  stop(): void {
    this.running = false;
    this.wake();
  }

  /** Resolves once the report is in the ledger, or could not be written. */
  heard(pipe: Pipe, given: unknown): Promise<void> {
    const link = this.linkOf(pipe);
    const serial = Number(Object(given).serial) || 0;
    if (serial >= (link.serial ?? 0)) {
      link.serial = serial;
      link.report = readReport(given);
      if (this.fleet.pipes.named(pipe.peer.name).at(-1) === pipe) this.record(pipe, link.report);
    }
    this.wake();
    return this.next.promise;
  }

  /**
   * Forgets what a host has reported over its pipes, because one of them has opened or closed. Another pipe may now be
   * its newest, and the host must report again.
   */
  forget(host: string): void {
    for (const pipe of this.fleet.pipes.named(host)) this.links.delete(pipe);
    this.fleet.reports.forgetSource(host);
    this.wake();
  }

  async run(): Promise<void> {
    while (this.running) {
      const { resolve } = this.next;
      this.next = Promise.withResolvers();
      this.woken = false;
      let underWay = true;
      let spentMs = 0;
      try {
        await this.fleet.reports.flush();
        await this.fleet.lookFor(new Set(this.places().map(([host]) => host)));
        for (const lane of this.lanes.all()) await this.pace(lane).then(pause);
        clearFault(FAULT, "Rollouts go on");
        this.noteFaults();
        underWay = !this.places().every(isLost);
      } catch (error) {
        setFault(FAULT, `Rollouts wait, and hosts keep what they have. ${messageOf(error)}`);
      }
      resolve();
      if (this.running) {
        const started = performance.now();
        underWay = this.instructAll() || underWay || this.fleet.reports.hasUnsaved;
        spentMs = performance.now() - started;
      }
      // In a large fleet a pass takes a while, and the calls must have most of the thread.
      await Bun.sleep(PAUSE_MS + 8 * spentMs);
      if (!this.woken) await this.wakeup.wait(underWay ? AGAIN_MS : undefined);
    }
    this.next.resolve();
  }

  private places(): Place[] {
    return this.lanes.all().flatMap(({ record }) => record.trying);
  }

  private linkOf(pipe: Pipe): HostLink {
    const link = this.links.get(pipe) ?? {};
    this.links.set(pipe, link);
    return link;
  }

  private record(pipe: Pipe, report: HostReport): void {
    const { fleet, lanes } = this;
    const { name } = pipe.peer;
    const known = annotated(report, name, lanes.deployments.standing(), fleet);
    fleet.reports.set(name, { ...known, quietMs: pipe.quietMs }, pipe);
  }

  private noteFaults(): void {
    const standing = this.lanes.deployments.standing();
    const stopped = this.lanes.all().filter(({ record }) => isStopped(record));
    if (stopped.length)
      setFault(
        STOPPED,
        `The rollout of ${stopped.map(labelOf).join(", ")} has stopped. \`restpipe deployments ${stopped[0]?.record.name}\` says why.`,
      );
    else clearFault(STOPPED);

    const anyUnexplained = Iterator.from(this.fleet.reporters()).some((host) => this.fleet.reportOf(host)?.unexplained);
    const behind = anyUnexplained && standing.find((record) => unmatchedHolders(record, this.fleet).length);
    if (behind)
      setFault(
        BEHIND,
        `This server may be behind its hosts, as after a restore: ${someOf(unmatchedHolders(behind, this.fleet), 5)} run ${behind.name}, and do not match. \`restpipe deployments ${behind.name}\` says what to do.`,
      );
    else clearFault(BEHIND);
  }

  private async pace(lane: Lane): Promise<void> {
    const { fleet, lanes } = this;
    const { name } = lane.record;
    const isThis = ({ track }: Lane): boolean => isSameTrack(track, lane.track);
    const step = (now: Lane): StandingRecord | undefined => {
      if (!isThis(now)) return undefined;
      const local = fleet.pipes.names().filter((host) => !fleet.awaitsReport(host));
      return advance(now, new Set(local.sort()));
    };
    let hasStopped = false;
    const noting = (latest: Lane): StandingRecord | undefined => {
      const next = step(latest);
      if (isThis(latest)) hasStopped = !!next && isStopped(next) && !isStopped(latest.record);
      return next;
    };
    if (step(lane)) await lanes.change(name, noting);
    if (hasStopped)
      this.audit({
        action: "deploy-stop",
        by: BY_ITSELF,
        outcome: "failed",
        detail: `${labelOf(lane)} ${shortHash(lane.record.newest.content)}`,
      });
    const now = lanes.named(name).find(isThis);
    if (!now || isStopped(now.record) || now.record.completed || !now.record.trying.every(isLost)) return;
    const { names, unanswered } = await fleet.connected();
    if (unanswered.length || !(await isComplete(now.record, now.fleet, names))) return;
    await lanes.change(name, (latest) => {
      const { record } = latest;
      const isUnchanged =
        isThis(latest) && record.sequence === now.record.sequence && !record.completed && !isStopped(record);
      return isUnchanged ? { ...record, completed: true } : undefined;
    });
  }

  /** Returns whether any host has yet to do as it should. */
  private instructAll(): boolean {
    const { pipes, cluster } = this.fleet;
    const lanes = this.lanes.all();
    // A server that may have missed a change to a label or a deployment takes nothing away from a host.
    const sure = cluster?.isCurrent() ?? true;
    let outstanding = !sure;
    for (const pipe of pipes.names().flatMap((host) => pipes.named(host))) {
      const orders = this.ordersFor(pipe, lanes, sure);
      if (!orders) continue;
      outstanding = true;
      if (orders.length || !this.awaitsOwnReport(pipe)) void this.instruct(pipe, orders);
    }
    return outstanding;
  }

  /** A host reports by itself as it connects. One that saves its bytes is asked only if that report does not come. */
  private awaitsOwnReport(pipe: Pipe): boolean {
    return !!pipe.quietMs && !this.links.get(pipe)?.report && Date.now() - pipe.since < OWN_REPORT_MS;
  }

  /** Returns a host's orders, or `undefined` if it need not be spoken to. An empty list asks the host for a report. */
  private ordersFor(pipe: Pipe, lanes: readonly Lane[], sure: boolean): Order[] | undefined {
    const { fleet } = this;
    const host = pipe.peer.name;
    const heard = this.links.get(pipe)?.report;
    const counted = fleet.pipes.named(host).at(-1) === pipe;
    // The report is judged again, since the host may have got a label since then, which leaves nothing to explain.
    if (heard && counted && fleet.reportOf(host)?.unexplained) this.record(pipe, heard);
    const known = fleet.reportOf(host);
    const report = heard && { ...known, ...heard };
    const own = lanes.filter((lane) => isMember(lane.record, host, lane.fleet, report ?? known));
    if (!report) return own.length || (known && this.lanes.knowsAnyOf(known)) ? [] : undefined;
    const orders = [...this.lanes.dropsFor(host, report), ...own.flatMap((lane) => orderFor(lane, host, report) ?? [])];
    // Of two hosts with one name, only the newer takes part in a rollout. The other must still drop a deployment that
    // was removed.
    const allowed = orders.filter(({ action }) => (action === "take" ? counted : sure));
    return allowed.length || report.holdings.some(({ busy }) => busy?.ping) ? withinOneMessage(allowed) : undefined;
  }

  private async instruct(pipe: Pipe, orders: readonly Order[]): Promise<void> {
    const link = this.linkOf(pipe);
    const text = JSON.stringify(orders);
    if (pipe.peerLevel < DEPLOY_LEVEL) return this.heard(pipe, { unable: TOO_OLD });
    if (link.asking || (text === link.last?.orders && performance.now() - link.last.at < AGAIN_MS)) return;
    link.asking = true;
    link.last = { orders: text, at: performance.now() };
    const report = await askControl((event) => pipe.call(event), "deploy", orders, 30_000, MESSAGE_BYTES).catch(ignore);
    link.asking = false;
    if (report) await this.heard(pipe, report);
  }
}
