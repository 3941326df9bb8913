import { ignore, messageOf } from "../../base/errors.ts";
import { pause } from "../../base/slices.ts";
import { Wakeup } from "../../base/wait.ts";
import { askControl } from "../../event/create.ts";
import type { Pipe } from "../../pipe/pipe.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import type { Order } from "../messages.ts";
import { DEPLOY_LEVEL, MESSAGE_BYTES, readReport } from "../messages.ts";
import type { Fleet } from "./fleet.ts";
import type { Library } from "./library.ts";
import type { DeploymentRecord, DeploymentRecords, StandingRecord } from "./records.ts";
import { advance, isStopped, orderFor } from "./rollout.ts";
import { isComplete, statusOfDeployment } from "./status.ts";

const TOO_OLD =
  "The restpipe on this host is too old for deployments. Upgrade it to 1.1.0 or later, and give it --trust.";
/** Between passes, so that the reports of a batch are written together. */
const PAUSE_MS = 10;
/** While something is under way, and before a host is given the same orders again. */
const AGAIN_MS = 1000;
const FAULT = "rollouts";
const STOPPED = "stopped rollouts";

/** What a server knows of the host at the end of one pipe. */
interface HostLink {
  /** Of its latest report, or nothing before the first. */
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
    private readonly library: Library,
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
    const [link, serial] = [this.linkOf(pipe), Number(Object(given).serial) || 0];
    const { name } = pipe.peer;
    if (serial >= (link.serial ?? 0) && this.fleet.pipes.named(name).at(-1) === pipe) {
      link.serial = serial;
      this.fleet.reports.set(name, readReport(given));
    }
    this.wake();
    return this.next.promise;
  }

  /** One of the host's pipes has opened or closed, so another may now be its newest, and must report anew. */
  forget(host: string): void {
    for (const pipe of this.fleet.pipes.named(host)) this.links.delete(pipe);
    this.wake();
  }

  async run(): Promise<void> {
    while (this.running) {
      const { resolve } = this.next;
      this.next = Promise.withResolvers();
      this.woken = false;
      let [underWay, spentMs] = [true, 0];
      try {
        await this.fleet.reports.flush();
        await this.fleet.lookFor(
          new Set(this.records.standing().flatMap(({ trying }) => trying.map(([host]) => host))),
        );
        for (const record of this.records.standing()) await this.pace(record).then(pause);
        clearFault(FAULT, "Rollouts go on");
        const stopped = this.records.standing().flatMap((record) => (isStopped(record, this.fleet) ? record.name : []));
        if (stopped.length)
          setFault(
            STOPPED,
            `The rollout of ${stopped.join(", ")} has stopped. \`restpipe deployments ${stopped[0]}\` says why.`,
          );
        else clearFault(STOPPED);
        underWay = this.records.standing().some(({ trying }) => trying.length);
      } catch (error) {
        setFault(FAULT, `Rollouts wait, and hosts keep what they have. ${messageOf(error)}`);
      }
      resolve();
      if (this.running) {
        const started = performance.now();
        underWay = this.instructAll() || underWay;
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

  private async pace(record: StandingRecord): Promise<void> {
    const { fleet, library, records } = this;
    const { name } = record;
    const step = (now: DeploymentRecord | undefined): StandingRecord | undefined => {
      if (!now?.newest) return undefined;
      const here = fleet.pipes.names().filter((host) => {
        const pipe = fleet.pipes.named(host).at(-1);
        return pipe && this.links.get(pipe)?.serial !== undefined && fleet.matches(host, now.to);
      });
      return advance(now as StandingRecord, new Set(here.sort()), fleet, (content) => library.whole.has(content));
    };
    if (step(record)) await records.change(name, step);
    const now = records.standing().find((each) => each.name === name);
    if (!now) return;
    const stopped = isStopped(now, fleet);
    if (stopped || now.completed || now.trying.length) return;
    const { names, unanswered } = await fleet.connected();
    if (unanswered.length || !isComplete(statusOfDeployment(now, fleet, names))) return;
    await records.change(name, (old) =>
      old?.sequence === now.sequence && !old.completed ? { ...old, completed: true } : undefined,
    );
  }

  /** Returns whether any host has yet to do as it should. */
  private instructAll(): boolean {
    const { fleet, records } = this;
    const standing = records.standing();
    // A server that may have missed a label or a deployment takes nothing away.
    const sure = fleet.cluster?.isCurrent() ?? true;
    let outstanding = !sure;
    for (const host of fleet.pipes.names()) {
      const pipe = fleet.pipes.named(host).at(-1) as Pipe;
      const report = this.links.get(pipe)?.serial === undefined ? undefined : fleet.reportOf(host);
      const wanted = standing.filter(({ to }) => fleet.matches(host, to));
      // One with no record here stays: a ledger that was restored or lost must not empty the fleet.
      const held = (report ?? fleet.reportOf(host))?.holdings.flatMap(({ name }) => records.get(name) ?? []) ?? [];
      const concerned = new Set([...wanted, ...held]);
      const orders = [...concerned]
        .flatMap(
          (record) => (report && orderFor(record, host, report, wanted.includes(record as StandingRecord))) ?? [],
        )
        .filter(({ action }) => sure || action === "take");
      if (report ? !orders.length : !concerned.size) continue;
      outstanding = true;
      void this.instruct(pipe, orders);
    }
    return outstanding;
  }

  private async instruct(pipe: Pipe, orders: readonly Order[]): Promise<void> {
    const [link, text] = [this.linkOf(pipe), JSON.stringify(orders)];
    if (pipe.peerLevel < DEPLOY_LEVEL) return this.heard(pipe, { unable: TOO_OLD });
    if (link.asking || (text === link.last?.orders && performance.now() - link.last.at < AGAIN_MS)) return;
    link.asking = true;
    link.last = { orders: text, at: performance.now() };
    const report = await askControl((event) => pipe.call(event), "deploy", orders, 30_000, MESSAGE_BYTES).catch(ignore);
    link.asking = false;
    if (report) await this.heard(pipe, report);
  }
}
