import { Gate } from "../base/gate.ts";
import { LIMITS } from "../base/limits.ts";
import { isConnection } from "../event/body.ts";
import type { PipeEvent } from "../event/types.ts";

/**
 * The places for one pipe's calls. A site's visitors, idle connections and the calls that wait on each handler process
 * have their own, so that none of them can keep other calls out.
 */
export class Pools {
  private readonly here: (Gate | undefined)[] = [];
  private processes: Map<string, (Gate | undefined)[]> | undefined;

  constructor(private readonly size: number) {}

  for(event: PipeEvent, process: string | undefined): Gate {
    const index = isConnection(event) ? 2 : Number(event.caller.kind === "visitor");
    const gates = process === undefined || index === 2 ? this.here : this.gatesOf(process);
    gates[index] ??= index === 2 ? new Gate(LIMITS.connectionsPerPipe, 0) : new Gate(this.size, this.size);
    return gates[index];
  }

  private gatesOf(process: string): (Gate | undefined)[] {
    this.processes ??= new Map();
    const known = this.processes.get(process);
    const gates = known ?? [];
    if (!known) this.processes.set(process, gates);
    return gates;
  }
}
