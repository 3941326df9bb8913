import { jetstreamManager } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/transport-node";
import { ignore, messageOf } from "../base/errors.ts";
import { log } from "../telemetry/log.ts";
import { REQUEST_MS } from "./connect.ts";

const WANTED = 3;

/** Makes a stream on three NATS nodes, or on as many as it can. */
export function withMostReplicas<Made>(
  nats: NatsConnection,
  create: (replicas: number) => Promise<Made>,
): Promise<Made> {
  if (!nats.info?.cluster) return create(1);
  return create(WANTED).catch((error) =>
    /insufficient|no suitable peers/.test(messageOf(error)) ? create(WANTED - 1) : Promise.reject(error),
  );
}

/** Gives a stream that was made on fewer nodes its three, if they are there now. Returns how many messages it has. */
export async function tendStream(nats: NatsConnection, stream: string): Promise<number> {
  const { streams } = await jetstreamManager(nats, { checkAPI: false, timeout: REQUEST_MS });
  const { config, state } = await streams.info(stream);
  // A node that does not advertise the others lists none.
  if (nats.info?.cluster && config.num_replicas < WANTED && nats.info.connect_urls?.length !== config.num_replicas)
    streams
      .update(stream, { num_replicas: WANTED })
      .then(() => log.info(`Raised the stream ${stream} to ${WANTED} replicas`), ignore);
  return state.messages;
}
