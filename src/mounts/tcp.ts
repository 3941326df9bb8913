import { messageOf } from "../base/errors.ts";
import { CONNECT } from "../base/names.ts";
import type { Service } from "../config/service.ts";
import { endsIn } from "../event/ends.ts";
import { emptyReply, refuse } from "../event/failure.ts";
import type { Mount, MountEvent } from "../event/mount.ts";
import type { Body, Reply } from "../event/types.ts";
import { proxyHeaderFor } from "../transport/proxy/proxy-protocol.ts";
import { Splice } from "../transport/splice.ts";
import { type DuplexSocket, StreamSocket } from "../transport/stream-socket.ts";
import { addressOf } from "./service-address.ts";

/** Joins an open connection to an event, and returns the reply's body. `early` is what the service has sent already. */
export function spliceService(socket: DuplexSocket, event: MountEvent, name: string, early?: Uint8Array): Body {
  const splice = new Splice(socket, "service", early);
  void splice.open(event.body);
  splice.follow(event, name);
  return splice.body;
}

/** `--forward NAME=tcp://HOST:PORT`. */
export function forwardTcp(name: string, service: Service): Mount {
  const address = addressOf(name, service);
  return {
    kind: "tcp",
    verbs: [CONNECT],
    async route(event): Promise<Reply> {
      const reply = emptyReply(200);
      const ends = service.proxyProtocol ? endsIn(event.headers) : undefined;
      if (ends === "unsaid")
        return refuse(
          event,
          "NotImplemented",
          `${name} needs its visitor's address, and the restpipe on ${event.origin.name} is too old to say it. Upgrade that.`,
        );
      try {
        await StreamSocket.connect(address, (socket) => {
          // The write need not be awaited, since a new socket always takes so few bytes at once.
          if (service.proxyProtocol) void socket.write(proxyHeaderFor(ends));
          reply.body = spliceService(socket, event, name);
        });
        return reply;
      } catch (error) {
        return refuse(event, "BadGateway", `The service behind ${name} cannot be reached (${messageOf(error)}).`);
      }
    },
  };
}
