import { canonicalIp, formatHostPort } from "../base/address.ts";
import { ignore } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { CONNECT } from "../base/names.ts";
import { anyOf, type Network } from "../base/networks.ts";
import type { Exposure } from "../config/exposure.ts";
import { DATAGRAMS, discard } from "../event/body.ts";
import { FRONT, VISITOR_WAIT_MS } from "../event/callers.ts";
import { createEvent } from "../event/create.ts";
import { CODE } from "../event/failure.ts";
import { Lifetime } from "../event/lifetime.ts";
import { ignoreIcmpErrors, widenReceiveBuffer } from "../runtime/libc.ts";
import { log } from "../telemetry/log.ts";
import { datagrams, Flow, RECEIVE_BUFFER_BYTES } from "../transport/flow.ts";
import { FlowTable, type TabledFlow } from "./flow-table.ts";
import { type ExposedListener, type ExposingNode, reportFailure } from "./listener.ts";
import { noteStranger } from "./visitors.ts";

const SWEEP_MS = 500;
const table = new FlowTable();

interface VisitorFlow extends TabledFlow {
  readonly flow: Flow;
}

/** `--expose udp://…`: each address that sends to it is one flow, and one event. */
export class UdpPort implements ExposedListener {
  /** A drain does not wait for flows. */
  readonly pending = 0;
  private readonly flows = new Map<string, VisitorFlow>();
  private socket: Bun.udp.Socket<"buffer"> | undefined;
  private allows: Network;
  private sweeper: Timer | undefined;

  private constructor(
    private exposure: Exposure,
    private readonly node: ExposingNode,
  ) {
    this.allows = anyOf(exposure.allow);
  }

  static async open(exposure: Exposure, node: ExposingNode): Promise<UdpPort> {
    const self = new UdpPort(exposure, node);
    self.socket = await Bun.udpSocket({
      hostname: exposure.listen.host || "::",
      port: exposure.listen.port,
      socket: { data: (_, bytes, port, address) => self.receive(bytes, address, port), error: ignore },
    });
    widenReceiveBuffer(self.socket, RECEIVE_BUFFER_BYTES);
    ignoreIcmpErrors(self.socket);
    self.sweeper = setInterval(() => self.expire(self.exposure.timeout ?? LIMITS.flowIdleSeconds), SWEEP_MS).unref();
    return self;
  }

  /**
   * Ends all flows if the exposure has changed. A flow that goes on sending would otherwise keep the old destination,
   * and the old `allow`, for ever.
   */
  use([exposure = this.exposure]: readonly Exposure[]): void {
    if (!Bun.deepEquals(exposure, this.exposure)) this.expire(-1);
    this.exposure = exposure;
    this.allows = anyOf(exposure.allow);
  }

  close(): void {
    clearInterval(this.sweeper);
    this.expire(-1);
    this.socket?.close();
  }

  private expire(seconds: number): void {
    const limit = performance.now() - seconds * 1000;
    for (const { usedAt, end } of this.flows.values()) if (usedAt < limit) end();
  }

  private receive(bytes: Uint8Array, address: string, port: number): void {
    const known = this.flows.get(`${address} ${port}`) ?? this.begin(address, port);
    if (!known) {
      datagrams.read++;
      datagrams.dropped++;
      return;
    }
    known.usedAt = performance.now();
    if (known.flow.counts.read) table.keep(known);
    known.flow.push(bytes);
  }

  private begin(peer: string, port: number): VisitorFlow | undefined {
    const { exposure, socket } = this;
    const key = `${peer} ${port}`;
    const address = canonicalIp(peer) ?? peer;
    if (exposure.allow && !this.allows(address)) return void noteStranger(address, formatHostPort(exposure.listen));
    if (!table.makeRoom()) return undefined;
    const lifetime = new Lifetime(this.node.timeoutMs);
    const flow = new Flow(lifetime, (bytes) => {
      known.usedAt = performance.now();
      return !!socket?.send(bytes, port, peer);
    });
    const known: VisitorFlow = { flow, usedAt: 0, end: () => lifetime.end("cancelled") };
    this.flows.set(key, known);
    table.add(known);
    lifetime.onEnd(() => {
      this.flows.delete(key);
      table.delete(known);
    });
    // The call is made after the first datagram has been queued, since it may fail at once.
    queueMicrotask(() => void this.carry(flow, lifetime, address).finally(known.end));
    return known;
  }

  private async carry(flow: Flow, lifetime: Lifetime, address: string): Promise<void> {
    const { exposure } = this;
    const { noun: path, target, to } = exposure;
    const call = { verb: CONNECT, upgrade: DATAGRAMS, path, target, plan: { waitMs: VISITOR_WAIT_MS } };
    const event = createEvent({ ...call, caller: FRONT, body: flow.body, lifetime });
    const reply = await this.node.route(event);
    lifetime.replied();
    if (reply.code !== CODE.ok) {
      reportFailure(exposure, event, reply);
      return discard(reply.body);
    }
    await flow.deliver(reply.body);
    log.access("flow", {
      id: event.id,
      address,
      to,
      ...flow.counts,
      ms: Math.round(performance.now() - lifetime.startedAt),
    });
  }
}
