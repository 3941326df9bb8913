import { inParallel } from "../base/wait.ts";
import { limited } from "../telemetry/log.ts";
import type { ClientRow } from "./client-list.ts";
import { duplicateWarning } from "./client-list.ts";
import type { OtherServers } from "./other-servers.ts";
import { NO_ANSWERS } from "./other-servers.ts";
import type { PipeTable } from "./pipe-table.ts";

const LOOK_MS = 1000;
/** A client that has merely replaced its pipe has let the old one go within this time. */
const SETTLE_MS = 1000;
const logDuplicate = limited("warn", "names that two hosts have");

/**
 * On a server: finds the names under which two hosts are alive. A pipe whose host has died is silent, and so does not
 * count.
 */
export class Duplicates {
  readonly flagged = new Set<string>();
  /** Since when each name has had a second pipe. */
  private readonly suspects = new Map<string, number>();
  private timer: Timer | undefined;

  constructor(
    private readonly pipes: PipeTable,
    private readonly others: OtherServers | undefined,
  ) {}

  /** A pipe with this name is about to open here, or has opened on another server. */
  arriving(name: string): void {
    this.pipes.probe(name);
    if (!this.pipes.named(name).length) return;
    this.suspects.set(name, performance.now());
    this.timer ??= setTimeout(() => void this.look(), LOOK_MS).unref();
  }

  private async look(): Promise<void> {
    await inParallel([...this.suspects], 8, ([name, since]) => this.judge(name, since));
    this.timer = this.suspects.size ? this.timer?.refresh() : undefined;
  }

  private async judge(name: string, since: number): Promise<void> {
    const { answers } = (await this.others?.gather<ClientRow[]>("pipes", name)) ?? NO_ANSWERS;
    const remote = answers.flatMap(({ value }) => value).filter(({ state }) => state === "connected");
    const own = this.pipes.named(name);
    if (!own.length || own.length + remote.length < 2) {
      for (const pipe of own) pipe.duplicated = false;
      this.flagged.delete(name);
      if (this.suspects.get(name) === since) this.suspects.delete(name);
      return;
    }
    const alive = own.filter(({ silentMs }) => silentMs < performance.now() - since - SETTLE_MS);
    if (!this.flagged.has(name) && (!alive.length || alive.length + remote.length < 2)) return this.pipes.probe(name);
    for (const pipe of own) pipe.duplicated = true;
    if (!this.flagged.has(name))
      logDuplicate(duplicateWarning(name), {
        addresses: [...own.map(({ peer }) => peer.address), ...remote.map(({ address }) => address)].join(" "),
      });
    this.flagged.add(name);
  }
}
