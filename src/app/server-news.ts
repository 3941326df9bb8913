import { HookFeeder } from "../audit/hook-feeder.ts";
import type { AuditTrail } from "../audit/trail.ts";
import { SERVER } from "../base/names.ts";
import type { ScheduleStatus } from "../event/schedule-status.ts";
import type { Handlers } from "../handlers/handlers.ts";
import { type Losses, lossInWords } from "../outbox/losses.ts";
import { BY_ITSELF } from "../telemetry/audit-entry.ts";
import type { Readings } from "../telemetry/metrics.ts";

/** Puts what has gone wrong on any node in the audit trail, and feeds that to the server's `audit_hook`. */
export class ServerNews {
  private readonly feeder: HookFeeder;
  private lostOnClients = 0;

  constructor(
    dir: string,
    private readonly trail: AuditTrail,
    handlers: Handlers,
    losses: Losses,
  ) {
    this.feeder = new HookFeeder(dir, trail, () => {
      const { code } = handlers;
      return code.hooks.audit ? code.audit?.bind(code) : undefined;
    });
    losses.report = (lost) => this.hearLost(SERVER, lost).catch(() => false);
    let before: readonly ScheduleStatus[] = [];
    handlers.schedules.listeners.push(() => {
      this.hearSchedules(SERVER, before, handlers.schedules.statuses);
      before = structuredClone(handlers.schedules.statuses);
    });
  }

  start(): void {
    void this.feeder.run();
  }

  stop(): void {
    this.feeder.stop();
  }

  /** Resolves once the hook's place is on the disk. */
  saved(): Promise<void> {
    return this.feeder.file.settled();
  }

  /** Resolves once the trail has them. Throws `Refused`. */
  async hearLost(node: string, given: unknown): Promise<boolean> {
    const { id, count, detail } = lossInWords(given);
    await this.trail.record({
      ...this.origin(node),
      id: `lost ${node} ${id}`,
      action: "events-lost",
      outcome: "failed",
      detail,
    });
    if (node !== SERVER) this.lostOnClients += count;
    return true;
  }

  /** A run that a node reports again, as it does each time that it connects, is recorded once. */
  hearSchedules(node: string, before: readonly ScheduleStatus[] | undefined, now: readonly ScheduleStatus[]): void {
    for (const { method, deployment, last } of now) {
      if (!last?.cause || before?.some((each) => each.method === method && Bun.deepEquals(each.last, last))) continue;
      // The cause is left out, since an exception's message may quote anything.
      const detail = `${method}${deployment ? ` of ${deployment}` : ""}, at ${last.at}`;
      const note = {
        ...this.origin(node),
        id: `schedule ${node} ${detail}`,
        action: "schedule",
        outcome: last.outcome,
        detail,
      };
      this.trail.note(note);
    }
  }

  readings(): Readings {
    const help = "Deferred events that clients have reported as expired, or as failed for good.";
    return { client_events_lost_total: { help, value: this.lostOnClients } };
  }

  private origin(node: string): { by: string; client?: string } {
    return node === SERVER ? { by: BY_ITSELF } : { by: `client:${node}`, client: node };
  }
}
