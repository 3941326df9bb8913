import { existsSync } from "node:fs";
import { type Endpoint, type HostPort, parseEndpoint, storedEndpoint } from "../../base/address.ts";
import { ignore, messageOf, UsageError, UserError } from "../../base/errors.ts";
import { matchesGlob } from "../../base/names.ts";
import { proxyOf } from "../../config/proxy.ts";
import { PIPE_PORT, type Settings } from "../../config/table.ts";
import type { DialPlan } from "../../pipe/dialler.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import { holdsKey } from "../../transport/tls/pem.ts";
import { CertificateRenewer } from "../certificate-renewer.ts";
import type { Profile } from "../identity.ts";
import { ExpiredError, type Identity, loadIdentity, pathsOf, readProfile, serverNameFor } from "../identity.ts";
import { IdentityFiles, type IdentityListener } from "../identity-files.ts";
import { isShared } from "../joining/invites.ts";
import { isUnwritten, readToken, sha256, type Token, tokenFileIn } from "../joining/token.ts";
import { joinServer, tokenId } from "./join.ts";
import { givenToken, isDamaged, keepCopies, recoverIdentity } from "./recovery.ts";

const LOCAL: HostPort = { host: "localhost", port: PIPE_PORT };

const AWAITED = "awaited";
const TOKEN_POLL_MS = 250;
/**
 * The pause between two attempts to join again. It is long after a refusal, since those count against the whole
 * address.
 */
const REJOIN_MS = { usually: 1000, refused: 60_000 };

export function addressesOf(texts: readonly string[] | undefined): Endpoint[] {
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

/** The addresses in `--server` or else in the identity, and then any that the server has said it will have. */
function serversOf({ server, dir }: Settings): Endpoint[] {
  let profile: Profile = {};
  try {
    profile = readProfile(dir);
  } catch (error) {
    if (!server?.length) throw error;
  }
  const own = server?.length ? server : addressesOf(profile.servers);
  const moved = addressesOf(profile.moved).filter(
    (each) => !own.some((other) => storedEndpoint(other) === storedEndpoint(each)),
  );
  return [...(own.length || !moved.length ? own : [LOCAL]), ...moved];
}

/** A client's settings as they are shown, with the servers that its identity names, and the proxy that a variable names. */
export function withWaysToServer(settings: Settings): Settings {
  if (settings.role !== "client") return settings;
  const { sources, launch } = settings;
  const server = serversOf(settings);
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
  const servers = serversOf(settings);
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
  private rejoinedAt = 0;
  private rejoinPauseMs = 0;

  private constructor(
    private readonly settings: Settings,
    private readonly renew: () => Promise<string> | undefined,
    private readonly timeoutMs: number,
    /** A token that is still to be used. */
    private readonly token: Token | typeof AWAITED | undefined,
  ) {}

  /** Throws `UserError` for what no server could put right. `renew` asks the server for a new certificate. */
  static async open(settings: Settings, timeoutMs: number, renew: ClientIdentity["renew"]): Promise<ClientIdentity> {
    recoverIdentity(settings);
    const token = awaitedTokenFile(settings) ? AWAITED : tokenToUse(settings);
    const self = new ClientIdentity(settings, renew, timeoutMs, token);
    if (token && (token === AWAITED || waysToJoin(settings, token))) return self;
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
    if (this.token) await this.enrol(this.token === AWAITED ? await waitForToken(this.settings) : this.token);
  }

  /**
   * Joins again as an ephemeral host that has been forgotten. Returns false if it has no shared invite that still
   * works.
   */
  async joinAfterLapse(): Promise<boolean> {
    const { settings, timeoutMs } = this;
    if (performance.now() - this.rejoinedAt < this.rejoinPauseMs) return false;
    try {
      const token = readToken(settings.join ?? "");
      if (!isShared(token)) return false;
      this.rejoinPauseMs = REJOIN_MS.usually;
      await joinServer(
        token,
        this.plan.servers,
        pathsOf(settings),
        { proxy: this.plan.proxy, timeoutMs },
        { name: settings.name, again: true },
      );
      await this.load();
      return true;
    } catch (error) {
      this.rejoinPauseMs = REJOIN_MS.refused;
      if (settings.join) log.warn("This client cannot join again", { detail: messageOf(error) });
      return false;
    } finally {
      this.rejoinedAt = performance.now();
    }
  }

  /** The profile has changed. */
  replan(): void {
    const { held } = this;
    if (held) held.plan = dialPlanOf(this.settings, held.files.identity, (each) => held.files.revokes(each));
  }

  /** Joins again because the certificate is revoked or has expired. Returns false if there is no new token to join with. */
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
    let newer: Token | undefined;
    // Its file may be given another, as when the server has moved.
    const outdated = async (): Promise<boolean> => {
      newer = await Promise.try(unusedToken, settings).catch(() => undefined);
      return !!newer && tokenId(newer) !== tokenId(token);
    };
    const paths = pathsOf(settings);
    // The server gives a key that it knows the name that it had.
    const again = holdsKey(paths.key) && isDamaged(paths, undefined) && !unusedToken(settings);
    if (await joinServer(token, servers, paths, { proxy, timeoutMs }, { name: settings.name, again, outdated }))
      await this.load();
    else await this.enrol(newer as Token);
  }

  private async load(): Promise<Identity> {
    this.stop();
    const files = await IdentityFiles.open(this.settings);
    const planOf = (): DialPlan => dialPlanOf(this.settings, files.identity, (each) => files.revokes(each));
    const held = { files, plan: planOf(), renewer: new CertificateRenewer(files, this.renew) };
    this.held = held;
    keepCopies(files.paths, files.identity);
    files.listeners.push((...change) => {
      const [identity, credentialsChanged] = change;
      if (credentialsChanged) keepCopies(files.paths, identity);
      held.plan = planOf();
      for (const listener of this.listeners) listener(...change);
    });
    await held.renewer.check();
    return files.identity;
  }
}

