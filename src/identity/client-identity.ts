import { existsSync } from "node:fs";
import { type Endpoint, type HostPort, parseEndpoint } from "../base/address.ts";
import { ignore, UsageError, UserError } from "../base/errors.ts";
import { withHome } from "../config/kinds.ts";
import { proxyOf } from "../config/proxy.ts";
import { PIPE_PORT, type Settings } from "../config/table.ts";
import type { DialPlan } from "../pipe/dialler.ts";
import { log } from "../telemetry/log.ts";
import { CertificateRenewer } from "./certificate-renewer.ts";
import { ExpiredError, type Identity, loadIdentity, pathsOf, readProfile, serverNameFor } from "./identity.ts";
import { IdentityFiles, type IdentityListener } from "./identity-files.ts";
import { joinServer, tokenId } from "./join.ts";
import { readToken, sha256, type Token } from "./token.ts";

const LOCAL: HostPort = { host: "localhost", port: PIPE_PORT };

function addressesOf(texts: readonly string[] | undefined): Endpoint[] {
  return texts?.flatMap((text) => parseEndpoint(text, LOCAL) ?? []) ?? [];
}

/** Throws `UserError` now for a proxy that could never be dialled. */
function waysTo(settings: Settings, servers: readonly Endpoint[]): Pick<DialPlan, "servers" | "proxy"> {
  const proxy = proxyOf(settings, settings.launch.env);
  for (const server of servers) proxy(server);
  return { servers, proxy };
}

export function waysToJoin(settings: Settings, token: Token): Pick<DialPlan, "servers" | "proxy"> {
  const servers = settings.server?.length ? settings.server : addressesOf(token.servers);
  if (!servers.length)
    throw new UsageError(`This restpipe cannot dial ${token.servers.join(" or ")}. Upgrade it, or pass --server.`);
  return waysTo(settings, servers);
}

/** For showing: a client's settings with the servers that its identity names, and the proxy that a variable does. */
export function withWaysToServer(settings: Settings): Settings {
  if (settings.role !== "client") return settings;
  const { sources, launch } = settings;
  const server = settings.server ?? addressesOf(readProfile(settings.dir).servers);
  const proxy = settings.proxy ?? proxyOf(settings, launch.env)(server[0] ?? LOCAL);
  return {
    ...settings,
    server: server.length ? server : [LOCAL],
    proxy,
    sources: {
      ...sources,
      server: sources.server ?? (server.length ? "the identity" : undefined),
      proxy: sources.proxy ?? (proxy && "a proxy variable"),
    },
  };
}

export function dialPlanOf(settings: Settings, identity: Identity, revokes: IdentityFiles["revokes"]): DialPlan {
  const servers = settings.server?.length ? settings.server : addressesOf(readProfile(settings.dir).servers);
  return {
    ...waysTo(settings, servers.length ? servers : [LOCAL]),
    serverName: settings.serverName ?? serverNameFor(identity),
    credentials: identity.credentials,
    distrust: (certificate) => (revokes(certificate) ? "the server's certificate is revoked by the CRL" : undefined),
  };
}

/** A client's identity, which it may still have to join for, and may have to join for again. */
export class ClientIdentity {
  readonly listeners: IdentityListener[] = [];
  private held: { files: IdentityFiles; renewer: CertificateRenewer; plan: DialPlan } | undefined;

  private constructor(
    private readonly settings: Settings,
    private readonly renew: () => Promise<string> | undefined,
    private readonly timeoutMs: number,
    /** A token that is still to be used. */
    private readonly token: Token | undefined,
  ) {}

  /** Throws `UserError` for what no server could put right. `renew` asks the server for a new certificate. */
  static async open(settings: Settings, timeoutMs: number, renew: ClientIdentity["renew"]): Promise<ClientIdentity> {
    const token = tokenToUse(settings);
    const self = new ClientIdentity(settings, renew, timeoutMs, token);
    if (token && waysToJoin(settings, token)) return self;
    const identity = await self.load();
    await Promise.try(warnOfOtherToken, settings, identity).catch(ignore);
    return self;
  }

  get identity(): Identity | undefined {
    return this.held?.files.identity;
  }

  /** Throws until `join` has resolved. */
  get plan(): DialPlan {
    if (!this.held) throw new Error("the client has not joined yet");
    return this.held.plan;
  }

  /** Resolves once there is an identity, which may mean waiting for the server. Throws the server's refusal. */
  async join(): Promise<void> {
    if (this.token) await this.enrol(this.token);
  }

  /** For a certificate that is revoked or has expired. Returns false if there is no new token to join with. */
  async joinAgain(): Promise<boolean> {
    const token = await Promise.try(unusedToken, this.settings).catch((cause) =>
      cause instanceof UserError ? undefined : Promise.reject(cause),
    );
    if (token) await this.enrol(token);
    return token !== undefined;
  }

  async renewIfDue(): Promise<void> {
    await this.held?.renewer.check();
  }

  async reload(): Promise<string[]> {
    return this.held?.files.reload() ?? [];
  }

  stop(): void {
    this.held?.files.stop();
    this.held?.renewer.stop();
  }

  private async enrol(token: Token): Promise<void> {
    const { settings, timeoutMs } = this;
    const { servers, proxy } = waysToJoin(settings, token);
    await joinServer(token, servers, pathsOf(settings), { proxy, timeoutMs });
    await this.load();
  }

  private async load(): Promise<Identity> {
    this.stop();
    const files = await IdentityFiles.open(this.settings);
    const planOf = (): DialPlan => dialPlanOf(this.settings, files.identity, (each) => files.revokes(each));
    const held = { files, plan: planOf(), renewer: new CertificateRenewer(files, this.renew) };
    this.held = held;
    files.listeners.push((...change) => {
      held.plan = planOf();
      for (const listener of this.listeners) listener(...change);
    });
    await held.renewer.check();
    return files.identity;
  }
}

/** That of `--join`, unless the client has an identity. Throws `UserError`. */
export function tokenToUse(settings: Settings): Token | undefined {
  return settings.join && !isEnrolled(settings) ? readToken(settings.join) : undefined;
}

function isEnrolled(settings: Settings): boolean {
  const paths = pathsOf(settings);
  if (!existsSync(paths.key)) return false;
  try {
    return loadIdentity(paths, settings.keyPassphrase) !== undefined;
  } catch (error) {
    if (error instanceof ExpiredError && unusedToken(settings)) return false;
    throw error;
  }
}

/** The token of `--join`, unless it is the one that this client joined with. Its file may be gone by now. */
function unusedToken(settings: Settings): Token | undefined {
  const { join, dir } = settings;
  if (!join || (join.startsWith("@") && !existsSync(withHome(join.slice(1))))) return undefined;
  const token = readToken(join);
  return tokenId(token) === readProfile(dir).joinedWith ? undefined : token;
}

/** `--join` is ignored once enrolled, which would puzzle someone who gave a token for another name or CA. */
function warnOfOtherToken(settings: Settings, { name, authorities }: Identity): void {
  const token = unusedToken(settings);
  if (!token || (token.name === name && authorities.some(({ raw }) => sha256(raw).equals(token.pin)))) return;
  const other = token.name === name ? "another CA" : `the name ${token.name}`;
  log.warn(`--join is ignored: this client is enrolled as ${name}, and the token is for ${other}`, {
    detail: `To join with it, move ${pathsOf(settings).key} away, or choose another --dir.`,
  });
}
