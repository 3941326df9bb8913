import { join } from "node:path";
import { messageOf } from "../base/errors.ts";
import { isoTime } from "../base/time.ts";
import { BackgroundFile } from "../storage/background-file.ts";
import { type AuditEntry, BY_ITSELF } from "../telemetry/audit-entry.ts";
import { clearFault, setFault } from "../telemetry/faults.ts";
import type { AuditTrail } from "./trail.ts";

const FAULT = "audit_hook";
const PAGE = 100;
const LOOK_MS = 250;
const RETRY_MS = { first: 500, most: 30_000 };
/** The hook's place is written this often at most, so a crash repeats the entries of about this long. */
const SAVE_MS = 1000;

/** Resolves with why the hook failed, or with nothing. */
export type AuditHook = (entry: AuditEntry) => Promise<string | undefined>;

function gapOf(count: number, at: number): AuditEntry {
  const detail = `${count} entries left the trail before audit_hook had taken them`;
  return { at: isoTime(at) ?? "", by: BY_ITSELF, action: "gap", client: null, outcome: "failed", detail };
}

/** Gives a server's `audit_hook` each entry of its trail, one at a time and in order. Nothing else waits for it. */
export class HookFeeder {
  /** The `seq` of the last entry that the hook has taken. */
  private place: number | undefined;
  private saved: { place: number | undefined; at: number } = { place: undefined, at: Number.NEGATIVE_INFINITY };
  readonly file: BackgroundFile<{ readonly place: number }>;
  private stopped = false;

  /** `hook` gives that of the handler as it is now, if it has one. */
  constructor(
    dir: string,
    private readonly trail: Pick<AuditTrail, "read">,
    private readonly hook: () => AuditHook | undefined,
  ) {
    this.file = new BackgroundFile(join(dir, "restpipe.server.audit-hook.json"));
  }

  async run(): Promise<void> {
    this.place = this.file.read()?.place;
    this.saved.place = this.place;
    for (let pauseMs = RETRY_MS.first; !this.stopped; ) {
      const fault = await this.feed().catch(messageOf);
      this.save(false);
      if (fault && !this.stopped) setFault(FAULT, `audit_hook is tried again, and later entries wait for it. ${fault}`);
      else clearFault(FAULT, "audit_hook takes entries again");
      await new Promise((resolve) => setTimeout(resolve, fault ? pauseMs : LOOK_MS).unref());
      pauseMs = fault ? Math.min(2 * pauseMs, RETRY_MS.most) : RETRY_MS.first;
    }
  }

  stop(): void {
    this.stopped = true;
    this.save(true);
  }

  /** Resolves when the hook has had all that there is, or with why it has not. */
  private async feed(): Promise<string | undefined> {
    while (this.hook() && !this.stopped) {
      const { entries } = await this.trail.read({ after: this.place ?? 0, limit: PAGE });
      if (!entries.length) break;
      for (const { seq, at, by, action, client, outcome, detail } of entries) {
        // A hook that is new begins with the oldest entry that there is.
        this.place ??= seq - 1;
        const gapFault = seq > this.place + 1 && (await this.give(gapOf(seq - this.place - 1, at), seq - 1));
        const fault =
          gapFault || (await this.give({ at: isoTime(at) ?? "", by, action, client, outcome, detail }, seq));
        if (fault) return fault;
      }
    }
    return undefined;
  }

  private async give(entry: AuditEntry, seq: number): Promise<string | undefined> {
    const hook = this.stopped ? undefined : this.hook();
    const fault = hook ? await hook(entry) : "The handler has gone.";
    if (fault) return fault;
    this.place = seq;
    this.save(this.stopped);
    return undefined;
  }

  private save(now: boolean): void {
    const { place, saved } = this;
    if (place === undefined || place === saved.place || (!now && performance.now() - saved.at < SAVE_MS)) return;
    // If the disk does not take it, the hook gets these entries again after a restart.
    void this.file.write({ place });
    this.saved = { place, at: performance.now() };
  }
}
