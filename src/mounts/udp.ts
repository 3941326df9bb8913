import { codeOf, messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { CONNECT } from "../base/names.ts";
import { formatService, type Service } from "../config/service.ts";
import { emptyReply, refuse } from "../event/failure.ts";
import type { Mount } from "../event/mount.ts";
import type { Reply } from "../event/types.ts";
import { widenReceiveBuffer } from "../runtime/libc.ts";
import { limited } from "../telemetry/log.ts";
import { datagrams, Flow, RECEIVE_BUFFER_BYTES } from "../transport/flow.ts";
import { addressOf } from "./service-address.ts";

const logFault = limited("warn", "failures of UDP services");
let sockets = 0;

/** `--forward NAME=udp://HOST:PORT`: each flow has a socket of its own, so the service can tell visitors apart. */
export function forwardUdp(name: string, service: Service): Mount {
  const connect = addressOf(name, service).place as { hostname: string; port: number };
  return {
    kind: "udp",
    verbs: [CONNECT],
    async route(event): Promise<Reply> {
      if (sockets >= LIMITS.udpSockets) return refuse(event, "Busy", "Too many UDP flows are open. Try again later.");
      const { lifetime } = event;
      sockets++;
      lifetime.onEnd(() => sockets--);
      try {
        let flow: Flow | undefined;
        // An error ends the flow, so that under `any:` the next datagram can go to another client.
        const error = (...given: unknown[]): void => {
          logFault(`Datagrams for ${name} do not reach ${formatService(service)}: ${codeOf(given.at(-1))}`);
          datagrams.dropped++;
          flow?.close();
        };
        const hostname = connect.hostname.includes(":") ? "::" : undefined;
        const socket = await Bun.udpSocket({
          hostname,
          connect,
          socket: { data: (_, bytes) => flow?.push(bytes), error },
        });
        widenReceiveBuffer(socket, RECEIVE_BUFFER_BYTES);
        lifetime.onEnd(() => socket.close());
        flow = new Flow(lifetime, (bytes) => socket.send(bytes));
        void flow.deliver(event.body);
        return { ...emptyReply(200), body: flow.body };
      } catch (error) {
        return refuse(event, "BadGateway", `The service behind ${name} cannot be reached (${messageOf(error)}).`);
      }
    },
  };
}
