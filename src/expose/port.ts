import { formatHostPort } from "../base/address.ts";
import { messageOf } from "../base/errors.ts";
import { CONNECT } from "../base/names.ts";
import { anyOf } from "../base/networks.ts";
import { type Exposure, NAME_MARK } from "../config/exposure.ts";
import { discard } from "../event/body.ts";
import { DIRECT, FRONT, VISITOR, VISITOR_WAIT_MS } from "../event/callers.ts";
import { createEvent } from "../event/create.ts";
import { endsHeader } from "../event/ends.ts";
import { CODE } from "../event/failure.ts";
import { Lifetime } from "../event/lifetime.ts";
import { limited } from "../telemetry/log.ts";
import { Splice } from "../transport/splice.ts";
import { StreamSocket } from "../transport/stream-socket.ts";
import { narrowestFirst } from "./hosts.ts";
import { type ExposedListener, type ExposingNode, evenOut, reportFailure } from "./listener.ts";
import { PortVisitor } from "./port-visitor.ts";
import { LEFT } from "./preface.ts";
import { noteStranger } from "./visitors.ts";

const logRefusal = limited("warn", "refused connections to ports");

/** `--expose tcp://…`, or the `tls://` ports on one address: each connection is one event. */
export class Port implements ExposedListener {
  pending = 0;
  private exposures: readonly Exposure[] = [];
  private readonly listener: { stop(closeActive: boolean): void };

  constructor(
    exposures: readonly Exposure[],
    private readonly node: ExposingNode,
  ) {
    this.use(exposures);
    this.listener = StreamSocket.listen(
      this.first.listen,
      (socket, ends) => void this.accept(socket, new PortVisitor(socket, ends)),
    );
  }

  use(exposures: readonly Exposure[]): void {
    this.exposures = narrowestFirst(exposures);
  }

  close(): void {
    this.listener.stop(false);
  }

  private get first(): Exposure {
    return this.exposures[0] as Exposure;
  }

  private async accept(socket: StreamSocket, visitor: PortVisitor): Promise<void> {
    const { first, exposures } = this;
    const place = formatHostPort(first.listen);
    try {
      if (await visitor.admit(first)) {
        const { exposure, target } =
          first.port === "tls" ? await visitor.choose(exposures) : { exposure: first, target: first.target };
        if (!exposure.allow || anyOf(exposure.allow)(visitor.address))
          return void this.carry(socket, visitor, exposure, target);
        noteStranger(visitor.address, place);
      }
    } catch (error) {
      if (messageOf(error) !== LEFT)
        logRefusal(`Refused a connection to ${place}: ${messageOf(error)}`, { address: visitor.address });
    }
    visitor.leave();
    socket.reset();
  }

  private async carry(socket: StreamSocket, visitor: PortVisitor, exposure: Exposure, target: string): Promise<void> {
    const lifetime = new Lifetime(this.node.timeoutMs);
    const splice = new Splice(socket, "visitor", visitor.early);
    // Where the visitor types the client's name, it is treated like the visitor of a site.
    const byName = exposure.target.includes(NAME_MARK);
    const event = createEvent({
      verb: CONNECT,
      path: exposure.noun,
      headers: endsHeader(visitor.ends),
      caller: byName ? VISITOR : FRONT,
      target,
      plan: byName ? { byName, waitMs: VISITOR_WAIT_MS } : DIRECT,
      body: splice.body,
      lifetime,
    });
    this.pending++;
    lifetime.onEnd(() => {
      this.pending--;
      visitor.leave();
    });
    splice.follow(event, byName ? `/client/${target}/${exposure.noun}` : exposure.to, visitor.address);
    const reply = await this.node.route(event);
    lifetime.replied();
    if (reply.code === CODE.ok) return splice.open(reply.body);
    reportFailure(exposure, event, reply);
    discard(reply.body);
    await evenOut(event, lifetime.startedAt);
    splice.closed("it was refused");
  }
}
