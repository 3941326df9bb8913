import { JetStreamApiError, jetstreamManager } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/transport-node";
import { ignore } from "../base/errors.ts";
import { log } from "../telemetry/log.ts";
import { REQUEST_MS } from "./connect.ts";

const WANTED = 3;
const MiB = 1024 * 1024;

/** From nats-server's errors.json. */
const CODES = {
  tooFewNodes: [10005, 10023],
  notClustered: [10074],
  needsMaxBytes: [10113],
  noRoom: [10002, 10047, 10122],
};

/**
 * The sizes of the streams, for an account that insists on one for each: the most that a stream asks for, and its share
 * of the account's limit.
 */
const SIZES = {
  bucket: { bytes: 512 * MiB, share: 1 / 8 },
  claims: { bytes: 512 * MiB, share: 1 / 8 },
  objects: { bytes: 4096 * MiB, share: 1 / 2 },
};
const LEAST_BYTES = 4 * MiB;

export interface StreamPlan {
  readonly replicas: number;
  /** -1 is no limit. */
  readonly max_bytes: number;
}

export function hasCode(error: unknown, ...codes: number[]): boolean {
  return error instanceof JetStreamApiError && codes.includes(error.code);
}

async function sizeFor(nats: NatsConnection, kind: keyof typeof SIZES, replicas: number): Promise<number> {
  const account = await (await jetstreamManager(nats, { checkAPI: false, timeout: REQUEST_MS })).getAccountInfo();
  const { limits } = Object(account.tiers)[`R${replicas}`] ?? account;
  const { bytes, share } = SIZES[kind];
  const bounds = [bytes, (limits.max_storage * share) / replicas, limits.storage_max_stream_bytes];
  return Math.floor(Math.min(...bounds.filter((each) => each > 0)));
}

/** Makes a stream on three NATS nodes or as many as there are, and with a size if the account needs one. */
export function createStream<Made>(
  nats: NatsConnection,
  kind: keyof typeof SIZES,
  create: (plan: StreamPlan) => Promise<Made>,
  { replicas, max_bytes }: StreamPlan = { replicas: nats.info?.cluster ? WANTED : 1, max_bytes: -1 },
): Promise<Made> {
  return create({ replicas, max_bytes }).catch(async (error) => {
    const again = (change: Partial<StreamPlan>): Promise<Made> =>
      createStream(nats, kind, create, { replicas, max_bytes, ...change });
    // A single node with a leaf-node remote also has a cluster name, and so looks clustered although it is not.
    if (replicas > 1 && hasCode(error, ...CODES.notClustered)) return again({ replicas: 1 });
    if (replicas === WANTED && hasCode(error, ...CODES.tooFewNodes)) return again({ replicas: WANTED - 1 });
    if (max_bytes < 0 && hasCode(error, ...CODES.needsMaxBytes))
      return again({ max_bytes: await sizeFor(nats, kind, replicas) });
    if (max_bytes > LEAST_BYTES && hasCode(error, ...CODES.noRoom))
      return again({ max_bytes: Math.floor(max_bytes / 4) });
    throw error;
  });
}

/**
 * Raises a stream that was made on fewer nodes to three replicas, if there are enough nodes now. Returns how many
 * messages the stream has.
 */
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
