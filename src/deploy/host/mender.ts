import { messageOf } from "../../base/errors.ts";
import { log } from "../../telemetry/log.ts";
import type { BlockSource } from "../revision.ts";
import { fromServer, Interrupted } from "./fetch.ts";
import type { HostParts } from "./parts.ts";

const PAUSE_MS = { offline: 500, refused: 10_000 };

/** Before a host starts a revision that it has taken: fetches again whatever of its files is missing or cut short. */
export class Mender {
  /** What it is waiting for. */
  progress: string | undefined;
  /** Why waiting may be in vain. */
  failure: string | undefined;
  private work = new AbortController();

  constructor(
    private readonly name: string,
    private readonly host: HostParts,
  ) {}

  /** Resolves with true when the revision may be started, or with false if this has been stopped. */
  async check(content: string, folder: string): Promise<boolean> {
    this.stop();
    const { signal } = this.work;
    const damage = await this.host.disk.damageIn(folder, content);
    if (!damage || signal.aborted) return !signal.aborted;
    // With only the index lost, the files may well be whole, and a host that is offline must run them.
    if (!damage.file) {
      void this.mend(content, folder, signal, undefined);
      return true;
    }
    this.progress = `Its file ${damage.file} is damaged, and is being fetched again.`;
    log.warn(`In the deployment ${this.name}: ${this.progress}`);
    await this.mend(content, folder, signal, damage.file);
    if (signal.aborted) return false;
    this.stop();
    return true;
  }

  stop(): void {
    this.work.abort();
    this.work = new AbortController();
    this.progress = undefined;
    this.failure = undefined;
  }

  private async mend(content: string, folder: string, signal: AbortSignal, file: string | undefined): Promise<void> {
    const { host } = this;
    while (!signal.aborted) {
      try {
        await host.disk.unpackRevision(content, folder, host.revisions(), this.sourceOf(content, signal), signal);
        return;
      } catch (error) {
        const offline = error instanceof Interrupted && !error.refusal;
        if (!offline && file && !signal.aborted) {
          this.failure = `Its file ${file} is damaged, and cannot be fetched again. ${messageOf(error)}`;
          void host.report();
        }
        await Bun.sleep(offline ? PAUSE_MS.offline : PAUSE_MS.refused);
      }
    }
  }

  /** The host's other revisions may have all that is lacking, and then no server is needed. */
  private sourceOf(content: string, signal: AbortSignal): BlockSource {
    const { name, host } = this;
    return async function* (hashes) {
      const server = host.server();
      if (server) yield* fromServer(server, { name, content }, signal)(hashes);
      else if (hashes.length) throw new Interrupted("There is no pipe.");
    };
  }
}
