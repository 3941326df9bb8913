import { Gate } from "../base/gate.ts";
import { LIMITS } from "../base/limits.ts";
import { isConnection } from "../event/body.ts";
import type { PipeEvent } from "../event/types.ts";

/**
 * The places for one pipe's calls. A site's visitors, idle connections and the calls that wait on a handler's process
 * each have their own, so that none of them can keep other calls out.
 */
export class Pools {
  private readonly gates: (Gate | undefined)[] = [];

  constructor(private readonly size: number) {}

  for(event: PipeEvent, isolated: boolean): Gate {
    const index = isConnection(event) ? 4 : Number(event.caller.kind === "visitor") + 2 * Number(isolated);
    this.gates[index] ??= index === 4 ? new Gate(LIMITS.connectionsPerPipe, 0) : new Gate(this.size, this.size);
    return this.gates[index];
  }
}
