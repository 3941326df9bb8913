import { jetstream } from "@nats-io/jetstream";
import { type ObjectStore, Objm } from "@nats-io/obj";
import { type NatsConnection, TimeoutError } from "@nats-io/transport-node";
import { ignore } from "../base/errors.ts";
import { unlessAborted, within } from "../base/wait.ts";
import { REQUEST_MS } from "./connect.ts";
import type { NatsLink } from "./nats-link.ts";
import { createStream, tendStream } from "./replicas.ts";

/** The time allowed for an object of a few megabytes to be put. */
const TRANSFER_MS = 60_000;
/**
 * How long each try at reading may go without progress. What is read comes from a consumer, and if that is lost with its
 * NATS node, the library goes on waiting for it. So a read is begun again, with more patience in case the link is slow.
 */
const PATIENCE_MS = [REQUEST_MS + 1000, 3 * REQUEST_MS, 10 * REQUEST_MS];

class Stalled extends Error {}

/** Rejects with `Stalled` if the work takes longer than this. */
async function promptly<Result>(ms: number, work: Promise<Result>): Promise<Result> {
  const late = AbortSignal.timeout(ms);
  return unlessAborted(work, late).catch((error) => Promise.reject(late.aborted ? new Stalled("timeout") : error));
}

async function readObject(store: ObjectStore, name: string, patienceMs: number): Promise<Uint8Array | undefined> {
  const object = await promptly(patienceMs, store.get(name));
  if (!object) return undefined;
  // The stream of data has the same error.
  object.error.catch(ignore);
  const reader = object.data.getReader();
  const chunks: Uint8Array[] = [];
  try {
    for (;;) {
      const { done, value } = await promptly(patienceMs, reader.read());
      if (done) return Buffer.concat(chunks);
      chunks.push(value);
    }
  } finally {
    reader.cancel().catch(ignore);
  }
}

/** Named bytes in JetStream's object store, which is made when it is first used. Each call may throw. */
export class ClusterObjects {
  private opening: { readonly nats: NatsConnection; readonly store: Promise<ObjectStore> } | undefined;

  constructor(
    private readonly link: Pick<NatsLink, "nats">,
    private readonly name: string,
    private readonly servers: { readonly turnMs: number },
  ) {}

  list(): Promise<Map<string, number>> {
    return this.use(async (store, patienceMs) => {
      await tendStream(this.link.nats, `OBJ_${this.name}`);
      const objects = await promptly(patienceMs, store.list());
      return new Map(objects.map(({ name, mtime }) => [name, Date.now() - Date.parse(mtime)]));
    });
  }

  async put(name: string, bytes: Uint8Array): Promise<void> {
    await this.use((store) => within(TRANSFER_MS, store.putBlob({ name }, bytes), "timeout"));
  }

  get(name: string): Promise<Uint8Array | undefined> {
    return this.use((store, patienceMs) => readObject(store, name, patienceMs));
  }

  async delete(name: string): Promise<void> {
    await this.use((store) => within(TRANSFER_MS, store.delete(name), "timeout"));
  }

  /** Runs `work` on the store. After a failure the store is opened again, since it may have been deleted. */
  private async use<Result>(
    work: (store: ObjectStore, patienceMs: number) => Promise<Result>,
    [patienceMs = 0, ...further] = PATIENCE_MS,
  ): Promise<Result> {
    try {
      return await work(await within(TRANSFER_MS, this.open(), "timeout"), patienceMs);
    } catch (error) {
      this.opening = undefined;
      // A stream that has only just been made, or is electing its leader, may leave a request unanswered.
      if ((error instanceof Stalled || error instanceof TimeoutError) && further.length) return this.use(work, further);
      throw error;
    }
  }

  /** A store belongs to one connection, and the link has another once it has left a NATS node that is stopping. */
  private open(): Promise<ObjectStore> {
    const { nats } = this.link;
    if (this.opening?.nats === nats) return this.opening.store;
    const manager = new Objm(jetstream(nats, { timeout: REQUEST_MS }));
    const store = Bun.sleep(this.servers.turnMs).then(() =>
      createStream(nats, "objects", (plan) => manager.create(this.name, plan)),
    );
    this.opening = { nats, store };
    return store;
  }
}
