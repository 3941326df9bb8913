import { spawn } from "node:child_process";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { notify } from "../app/notify.ts";
import { causeOf, ignore } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { within } from "../base/wait.ts";
import type { Environment } from "../config/table.ts";
import { LINES_FD, WATCHED_VARIABLE } from "../deploy/upgrade/watch-link.ts";

const LOOK_MS = 250;
const PROBE_MS = 1000;
/** The longest pause between a client's attempts to connect, and a little more. */
const REDIAL_MS = 10_000;
/** A binary that has been accepted may hold its thread for this long, as it may under the unit's watchdog. */
const HELD_MS = 120_000;
/** Connections that a binary on trial may lose while the watcher can reach the server. */
const MOST_LOSSES = 5;
const SIGNALS = ["SIGTERM", "SIGINT", "SIGHUP"] as const;

/** `stopped` is by a signal to the watcher. `again` is at its own wish. */
export type WatchOutcome = { readonly stopped: number } | { readonly again: true } | { readonly failed: string };

export interface WatchPlan {
  readonly path: string;
  readonly args: readonly string[];
  readonly env: Environment;
  /** A binary that has been accepted before has no trial. */
  readonly trial: { readonly settle: number } | undefined;
  /** What the watcher stands for in a cause, such as its version. */
  readonly rival: string;
  /** How long one attempt to connect may take. */
  readonly silenceMs: number;
  /** How many addresses the client has, if this restpipe can reach the server at one of them now. Otherwise 0. */
  probe(): Promise<number>;
}

/** Runs another restpipe as its child, passes signals on to it, and ends it if it hangs, or on trial cannot stay connected. */
export class Watcher {
  private onTrial: boolean;
  private connected = false;
  /** Looks since it was last heard. They are counted, so that a host that was suspended blames nobody. */
  private silentLooks = 0;
  /** For how long it has been in its present state while the server could be reached. */
  private stateMs = 0;
  private losses = 0;
  private justLost = false;
  private outcome: WatchOutcome | undefined;
  private signalled = false;
  private gone = false;

  constructor(private readonly plan: WatchPlan) {
    this.onTrial = !!plan.trial;
  }

  async run(): Promise<WatchOutcome> {
    const { path, args, env } = this.plan;
    const own = {
      ...env,
      [WATCHED_VARIABLE]: "1",
      NOTIFY_SOCKET: undefined,
      WATCHDOG_USEC: undefined,
      WATCHDOG_PID: undefined,
    };
    const child = spawn(path, args, {
      argv0: "restpipe",
      env: own,
      detached: true,
      stdio: ["ignore", "inherit", "inherit", "pipe", "pipe"],
    });
    const end = (cause: string): void => {
      this.outcome = { failed: cause };
      child.kill("SIGKILL");
    };
    const restore = this.passSignals((signal) => child.kill(signal));
    const lines =
      child.stdio[LINES_FD] && createInterface({ input: (child.stdio[LINES_FD] as Readable).on("error", ignore) });
    const read = new Promise((resolve) =>
      lines
        ?.on("line", (line) => this.hear(line))
        .on("close", resolve)
        .on("error", resolve),
    );
    const timer = setInterval(() => this.look(end), LOOK_MS);
    void this.probeWhileAway(end);
    const [code, signal] = await new Promise<[number | null, string | null]>((resolve) => {
      child
        .on("exit", (...how) => resolve(how))
        .on("error", (error) => {
          this.outcome = { failed: `It cannot run here: ${causeOf(error)}.` };
          resolve([1, null]);
        });
    });
    this.gone = true;
    clearInterval(timer);
    await within(PROBE_MS, read, "").catch(ignore);
    // That also ends whatever is left of its process group.
    for (const stream of child.stdio) stream?.destroy();
    restore();
    if (this.signalled) return { stopped: code ?? 1 };
    return this.outcome ?? { failed: signal ? `It was ended by ${signal}.` : `It exited with code ${code}.` };
  }

  /** Returns what gives the signals back. */
  private passSignals(pass: (signal: NodeJS.Signals) => void): () => void {
    const undo = SIGNALS.map((signal) => {
      const listeners = process.listeners(signal);
      const listener = (): void => {
        if (signal !== "SIGHUP" && !this.signalled) notify("STOPPING=1");
        this.signalled ||= signal !== "SIGHUP";
        pass(signal);
      };
      process.on(signal, listener);
      for (const each of listeners) process.off(signal, each);
      return (): void => {
        for (const each of listeners) process.on(signal, each);
        process.off(signal, listener);
      };
    });
    return () => undo.map((each) => each());
  }

  private hear(line: string): void {
    let news: Partial<{ connected: boolean; accepted: true; failed: string; again: true }>;
    try {
      news = Object(JSON.parse(line));
    } catch {
      return;
    }
    this.silentLooks = 0;
    if (news.accepted) this.onTrial = false;
    if (news.again) this.outcome ??= { again: true };
    if (news.failed) this.outcome = { failed: String(news.failed) };
    if (news.connected === undefined || news.connected === this.connected) return;
    this.connected = news.connected;
    this.justLost ||= !news.connected;
    this.stateMs = 0;
  }

  private look(end: (cause: string) => void): void {
    const { silenceMs, trial } = this.plan;
    const patience = this.onTrial ? REDIAL_MS + 2 * silenceMs : HELD_MS;
    const proving = this.onTrial && this.connected;
    if (proving) this.stateMs += LOOK_MS;
    if (++this.silentLooks * LOOK_MS > patience)
      end(`It hung: it gave no sign of life for ${Math.round(patience / 1000)} s.`);
    else if (proving && this.stateMs > ((trial?.settle ?? 0) + LIMITS.loadSeconds) * 1000 + patience)
      end("It connected, and never finished its trial.");
  }

  /** A server that is down, or a network that is, says nothing of the binary. */
  private async probeWhileAway(end: (cause: string) => void): Promise<void> {
    for (await Bun.sleep(PROBE_MS); this.onTrial && !this.gone; await Bun.sleep(PROBE_MS)) {
      if ((this.connected && !this.justLost) || this.signalled || this.outcome) continue;
      const lost = this.justLost;
      const addresses = await this.plan.probe();
      if (!this.onTrial || this.gone) return;
      this.justLost = false;
      this.losses = addresses ? this.losses + Number(lost) : 0;
      if (this.losses >= MOST_LOSSES)
        return end(`It lost its connection ${MOST_LOSSES} times, while ${this.plan.rival} could reach the server.`);
      if (this.connected) continue;
      this.stateMs = addresses ? this.stateMs + PROBE_MS : 0;
      if (this.stateMs > REDIAL_MS + (addresses + 1) * this.plan.silenceMs)
        return end(`It did not connect for ${this.stateMs / 1000} s, while ${this.plan.rival} could.`);
    }
  }
}
