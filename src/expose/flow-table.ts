import { LIMITS } from "../base/limits.ts";

export interface TabledFlow {
  usedAt: number;
  /** Ends the flow, and must also take it out of the table. */
  end(): void;
}

/** How long a flow must have been idle to give up its place: one with a single datagram, and one with more. */
const SPARE_MS = { single: 1000, lasting: 30_000 };

/**
 * Decides which UDP flows a node keeps. Each DNS query is a new flow, and so is each forged address of a flood, so the
 * flows that have sent only once are the first to make room.
 */
export class FlowTable {
  /** The flows that have sent one datagram, in order of arrival. */
  private readonly single = new Set<TabledFlow>();
  /** The flows that have sent more, in order of last use to within a second. */
  private readonly lasting = new Map<TabledFlow, number>();
  private allowance = LIMITS.newFlowsPerSecond / 4;
  private allowedAt = 0;

  makeRoom(now = performance.now()): boolean {
    const rate = LIMITS.newFlowsPerSecond;
    this.allowance = Math.min(rate / 4, this.allowance + ((now - this.allowedAt) * rate) / 1000);
    this.allowedAt = now;
    if (this.allowance < 1) return false;
    if (this.single.size + this.lasting.size >= LIMITS.udpFlows) {
      const [single] = this.single;
      const [lasting] = this.lasting.keys();
      const spare =
        single && now - single.usedAt > SPARE_MS.single
          ? single
          : lasting && now - lasting.usedAt > SPARE_MS.lasting && lasting;
      if (!spare) return false;
      spare.end();
    }
    this.allowance--;
    return true;
  }

  add(flow: TabledFlow): void {
    this.single.add(flow);
  }

  /** Notes that a flow's visitor has sent again, which makes the flow a lasting one. */
  keep(flow: TabledFlow): void {
    if (flow.usedAt - (this.lasting.get(flow) ?? Number.NEGATIVE_INFINITY) < 1000) return;
    this.delete(flow);
    this.lasting.set(flow, flow.usedAt);
  }

  delete(flow: TabledFlow): void {
    this.single.delete(flow);
    this.lasting.delete(flow);
  }
}
