import { canonicalIp, formatHostPort, type HostPort } from "../../base/address.ts";
import { codeOf, ignore, messageOf } from "../../base/errors.ts";
import { lookup } from "../../base/lookup.ts";
import { within } from "../../base/wait.ts";
import type { SecureConnection } from "../connection.ts";
import type { HeldConnection } from "../held-connection.ts";
import { httpTunnel, proxyAddress } from "../proxy/http-tunnel.ts";
import { SocketConnection, tlsOptions } from "../socket-connection.ts";
import { DialError, type DialOptions } from "../transport.ts";
import { explainAlert } from "./alerts.ts";
import { sniFor } from "./certificate.ts";

/** RFC 8305 section 5: how long an address has before the next is tried beside it. */
const STAGGER_MS = 250;
/**
 * An address that has accepted the connection gets longer, since a second handshake would make a second pipe, if only
 * for a moment.
 */
const ACCEPTED_MS = 2000;

const TCP_CAUSES: Record<string, string> = {
  ECONNREFUSED: "the connection was refused. Is the server running, and listening on that port?",
  EHOSTUNREACH: "there is no route to the host",
  ENETUNREACH: "the network is unreachable",
};

async function resolve(host: string, timeoutMs: number): Promise<string[]> {
  try {
    return await lookup(host, timeoutMs);
  } catch (error) {
    throw new DialError("dns", `the name ${host} does not resolve (${codeOf(error) || messageOf(error)})`);
  }
}

/** How a socket is dialled: with no `tls`, it stays plain. */
export interface SocketPlan extends Pick<DialOptions, "server" | "proxy" | "timeoutMs"> {
  readonly tls: Bun.TLSOptions | undefined;
}

export type DialledConnection = SecureConnection & HeldConnection;

interface Way extends SocketPlan {
  /** The proxy, and the server's address as the proxy is told it. */
  readonly through: { url: URL; target: HostPort } | undefined;
  readonly deadline: number;
}

/**
 * Dials one address. `onConnection` is given the connection at once, so that the caller can look at the attempt and end
 * it.
 */
async function attemptAt(
  ip: string,
  way: Way,
  onConnection: (connection: SocketConnection) => void,
): Promise<DialledConnection> {
  const { server, through, tls, timeoutMs, deadline } = way;
  let step = Promise.withResolvers<void>();
  const connection = new SocketConnection({
    ready: () => step.resolve(),
    closed: (reason) => step.reject(new Error(reason)),
  });
  const timer = setTimeout(
    () => connection.terminate(`nothing answered within ${timeoutMs / 1000} s`),
    Math.max(1, deadline - performance.now()),
  );
  let tunnelled = false;
  try {
    const web = through?.url.protocol === "https:" ? await import("./web-trust.ts") : undefined;
    const direct = through ? web?.webTlsOptions(proxyAddress(through.url).host) : tls;
    const port = through ? proxyAddress(through.url).port : server.port;
    const socket = direct ? SocketConnection.handlers : SocketConnection.plainHandlers;
    Bun.connect({ hostname: ip, port, data: connection, socket, tls: direct }).catch((error) =>
      connection.terminate(codeOf(error) || messageOf(error)),
    );
    onConnection(connection);
    await step.promise;
    if (!through) return connection;
    web?.checkWebCertificate(connection, proxyAddress(through.url).host, "its");
    const tunnel = /^http/.test(through.url.protocol) ? httpTunnel : (await import("../proxy/socks.ts")).socksTunnel;
    await tunnel(connection, through.url, through.target);
    tunnelled = true;
    connection.address = canonicalIp(server.host) ?? server.host;
    if (!tls) return connection;
    if (connection.lostReason !== undefined) throw new Error(connection.lostReason);
    // The runtime cannot start TLS on a socket that already has TLS, as one to an https:// proxy does.
    if (web) return await (await import("./nested.ts")).NestedTls.connect(connection, tls);
    step = Promise.withResolvers();
    connection.startTls(tls, false);
    await step.promise;
    return connection;
  } catch (error) {
    const reason = messageOf(error);
    connection.terminate();
    if (through && !tunnelled)
      throw new DialError(
        "proxy",
        `the proxy ${formatHostPort(proxyAddress(through.url))} failed: ${reason === "ECONNREFUSED" ? "it refused the connection" : reason}`,
      );
    throw connection.address
      ? new DialError("tls", `TLS did not start: ${explainAlert("dialler", reason) ?? reason}`)
      : new DialError("tcp", TCP_CAUSES[reason] ?? reason);
  } finally {
    clearTimeout(timer);
  }
}

/** Returns the address to ask the proxy for. With socks5://, unlike socks5h://, the server's name is resolved here. */
async function targetFor(url: URL, { server, timeoutMs }: SocketPlan): Promise<HostPort> {
  if (!/^socks5?:$/.test(url.protocol)) return server;
  const addresses = await resolve(server.host, timeoutMs);
  return { host: addresses.find((each) => each.includes(".")) ?? addresses[0] ?? server.host, port: server.port };
}

/** RFC 8305 section 4: the two families take turns, so that a broken one costs one stagger. */
function interleaved(addresses: readonly string[]): string[] {
  const [first = [], second = []] = Map.groupBy(addresses, (address) => address.includes(":")).values();
  return addresses.flatMap((_, index) => [first[index], second[index]].filter((each) => each !== undefined));
}

/** Connects and shakes hands, with whichever of the name's addresses does so first. Throws `DialError`. */
export async function dialSocket(options: SocketPlan): Promise<DialledConnection> {
  const deadline = performance.now() + options.timeoutMs;
  const url = options.proxy?.(options.server);
  const way = { ...options, deadline, through: url && { url, target: await targetFor(url, options) } };
  const addresses = await resolve(url ? proxyAddress(url).host : options.server.host, options.timeoutMs);
  const started: SocketConnection[] = [];
  const attempts: Promise<DialledConnection>[] = [];
  let winner: DialledConnection | undefined;
  const won = Promise.withResolvers<void>();
  for (const ip of interleaved(addresses)) {
    let own: SocketConnection | undefined;
    const attempt = attemptAt(ip, way, (connection) => {
      own = connection;
      started.push(connection);
      if (winner) connection.terminate();
    }).then((connection) => {
      if (!winner) for (const other of started) if (other !== own) other.terminate();
      winner ??= connection;
      won.resolve();
      return winner;
    });
    attempts.push(attempt);
    const over = Promise.race([attempt.catch(ignore), won.promise]);
    await within(STAGGER_MS, over, "").catch(() =>
      own?.address ? within(ACCEPTED_MS, over, "").catch(ignore) : undefined,
    );
    if (winner || performance.now() >= deadline) break;
  }
  return Promise.any(attempts).catch(({ errors }: AggregateError) => {
    // An address that got further says more than one that is not listening at all.
    const none = new DialError("dns", `the name ${options.server.host} has no address`);
    throw errors.find((error) => error.step !== "tcp") ?? errors.at(-1) ?? none;
  });
}

export function dialTls(options: DialOptions): Promise<DialledConnection> {
  const serverName = sniFor(options.serverName ?? options.server.host);
  return dialSocket({ ...options, tls: { ...tlsOptions(options.credentials, [options.alpn]), serverName } });
}
