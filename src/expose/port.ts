import { CONNECT } from "../base/names.ts";
import type { Exposure } from "../config/exposure.ts";
import { discard } from "../event/body.ts";
import { FRONT } from "../event/callers.ts";
import { createEvent } from "../event/create.ts";
import { CODE } from "../event/failure.ts";
import { Lifetime } from "../event/lifetime.ts";
import { Splice } from "../transport/splice.ts";
import { StreamSocket } from "../transport/stream-socket.ts";
import { type ExposedListener, type ExposingNode, reportFailure } from "./listener.ts";
import { admitToPort } from "./port-visitor.ts";

/** `--expose tcp://…`: each connection to it is one event. */
export class Port implements ExposedListener {
  pending = 0;
  private readonly listener: { stop(closeActive: boolean): void };

  constructor(
    private exposure: Exposure,
    private readonly node: ExposingNode,
  ) {
    this.listener = StreamSocket.listen(exposure.listen, (socket, address) => void this.accept(socket, address));
  }

  use([exposure = this.exposure]: readonly Exposure[]): void {
    this.exposure = exposure;
  }

  close(): void {
    this.listener.stop(false);
  }

  private async accept(socket: StreamSocket, peer: string): Promise<void> {
    const { exposure } = this;
    const admitted = await admitToPort(socket, peer, exposure);
    if (!admitted) return;
    const { address, early, leave } = admitted;
    const lifetime = new Lifetime(this.node.timeoutMs);
    const splice = new Splice(socket, "visitor", early);
    const event = createEvent({
      verb: CONNECT,
      path: exposure.noun,
      caller: FRONT,
      target: exposure.target,
      body: splice.body,
      lifetime,
    });
    this.pending++;
    lifetime.onEnd(() => {
      this.pending--;
      leave();
    });
    splice.follow(event, exposure.to, address);
    const reply = await this.node.route(event);
    lifetime.replied();
    if (reply.code === CODE.ok) return splice.open(reply.body);
    reportFailure(exposure, event, reply);
    discard(reply.body);
    splice.closed("it was refused");
  }
}
