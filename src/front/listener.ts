import { rmSync } from "node:fs";
import type { Server } from "bun";
import { messageOf } from "../base/errors.ts";
import type { FrontAddress } from "../config/kinds.ts";
import type { Settings } from "../config/table.ts";
import { nextEventId } from "../event/create.ts";
import { refusal } from "../event/failure.ts";
import { toResponse } from "../event/http.ts";
import { log } from "../telemetry/log.ts";
import { type KeyPair, readKeyPair, watchKeyPair } from "../transport/tls/served-certificate.ts";
import { bindUnixSocket } from "../transport/unix-socket.ts";

type Handle = (request: Request, server: Server<undefined>) => Promise<Response>;

/** How long a connection with no call in progress is kept open. */
const IDLE_SECONDS = 120;

const OPTIONS = {
  development: false,
  idleTimeout: IDLE_SECONDS,
  maxRequestBodySize: Number.MAX_SAFE_INTEGER,
  error(error: unknown): Response {
    log.error(`The front failed: ${messageOf(error)}`);
    return toResponse(refusal("Internal", messageOf(error), "unknown"), { id: nextEventId(), verb: "get" }, true);
  },
};

/** The socket of a front. */
export class FrontListener {
  /** The servers from before a change of certificate that may still have requests. */
  private retired: Server<undefined>[] = [];
  private watcher: Timer | undefined;
  private closed = false;

  private constructor(
    private server: Server<undefined>,
    readonly address: FrontAddress,
  ) {}

  static async open(
    http: FrontAddress,
    { httpMode, httpGroup, httpCrt, httpKey }: Settings,
    fetch: Handle,
  ): Promise<FrontListener> {
    if ("unix" in http) {
      const bind = (): Server<undefined> => Bun.serve({ ...(OPTIONS as object), fetch, unix: http.unix });
      return new FrontListener(await bindUnixSocket(http.unix, httpMode, httpGroup, bind), http);
    }
    const bind = (port: number, tls: KeyPair | undefined): Server<undefined> =>
      Bun.serve({ ...OPTIONS, fetch, hostname: http.host, port, reusePort: false, tls });
    let pair = httpCrt && httpKey ? readKeyPair(httpCrt, httpKey) : undefined;
    const first = bind(http.port, pair);
    const port = first.port ?? http.port;
    const listener = new FrontListener(first, { host: http.host, port, ...(pair && { secure: true }) });
    if (!httpCrt || !httpKey) return listener;
    // `reload({tls})` does nothing in Bun, so the port is bound anew.
    listener.watcher = watchKeyPair(httpCrt, httpKey, (next) => {
      void listener.server.stop(false);
      listener.retired = [...listener.retired.filter(({ pendingRequests }) => pendingRequests), listener.server];
      try {
        listener.server = bind(port, next);
        pair = next;
      } catch (error) {
        listener.server = bind(port, pair);
        throw error;
      }
    });
    return listener;
  }

  get pending(): number {
    return [this.server, ...this.retired].reduce((sum, { pendingRequests }) => sum + pendingRequests, 0);
  }

  close(): void {
    if (this.closed) return;
    this.closed = true;
    clearInterval(this.watcher);
    void this.server.stop(false);
    if ("unix" in this.address && this.address.unix[0] !== "\0") rmSync(this.address.unix, { force: true });
  }
}
