import { type Endpoint, formatEndpoint } from "../base/address.ts";
import { parseNetwork } from "../base/networks.ts";
import type { Settings } from "../config/table.ts";
import type { IdentityFiles } from "../identity/identity-files.ts";
import { type AcceptOptions, acceptPipe } from "../pipe/accept.ts";
import { log } from "../telemetry/log.ts";
import type { Listener } from "../transport/transport.ts";
import { listen } from "../transport/transports.ts";
import { ALPN } from "../wire/codec.ts";

/** Listens where clients connect, with the certificates as they are at each moment. Throws `UserError`. */
export async function listenForPipes(
  { listen: plain, listenWs, proxyProtocol = [], dir }: Settings,
  files: IdentityFiles,
  accepting: AcceptOptions,
): Promise<Pick<Listener, "address" | "stop">> {
  const open = async (address: Endpoint): Promise<Listener> => {
    const listener = await listen({
      address,
      credentials: files.identity.credentials,
      alpn: [ALPN.pipe, ALPN.join],
      balancers: proxyProtocol.flatMap((text) => parseNetwork(text) ?? []),
      handshakes: accepting.handshakes,
      secured: (connection) => acceptPipe(connection, accepting),
      refused: accepting.refused,
    });
    files.listeners.unshift(({ credentials }, changed) => changed && listener.replaceCredentials(credentials));
    log.info(`Listening for clients on ${formatEndpoint(listener.address)}`, { dir });
    return listener;
  };
  const first = await open(plain);
  const second = listenWs && (await open({ ...listenWs, scheme: "ws" }));
  return {
    address: first.address,
    stop(): void {
      first.stop();
      second?.stop();
    },
  };
}
