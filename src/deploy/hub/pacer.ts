import { ignore, messageOf } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import { pause } from "../../base/slices.ts";
import { Wakeup } from "../../base/wait.ts";
import { askControl } from "../../event/create.ts";
import type { Pipe } from "../../pipe/pipe.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import type { HostReport, Order } from "../messages.ts";
import { DEPLOY_LEVEL, MESSAGE_BYTES, readReport } from "../messages.ts";
import type { Fleet } from "./fleet.ts";
import { annotated, isMember, unmatchedHolders } from "./membership.ts";
import { isLost } from "./places.ts";
import type { DeploymentRecord, DeploymentRecords, StandingRecord } from "./records.ts";
import type { RevisionStore } from "./revision-store.ts";
import { advance, isStopped, orderFor } from "./rollout.ts";
import { isComplete } from "./status.ts";

const TOO_OLD =
  "The restpipe on this host is too old for deployments. Upgrade it to 1.1.0 or later, and give it --trust.";
/** The pause between passes, so that the reports of a batch are written together. */
const PAUSE_MS = 10;
/** The time between passes while something is under way, and also before a host is given the same orders again. */
const AGAIN_MS = 1000;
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

/** Brings the hosts that this server has pipes to in line with the records, a batch at a time. */
export class Pacer {
  private readonly links = new WeakMap<Pipe, HostLink>();
  private readonly wakeup = new Wakeup();
  private next = Promise.withResolvers<void>();
  private woken = true;
  private running = true;

  constructor(
    private readonly records: DeploymentRecords,
    private readonly fleet: Fleet,
    private readonly revisions: Pick<RevisionStore, "whole">,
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
        await this.fleet.lookFor(
          new Set(this.records.standing().flatMap(({ trying }) => trying.map(([host]) => host))),
        );
        for (const record of this.records.standing()) await this.pace(record).then(pause);
        clearFault(FAULT, "Rollouts go on");
        this.noteFaults();
        underWay = this.records.standing().some(({ trying }) => !trying.every(isLost));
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

  private linkOf(pipe: Pipe): HostLink {
    const link = this.links.get(pipe) ?? {};
    this.links.set(pipe, link);
    return link;
  }

  private record(pipe: Pipe, report: HostReport): void {
    const { fleet, records } = this;
    const { name } = pipe.peer;
    fleet.reports.set(name, annotated(report, name, records.standing(), fleet), pipe);
  }

  private noteFaults(): void {
    const standing = this.records.standing();
    const stopped = standing.filter(isStopped).map(({ name }) => name);
    if (stopped.length)
      setFault(
        STOPPED,
        `The rollout of ${stopped.join(", ")} has stopped. \`restpipe deployments ${stopped[0]}\` says why.`,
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

  private async pace(record: StandingRecord): Promise<void> {
    const { fleet, revisions, records } = this;
    const { name } = record;
    const step = (now: DeploymentRecord | undefined): StandingRecord | undefined => {
      if (!now?.newest) return undefined;
      const local = fleet.pipes.names().filter((host) => !fleet.awaitsReport(host));
      return advance(now as StandingRecord, new Set(local.sort()), fleet, (content) => revisions.whole.has(content));
    };
    if (step(record)) await records.change(name, step);
    const now = records.standing().find((each) => each.name === name);
    if (!now || isStopped(now) || now.completed || !now.trying.every(isLost)) return;
    const { names, unanswered } = await fleet.connected();
    if (unanswered.length || !isComplete(now, fleet, names)) return;
    await records.change(name, (old) =>
      old?.sequence === now.sequence && !old.completed && !isStopped(old) ? { ...old, completed: true } : undefined,
    );
  }

  /** Returns whether any host has yet to do as it should. */
  private instructAll(): boolean {
    const { pipes, cluster } = this.fleet;
    const standing = this.records.standing();
    // A server that may have missed a change to a label or a deployment takes nothing away from a host.
    const sure = cluster?.isCurrent() ?? true;
    let outstanding = !sure;
    for (const pipe of pipes.names().flatMap((host) => pipes.named(host))) {
      const orders = this.ordersFor(pipe, standing, sure);
      if (!orders) continue;
      outstanding = true;
      void this.instruct(pipe, orders);
    }
    return outstanding;
  }

  /** Returns a host's orders, or `undefined` if it need not be spoken to. An empty list asks the host for a report. */
  private ordersFor(pipe: Pipe, standing: readonly StandingRecord[], sure: boolean): Order[] | undefined {
    const { fleet, records } = this;
    const host = pipe.peer.name;
    const heard = this.links.get(pipe)?.report;
    const counted = fleet.pipes.named(host).at(-1) === pipe;
    // The report is judged again, since the host may have got a label since then, which leaves nothing to explain.
    if (heard && counted && fleet.reportOf(host)?.unexplained) this.record(pipe, heard);
    const known = fleet.reportOf(host);
    // A deployment that has no record here stays on its host, since a ledger that was restored or lost must not empty
    // the fleet.
    const held = (heard ?? known)?.holdings.flatMap(({ name }) => records.get(name) ?? []) ?? [];
    const concerned = new Set([...standing.filter((record) => isMember(record, host, fleet)), ...held]);
    if (!heard) return concerned.size ? [] : undefined;
    const report = { ...known, ...heard };
    const orders = [...concerned].flatMap((record) => orderFor(record, host, report, fleet) ?? []);
    // Of two hosts with one name, only the newer takes part in a rollout. The other must still drop a deployment that
    // was removed.
    const allowed = orders.filter(({ action }) => (action === "take" ? counted : sure));
    return allowed.length || heard.holdings.some(({ busy }) => busy?.ping) ? allowed : undefined;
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
