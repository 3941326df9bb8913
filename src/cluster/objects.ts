import { jetstream } from "@nats-io/jetstream";
import { type ObjectStore, Objm } from "@nats-io/obj";
import { within } from "../base/wait.ts";
import { REQUEST_MS } from "./connect.ts";
import type { NatsLink } from "./nats-link.ts";
import { createStream, tendStream } from "./replicas.ts";

/** The time allowed for an object of a few megabytes. */
const TRANSFER_MS = 60_000;

/** Named bytes in JetStream's object store, which is made when it is first used. Each call may throw. */
export class ClusterObjects {
  private opening: Promise<ObjectStore> | undefined;

  constructor(
    private readonly link: NatsLink,
    private readonly name: string,
    private readonly servers: { readonly turnMs: number },
  ) {}

  list(): Promise<Map<string, number>> {
    return this.use(async (store) => {
      await tendStream(this.link.nats, `OBJ_${this.name}`);
      return new Map((await store.list()).map(({ name, mtime }) => [name, Date.now() - Date.parse(mtime)]));
    });
  }

  async put(name: string, bytes: Uint8Array): Promise<void> {
    await this.use((store) => store.putBlob({ name }, bytes));
  }

  async get(name: string): Promise<Uint8Array | undefined> {
    return (await this.use((store) => store.getBlob(name))) ?? undefined;
  }

  async delete(name: string): Promise<void> {
    await this.use((store) => store.delete(name));
  }

  /** Runs `work` on the store. After a failure the store is opened again, since it may have been deleted. */
  private async use<Result>(work: (store: ObjectStore) => Promise<Result>): Promise<Result> {
    if (!this.link.up) throw new Error("NATS is down");
    this.opening ??= Bun.sleep(this.servers.turnMs).then(() => {
      const manager = new Objm(jetstream(this.link.nats, { timeout: REQUEST_MS }));
      return createStream(this.link.nats, "objects", (plan) => manager.create(this.name, plan));
    });
    try {
      return await within(TRANSFER_MS, this.opening.then(work), "timeout");
    } catch (error) {
      this.opening = undefined;
      throw error;
    }
  }
}
