import { messageOf, UserError } from "../../base/errors.ts";
import { within } from "../../base/wait.ts";
import { log } from "../../telemetry/log.ts";
import type { BlockSource, Revision } from "../revision.ts";
import { fromServer, Interrupted } from "./fetch.ts";
import type { HostParts } from "./parts.ts";

/**
 * How long the start of a process waits for a lost index to be fetched, so that its files can be checked against it.
 */
const INDEX_WAIT_MS = 3000;
const PAUSE_MS = { offline: 500, refused: 10_000 };

/**
 * Before a host starts a revision that it has taken, this fetches again any of its files that are missing or cut short.
 */
export class RevisionRepair {
  /** What the repair is waiting for. */
  progress: string | undefined;
  /** Why the repair may never finish. */
  failure: string | undefined;
  private work = new AbortController();
  private checking: { readonly content: string; readonly result: Promise<boolean> } | undefined;
  private failed: ((error: UserError) => void) | undefined;

  constructor(
    private readonly name: string,
    private readonly host: HostParts,
    /** Called if the process has been started from files that have since proved to be damaged. */
    private readonly restart: () => void,
  ) {}

  /** Resolves with true when the revision may be started, or with false if the repair has been stopped. */
  check(content: string, folder: string): Promise<boolean> {
    // A trial joins the check that a start is waiting for. If it stopped that, a trial that fails would leave no process.
    if (this.checking?.content === content) return this.checking.result;
    this.stop();
    const result = this.lookAt(content, folder).finally(() => {
      if (this.checking?.result === result) this.checking = undefined;
    });
    this.checking = { content, result };
    return result;
  }

  private async lookAt(content: string, folder: string): Promise<boolean> {
    const { signal } = this.work;
    const damage = await this.host.disk.damageIn(folder, content);
    if (!damage || signal.aborted) return !signal.aborted;
    if (!damage.file) return this.checkWithoutIndex(content, folder, signal);
    this.progress = `Its file ${damage.file} is damaged, and is being fetched again.`;
    log.warn(`In the deployment ${this.name}: ${this.progress}`);
    await this.mend(content, folder, signal, damage.file);
    if (signal.aborted) return false;
    this.stop();
    return true;
  }

  /** The same, but it throws `UserError` once the server refuses the files. The repair goes on trying all the same. */
  checkOrFail(content: string, folder: string): Promise<boolean> {
    return new Promise((resolve, reject) => {
      this.check(content, folder).then(resolve, reject);
      this.failed = reject;
    });
  }

  stop(): void {
    this.work.abort();
    this.work = new AbortController();
    this.checking = undefined;
    this.progress = undefined;
    this.failure = undefined;
  }

  /**
   * If only the index is lost, the files may well be whole, and a host that is offline must still run them. So the
   * start waits only briefly for the index.
   */
  private async checkWithoutIndex(content: string, folder: string, signal: AbortSignal): Promise<boolean> {
    const mending = this.mend(content, folder, signal, undefined);
    await within(INDEX_WAIT_MS, mending, "").catch(() => {
      void mending.then((wasDamaged) => wasDamaged && !signal.aborted && this.restart());
    });
    return !signal.aborted;
  }

  /** Resolves with whether a file was damaged. */
  private async mend(
    content: string,
    folder: string,
    signal: AbortSignal,
    known: string | undefined,
  ): Promise<boolean> {
    const { host } = this;
    let file = known;
    const look = async (revision: Revision): Promise<void> => {
      file ??= (await host.disk.damageIn(folder, content, revision))?.file;
    };
    while (!signal.aborted) {
      try {
        await host.disk.unpackRevision(content, folder, host.revisions(), this.sourceOf(content, signal), signal, look);
        break;
      } catch (error) {
        const offline = error instanceof Interrupted && !error.refusal;
        if (!offline && file && !signal.aborted) {
          this.failure = `Its file ${file} is damaged, and cannot be fetched again. ${messageOf(error)}`;
          this.failed?.(new UserError(this.failure));
          void host.report();
        }
        await Bun.sleep(offline ? PAUSE_MS.offline : PAUSE_MS.refused);
      }
    }
    return file !== undefined;
  }

  /**
   * Returns the source for a repair. It works without a server if the host's other revisions have all that is lacking.
   */
  private sourceOf(content: string, signal: AbortSignal): BlockSource {
    const { name, host } = this;
    return async function* (hashes) {
      const server = host.server();
      if (server) yield* fromServer(server, { name, content }, signal)(hashes);
      else if (hashes.length) throw new Interrupted("There is no pipe.");
    };
  }
}