/** That of `--join`, unless the client has an identity. Throws `UserError`. */
export function tokenToUse(settings: Settings): Token | undefined {
  const token = settings.join && !isEnrolled(settings) ? readToken(settings.join) : undefined;
  const name = settings.name?.toLowerCase();
  if (token && name && !matchesGlob(token.name, name))
    throw new UsageError(
      `--name ${name} does not fit ${token.name}, which the token is for. Change it, or leave it out.`,
    );
  return token;
}

/** The file of `--join @FILE`, if the client needs it and it has not been written yet. */
export function awaitedTokenFile(settings: Settings): string | undefined {
  const path = tokenFileIn(settings.join);
  return path && isUnwritten(path) && !isEnrolled(settings) ? path : undefined;
}

/** Whoever writes the file may be slow to finish, or to let this user read it. */
async function waitForToken(settings: Settings): Promise<Token> {
  for (const path = tokenFileIn(settings.join) ?? ""; ; await Bun.sleep(TOKEN_POLL_MS))
    try {
      if (isUnwritten(path)) throw new UserError(`Waiting for a token in ${path} (--join).`);
      const token = readToken(settings.join ?? "");
      clearFault("--join");
      return token;
    } catch (error) {
      setFault("--join", messageOf(error));
    }
}

function isEnrolled(settings: Settings): boolean {
  const paths = pathsOf(settings);
  if (!existsSync(paths.key)) return false;
  try {
    return loadIdentity(paths, settings.keyPassphrase) !== undefined;
  } catch (error) {
    if (error instanceof ExpiredError && unusedToken(settings)) return false;
    // The token may still be good for the key that it has, or for a new one.
    if (givenToken(settings) && isDamaged(paths, settings.keyPassphrase)) return false;
    throw error;
  }
}

/** The token of `--join`, unless it is the one that this client joined with. Its file may be gone by now. */
function unusedToken(settings: Settings): Token | undefined {
  const { join, dir } = settings;
  const path = tokenFileIn(join);
  if (!join || (path && isUnwritten(path))) return undefined;
  const token = readToken(join);
  return tokenId(token) === readProfile(dir).joinedWith ? undefined : token;
}

/** `--join` is ignored once enrolled, which would puzzle someone who gave a token for another name or CA. */
function warnOfOtherToken(settings: Settings, { name, authorities }: Identity): void {
  const token = unusedToken(settings);
  if (!token) return;
  const detail = `To join with it, move ${pathsOf(settings).key} away, or choose another --dir.`;
  const other = matchesGlob(token.name, name) ? "another CA" : `the name ${token.name}`;
  if (matchesGlob(token.name, name) && authorities.some(({ raw }) => sha256(raw).equals(token.pin)))
    log.info(`This client is enrolled as ${name}, so it keeps its new token until it is revoked`, { detail });
  else log.warn(`--join is ignored: this client is enrolled as ${name}, and the token is for ${other}`, { detail });
}
