import { existsSync } from "node:fs";
import { proxyOf } from "../config/proxy.ts";
import { PIPE_PORT, type Settings } from "../config/table.ts";
import { formatHostPort, type HostPort, parseHostPort } from "../event/address.ts";
import { ignore } from "../event/body.ts";
import { askControl } from "../event/create.ts";
import { UserError } from "../event/errors.ts";
import { refuse } from "../event/failure.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import {
  ExpiredError,
  type Identity,
  loadIdentity,
  pathsOf,
  readProfile,
  renewalAdvice,
  serverNameFor,
} from "../identity/identity.ts";
import { joinServer, tokenId } from "../identity/join.ts";
import { Keeper } from "../identity/keeper.ts";
import { readToken, sha256, type Token } from "../identity/token.ts";
import type { Post } from "../outbox/courier.ts";
import type { DialError } from "../pipe/dial.ts";
import { Dialler, type DialPlan } from "../pipe/dialler.ts";
import type { Farewell, Pipe } from "../pipe/pipe.ts";
import { ANY, type Search } from "../routing/registry.ts";
import { isFanOut } from "../routing/switchboard.ts";
import { log } from "../telemetry/log.ts";
import { Node } from "./node.ts";

const LOCAL: HostPort = { host: "localhost", port: PIPE_PORT };
/** A failure that stays the same is logged again this often. */
const REMINDER_MS = 600_000;

function addressesOf(texts: readonly string[] | undefined): HostPort[] {
  return texts?.flatMap((text) => parseHostPort(text, LOCAL) ?? []) ?? [];
}

export function dialPlanOf(settings: Settings, identity: Identity, revokes: Keeper["revokes"]): DialPlan {
  const servers = settings.server?.length ? settings.server : addressesOf(readProfile(settings.dir).servers);
  return {
    servers: servers.length ? servers : [LOCAL],
    serverName: settings.serverName ?? serverNameFor(identity),
    credentials: identity.credentials,
    proxy: proxyOf(settings),
    distrust: (certificate) => (revokes(certificate) ? "the server's certificate is revoked by the CRL" : undefined),
  };
}

/** The node that dials. */
export class Client extends Node {
  private dialler: Dialler | undefined;
  private plan: DialPlan | undefined;
  /** A token that is still to be used. */
  private token: Token | undefined;
  private downSince = new Date();
  private readonly reported = new Map<string, { message: string; at: number }>();
  private readonly search: Search = {
    absent: "There is no pipe to the server",
    keys: () => [ANY],
    find: async () => {
      const pipe = this.registry.newest();
      return pipe && ((event) => pipe.call(event));
    },
  };

  get healthy(): boolean {
    return this.registry.newest() !== undefined;
  }

  protected send(event: PipeEvent): Promise<Reply> {
    return this.registry.newest()?.call(event) ?? this.registry.deliver(event, this.search);
  }

  /** Only the server knows the other clients, so it is asked about them. */
  protected post(): Omit<Post, "route"> {
    return {
      pollMs: 1000,
      targetsOf: async ({ verb, path, target }) => {
        if (!isFanOut(target)) return [target];
        return askControl<string[]>(
          (event) => this.send(event),
          "targets",
          { verb, path, target },
          this.pipeSettings.timeoutMs,
        );
      },
      isDue: async ({ verb, path, target }) => {
        const pipe = this.registry.newest();
        if (!pipe || !target || pipe.protocol === 1) return pipe !== undefined;
        return askControl<boolean>((event) => pipe.call(event), "due", { verb, path, target }).catch(() => false);
      },
    };
  }

  protected override async prepare(): Promise<void> {
    const { join } = this.settings;
    proxyOf(this.settings);
    if (join && !this.isEnrolled()) this.token = readToken(join);
    else {
      await this.loadIdentity();
      if (join) await Promise.try(() => this.warnOfOtherToken()).catch(ignore);
    }
  }

  /** Enrolment goes on behind the front, because it may have to wait for the server. */
  protected async connect(): Promise<void> {
    const dialler = new Dialler({
      ...this.pipeSettings,
      plan: () => this.plan as DialPlan,
      owner: {
        opened: (pipe) => this.onOpened(pipe),
        draining: (pipe) => this.registry.retire(pipe),
        closed: (pipe, farewell) => this.onClosed(pipe, farewell),
        heartbeat: (ms) => {
          this.statsd.series("client.connect.heartbeat.success.tick").tick();
          this.statsd.series("client.connect.heartbeat.timing").time(ms);
        },
      },
      connected: (pipe, server, attempts) => this.onConnected(pipe, server, attempts),
      failed: (error, server, attempts) => this.onFailed(error, server, attempts),
    });
    this.dialler = dialler;
    (async () => {
      if (this.token) await this.enrol(this.token);
      await dialler.run();
    })().catch((error) => this.fail(error));
  }

  protected disconnect(): void {
    this.dialler?.stop();
    this.registry.close();
  }

