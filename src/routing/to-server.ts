import { selectorOf } from "../access/selection.ts";
import { ignore } from "../base/errors.ts";
import { ANY_OF, looksLikeSelector } from "../base/selector.ts";
import { askControl } from "../event/create.ts";
import { refuse } from "../event/failure.ts";
import { readScheduleStatuses, type ScheduleStatus } from "../event/schedule-status.ts";
import type { Intent, PipeEvent, Reply, Route } from "../event/types.ts";
import type { Pipe } from "../pipe/pipe.ts";
import { boundedFaults, faults } from "../telemetry/faults.ts";
import { ANY, type PipeTable, type Search } from "./pipe-table.ts";

/**
 * Sends an event, unless the server is too old to understand it. Such a server would send a rollout to all clients at
 * once, and take `web*,env=prod` for a glob that matches nobody.
 */
function send(pipe: Pipe, event: PipeEvent): Promise<Reply> {
  const { target, plan } = event;
  const unknown = pipe.peerLevel
    ? pipe.peerLevel < 3 && target.includes("|")
    : plan.rollout || /[=|]|^any:/.test(target);
  if (!unknown || !target.includes("*")) return pipe.call(event);
  const message = `The restpipe on the server is too old for selectors and rollouts${pipe.peerLevel ? " of this kind" : ""}. Upgrade it.`;
  return Promise.resolve(refuse(event, "NotImplemented", message));
}

/** On a client: every call goes to the server, which alone knows the other clients. */
export class ToServer {
  private readonly search: Search = {
    absent: "There is no pipe to the server",
    keys: () => [ANY],
    find: async () => {
      const pipe = this.pipes.newest();
      return pipe && ((event) => send(pipe, event));
    },
  };

  constructor(
    private readonly pipes: PipeTable,
    private readonly timeoutMs: number,
  ) {}

  readonly route: Route = (event) => {
    const pipe = this.pipes.newest();
    return pipe ? send(pipe, event) : this.pipes.deliver(event, this.search);
  };

  /** Asks the server a control question. Returns `undefined` while there is no server that could answer it. */
  ask<Answer>(path: string, argument: unknown): Promise<Answer> | undefined {
    const pipe = this.pipes.newest();
    return pipe?.protocol === 2 ? askControl<Answer>((event) => pipe.call(event), path, argument) : undefined;
  }

  /**
   * Tells the server the digest of this client's offers after a reload. A pipe that opens later gives it in its hello.
   */
  async announce(digest: string): Promise<void> {
    if (this.pipes.newest()?.peerLevel) await this.ask("offered", digest)?.catch(ignore);
  }

  /** Tells the server what is wrong here, since nobody may be able to look. */
  reportFaults(): void {
    if ((this.pipes.newest()?.peerLevel ?? 0) >= 2) this.ask("faults", boundedFaults(faults()))?.catch(ignore);
  }

  /** Tells the server how the schedules stand, for `describe`. An older one does not know the question. */
  reportSchedules(statuses: readonly ScheduleStatus[]): void {
    if ((this.pipes.newest()?.peerLevel ?? 0) >= 4)
      this.ask("schedules", readScheduleStatuses(statuses))?.catch(ignore);
  }

  /** Resolves with whether the server has recorded that these deferred events are lost. An older one cannot. */
  async reportLost(lost: object): Promise<boolean> {
    if ((this.pipes.newest()?.peerLevel ?? 0) < 4) return false;
    return (await this.ask<boolean>("lost", lost)?.catch(ignore)) ?? false;
  }

  async targetsOf({ verb, path, target }: Intent): Promise<string[]> {
    if (!looksLikeSelector(target)) return [target];
    if (!target.startsWith(ANY_OF)) return askControl(this.route, "targets", { verb, path, target }, this.timeoutMs);
    selectorOf(target.slice(ANY_OF.length));
    return [target];
  }

  async choose({ verb, path, target }: Intent): Promise<string | undefined> {
    // A server that knows no `any:` refuses the event as it stands.
    if (this.pipes.newest()?.peerLevel === 0) return target;
    return (await this.ask<string | null>("choose", { verb, path, target })?.catch(ignore)) ?? undefined;
  }

  async isDue({ verb, path, target }: Intent): Promise<boolean> {
    const asked = target ? this.ask<boolean>("due", { verb, path, target }) : undefined;
    return asked?.catch(() => false) ?? this.pipes.newest() !== undefined;
  }
}
