import type { Endpoint } from "../base/address.ts";
import { type BackoffPolicy, backoffMs } from "../base/backoff.ts";
import { ignore, messageOf } from "../base/errors.ts";
import { Wakeup } from "../base/wait.ts";
import type { ProxyChoice } from "../config/proxy.ts";
import { routeTable } from "../event/route-table.ts";
import type { Credentials, PeerCertificate } from "../transport/tls/certificate.ts";
import { verifyServer } from "../transport/tls/trust.ts";
import { DialError } from "../transport/transport.ts";
import { dial } from "../transport/transports.ts";
import { ALPN } from "../wire/codec.ts";
import { openPipe, type PipeSettings } from "./open.ts";
import type { Pipe, PipeOwner } from "./pipe.ts";

export interface DialPlan {
  readonly servers: readonly Endpoint[];
  readonly serverName: string | undefined;
  readonly credentials: Credentials;
  readonly proxy: ProxyChoice | undefined;
  /** Says why a server is not to be trusted even though its certificate is valid. */
  distrust(certificate: PeerCertificate): string | undefined;
}

export interface DiallerOptions extends PipeSettings {
  readonly owner: PipeOwner;
  /** Asked before every attempt, so that a new identity is used at once. */
  plan(): DialPlan;
  connected(pipe: Pipe, server: Endpoint, attempts: number): void;
  /** Reports a failed attempt. The next attempt waits until the returned promise has settled. */
  failed(error: DialError, server: Endpoint, attempts: number): Promise<void>;
}

/** Any change wakes the dialler. This timer only keeps the process alive meanwhile. */
const HOLD_MS = 60_000;
/** The jitter spreads a fleet that has lost its server at the same instant. */
export const REDIAL: BackoffPolicy = { firstMs: 400, longestMs: 8000, factor: 1.6, jitter: 0.75 };

/** Resolves when the server has accepted the client. Throws `DialError`. */
export async function connect(
  plan: DialPlan,
  server: Endpoint,
  owner: PipeOwner,
  settings: PipeSettings,
): Promise<Pipe> {
  const timeoutMs = settings.heartbeats.answerMs;
  const deadline = performance.now() + timeoutMs;
  const connection = await dial({ ...plan, server, alpn: ALPN.pipe, timeoutMs });
  const certificate = verifyServer(connection, plan.serverName ?? server.host, plan.credentials);
  const distrust = plan.distrust(certificate);
  if (distrust) {
    connection.terminate();
    throw new DialError("tls", distrust);
  }
  const { promise, resolve, reject } = Promise.withResolvers<Pipe>();
  let opened = false;
  const greeter: PipeOwner = {
    ...owner,
    opened(pipe) {
      opened = true;
      resolve(pipe);
      return owner.opened(pipe);
    },
    closed(pipe, why): void {
      if (opened) owner.closed(pipe, why);
      else if (why.code === "probed") resolve(pipe);
      else if (why.code !== "lost") reject(new DialError("hello", why.reason, why.code));
      else reject(new DialError("hello", `the server did not accept this client (${why.reason}); its log may say why`));
    },
  };
  const late = setTimeout(
    () => connection.terminate("it did not answer the hello"),
    Math.max(1000, deadline - performance.now()),
  );
  openPipe(connection, certificate, "server", greeter, settings);
  return promise.finally(() => clearTimeout(late));
}

/** Goes as far as the server's hello, and opens no pipe. Throws `DialError`. */
export async function probeServer(plan: DialPlan, server: Endpoint, settings: PipeSettings): Promise<void> {
  await connect(
    plan,
    server,
    { opened: () => routeTable({}), draining: ignore, closed: ignore },
    { ...settings, probe: true },
  );
}

/** Keeps one pipe open to one of the servers, for ever. */
export class Dialler {
  private current: Pipe | undefined;
  private stopped = false;
  private replacing = false;
  private turn = 0;
  private readonly changed = new Wakeup();

  constructor(private readonly options: DiallerOptions) {}

  async run(): Promise<void> {
    for (let attempts = 1; !this.stopped; attempts++) {
      const plan = this.options.plan();
      const server = plan.servers[this.turn % plan.servers.length] as Endpoint;
      const started = performance.now();
      try {
        await this.hold(await connect(plan, server, this.owner, this.options), server, attempts);
        attempts = 0;
      } catch (error) {
        if (this.stopped) return;
        await this.options.failed(
          error instanceof DialError ? error : new DialError("tcp", messageOf(error)),
          server,
          attempts,
        );
        this.turn++;
        // Every server gets its turn before the pause, and a slow attempt has waited already.
        const rounds = attempts / plan.servers.length;
        if (Number.isInteger(rounds)) await this.pause(backoffMs(REDIAL, rounds - 1) - (performance.now() - started));
      }
    }
  }

  /** Opens a pipe with the present identity, and only then lets the old one go. */
  replace(): void {
    this.replacing = this.current?.state === "open";
    this.changed.wake();
  }

  stop(): void {
    this.stopped = true;
    this.changed.wake();
  }

  private get owner(): PipeOwner {
    const { owner } = this.options;
    const noticed = (pipe: Pipe): void => (pipe === this.current ? this.changed.wake() : undefined);
    return {
      ...owner,
      draining(pipe): void {
        owner.draining(pipe);
        noticed(pipe);
      },
      closed(pipe, why): void {
        owner.closed(pipe, why);
        noticed(pipe);
      },
    };
  }

  private async hold(pipe: Pipe, server: Endpoint, attempts: number): Promise<void> {
    this.current?.drain("the client has opened a new pipe");
    this.current = pipe;
    this.replacing = false;
    if (this.stopped) pipe.drain("the client is stopping");
    else this.options.connected(pipe, server, attempts);
    while (pipe.state === "open" && !this.replacing && !this.stopped) await this.pause(HOLD_MS);
    if (pipe.state === "open" || this.stopped) return;
    this.turn++;
    await this.pause(backoffMs(REDIAL, 0), false);
  }

  private async pause(ms: number, wakeable = true): Promise<void> {
    const end = performance.now() + ms;
    do await this.changed.wait(end - performance.now(), true);
    while (!wakeable && !this.stopped && performance.now() < end);
  }
}