  private isEnrolled(): boolean {
    const paths = pathsOf(this.settings);
    if (!existsSync(paths.key)) return false;
    try {
      return loadIdentity(paths, this.settings.keyPassphrase) !== undefined;
    } catch (error) {
      if (error instanceof ExpiredError && this.unusedToken()) return false;
      throw error;
    }
  }

  /** The token of `--join`, unless it is the one that this client joined with. Its file may be gone by now. */
  private unusedToken(): Token | undefined {
    const { join, dir } = this.settings;
    if (!join || (join.startsWith("@") && !existsSync(join.slice(1)))) return undefined;
    const token = readToken(join);
    return tokenId(token) === readProfile(dir).joinedWith ? undefined : token;
  }

  /** `--join` is ignored once enrolled, which would puzzle someone who gave a token for another name or CA. */
  private warnOfOtherToken(): void {
    const token = this.unusedToken();
    const { name, authorities } = (this.keeper as Keeper).identity;
    if (!token || (token.name === name && authorities.some(({ raw }) => sha256(raw).equals(token.pin)))) return;
    const other = token.name === name ? "another CA" : `the name ${token.name}`;
    log.warn(`--join is ignored: this client is enrolled as ${name}, and the token is for ${other}`, {
      detail: `To join with it, move ${pathsOf(this.settings).key} away, or choose another --dir.`,
    });
  }

  private async enrol(token: Token): Promise<void> {
    const { settings } = this;
    const servers = settings.server?.length ? settings.server : addressesOf(token.servers);
    await joinServer(token, servers, pathsOf(settings), {
      proxy: proxyOf(settings),
      timeoutMs: this.pipeSettings.heartbeats.silenceMs,
    });
    await this.loadIdentity();
  }

  private async loadIdentity(): Promise<void> {
    const planFor = (identity: Identity): DialPlan =>
      dialPlanOf(this.settings, identity, (certificate) => this.keeper?.revokes(certificate) ?? false);
    this.keeper?.stop();
    this.keeper = await Keeper.start(this.settings, {
      changed: (identity, previous) => {
        const plan = planFor(identity);
        this.plan = plan;
        for (const pipe of this.registry.pipes) {
          const reason = pipe.certificate && plan.distrust(pipe.certificate);
          if (reason) pipe.close({ code: "revoked", reason });
        }
        if (!Bun.deepEquals(identity.credentials, previous.credentials)) this.dialler?.replace();
      },
      renew: () => {
        const pipe = this.registry.newest();
        return pipe?.protocol === 2 ? askControl<string>((event) => pipe.call(event), "renew", null) : undefined;
      },
    });
    this.plan = planFor(this.keeper.identity);
    await this.keeper.check();
  }

  private onOpened(pipe: Pipe): Route {
    const calls = this.meter.wrap("received", this.attach(pipe), pipe.peer);
    return (event) =>
      event.control ? Promise.resolve(refuse(event, "NotFound", "A client takes no control events.")) : calls(event);
  }

  private onConnected(pipe: Pipe, server: HostPort, attempts: number): void {
    this.statsd.series("client.connect.new.tick").tick();
    this.statsd.series("client.connect.connected.tick").tick();
    this.reported.clear();
    log.info(`Connected to ${formatHostPort(server)}`, { as: this.keeper?.identity.name, protocol: pipe.protocol });
    this.hooks.announce("connection_success", attempts, this.downSince);
    this.deferred.wake();
    void this.keeper?.check();
  }

  private onClosed(pipe: Pipe, { code, reason }: Farewell): void {
    this.detach(pipe);
    if (!this.healthy) this.downSince = new Date();
    if (code === "silent") this.statsd.series("client.connect.heartbeat.fail.tick").tick();
    if (code !== "draining") this.statsd.series("client.connect.broken.tick").tick();
    log[code === "draining" ? "info" : "warn"](`The pipe closed: ${reason}`);
  }

  private async onFailed(error: DialError, server: HostPort, attempts: number): Promise<void> {
    this.statsd.series("client.connect.new.tick").tick();
    this.hooks.announce("connection_fail", attempts, this.downSince);
    const { identity } = this.keeper as Keeper;
    const spent = error.code === "revoked" || error.code === "expired";
    const token = spent
      ? await Promise.try(() => this.unusedToken()).catch((cause) =>
          cause instanceof UserError ? undefined : Promise.reject(cause),
        )
      : undefined;
    if (token) return this.enrol(token);
    const where = formatHostPort(server);
    const last = this.reported.get(where);
    const isNews = error.message !== last?.message || performance.now() - last.at > REMINDER_MS;
    if (isNews) this.reported.set(where, { message: error.message, at: performance.now() });
    log[isNews ? "warn" : "debug"](`Cannot connect to ${where}: ${error.message}`, {
      detail: spent ? renewalAdvice(identity, "client") : undefined,
    });
  }
}
