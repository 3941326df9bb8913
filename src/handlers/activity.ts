import { ignore } from "../base/errors.ts";
import { log, renderLine } from "../telemetry/log.ts";

const SLOTS = 1024;
/** Cells of the record: a count that rises while the loop turns, the method that is running, then calls by method. */
const PULSE = 0;
const RUNNING = 1;
const FIRST = 2;
const PULSE_MS = 1000;
const STALL_MS = 2000;
/** With the default heartbeats, a peer may drop the pipe from here on. */
const HELD_SECONDS = 5;
const ADVICE = "With --isolate, a handler cannot hold up the node";

/** Whoever holds the thread, in words. It is also run in another thread, so it may use nothing from outside. */
function culprits(cells: Int32Array, names: readonly string[], running: number, finished: readonly number[]): string {
  if (running) return `by ${names[running]}`;
  const busy = names.filter((name, slot) => name && (cells[slot] || finished.includes(slot)));
  return busy.length ? `while ${busy.slice(0, 10).join(", ")} ran` : "with no method running";
}

/** A method that never returns cannot be reported by its own thread. */
const WATCHER = `let state, pulse, still = 0;
onmessage = ({ data }) => { state = data; };
setInterval(() => {
  if (!state) return;
  const { cells, names, lines } = state;
  still = cells[${PULSE}] === pulse ? still + 1 : 0;
  pulse = cells[${PULSE}];
  const who = (${culprits})(cells, names, cells[${RUNNING}], []);
  const line = lines[still];
  if (line) require("node:fs").writeSync(2, line.replace("WHEN", new Date().toISOString()).replace("WHO", () => who));
}, ${PULSE_MS});`;

/** Which of the user's methods has the process's one thread, so that a stall can be put down to it. */
class Activity {
  private readonly cells = new Int32Array(new SharedArrayBuffer(4 * SLOTS));
  private readonly names: string[] = Array(FIRST).fill("");
  /** Since the last pulse: the async methods that have finished, and the last one that was itself slow to return. */
  private readonly finished = new Set<number>();
  private slow = 0;
  private enteredAt = 0;
  private tellWatcher = ignore;

  slotOf(name: string): number {
    if (!this.names.includes(name) && this.names.length < SLOTS) this.names.push(name);
    this.tellWatcher();
    return this.names.includes(name) ? this.names.indexOf(name) : SLOTS - 1;
  }

  /** Returns what `leave` needs. */
  enter(slot: number): number {
    const outer = this.cells[RUNNING] as number;
    this.cells[RUNNING] = slot;
    this.enteredAt = performance.now();
    return outer;
  }

  leave(outer: number): void {
    if (performance.now() - this.enteredAt > STALL_MS / 2) this.slow = this.cells[RUNNING] as number;
    this.cells[RUNNING] = outer;
  }

  /** After its first `await`, a method runs where it cannot be seen, and is only a suspect. */
  awaiting<Result>(slot: number, work: Promise<Result>): Promise<Result> {
    const since = performance.now();
    (this.cells[slot] as number)++;
    return work.finally(() => {
      (this.cells[slot] as number)--;
      if (performance.now() - since > STALL_MS / 2) this.finished.add(slot);
    });
  }

  /** Logs each stall when it is over. */
  watch(isolated: boolean): void {
    let last = performance.now();
    setInterval(() => {
      const late = performance.now() - last - PULSE_MS;
      last = performance.now();
      (this.cells[PULSE] as number)++;
      const who = late > STALL_MS && culprits(this.cells, this.names, this.slow, [...this.finished]);
      const rest = isolated ? "no other method ran meanwhile" : `no call moved meanwhile. ${ADVICE}`;
      if (who) log.warn(`The thread was held for ${Math.round(late / 1000)} s or more ${who}, and ${rest}`);
      this.finished.clear();
      this.slow = 0;
    }, PULSE_MS).unref();
  }

  /** Has another thread log a stall while it lasts, and once more when systemd's watchdog is about to strike. */
  watchFromOutside(killedAfterMs: number | undefined): void {
    const watcher = new Worker(URL.createObjectURL(new Blob([WATCHER])), { smol: true, ref: false });
    const lineAt = (seconds: number, more: string): object => ({
      [seconds]: renderLine("error", `The thread has been held for ${seconds} s WHO. ${more}`),
    });
    const lines = {
      ...lineAt(HELD_SECONDS, ADVICE),
      ...(killedAfterMs && lineAt(Math.max(1, Math.floor(killedAfterMs / 2000)), "The watchdog will end the process")),
    };
    this.tellWatcher = (): void => watcher.postMessage({ cells: this.cells, names: this.names, lines });
    this.tellWatcher();
  }
}

export const activity = new Activity();
