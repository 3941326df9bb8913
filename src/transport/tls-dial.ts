import { canonicalIp } from "../base/address.ts";
import { codeOf, ignore, messageOf } from "../base/errors.ts";
import { lookup } from "../base/lookup.ts";
import { within } from "../base/wait.ts";
import { sniFor } from "./certificate.ts";
import { proxyAddress, proxyFor, tunnel } from "./proxy.ts";
import { TlsConnection, tlsOptions } from "./tls-connection.ts";
import type { DialOptions } from "./transport.ts";
import { DialError } from "./transport.ts";

/** RFC 8305 section 5: how long an address has before the next is tried beside it. */
const STAGGER_MS = 250;
/** One that has accepted gets longer. A second handshake would make a second pipe, if only for a moment. */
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

/** One address. `onConnection` is given the way to look at the attempt, and to end it. */
async function handshake(
  options: DialOptions,
  ip: string,
  proxy: URL | undefined,
  deadline: number,
  onConnection: (connection: TlsConnection) => void,
): Promise<TlsConnection> {
  const left = (): number => Math.max(1, Math.round(deadline - performance.now()));
  const tls = {
    ...tlsOptions(options.credentials, [options.alpn]),
    serverName: sniFor(options.serverName ?? options.server.host),
  };
  const plain =
    proxy &&
    (await tunnel(proxy, ip, options.server, left()).catch((error) => {
      throw new DialError("proxy", `the proxy ${proxy.host} failed: ${messageOf(error)}`);
    }));
  const { promise, resolve: secured, reject } = Promise.withResolvers<void>();
  const connection: TlsConnection = new TlsConnection({
    secured,
    closed(reason): void {
      const reached = plain !== undefined || connection.address !== "";
      reject(
        reached
          ? new DialError("tls", `TLS did not start: ${reason}`)
          : new DialError("tcp", TCP_CAUSES[reason] ?? reason),
      );
    },
  });
  const timer = setTimeout(() => connection.terminate(`nothing answered within ${options.timeoutMs / 1000} s`), left());
  try {
    const socket = TlsConnection.handlers;
    if (plain) {
      connection.address = canonicalIp(options.server.host) ?? options.server.host;
      connection.opened(plain.upgradeTLS({ data: connection, socket, tls })[1]);
    } else {
      const target = { hostname: ip, port: options.server.port };
      Bun.connect({ ...target, data: connection, socket, tls }).catch((error) =>
        connection.terminate(codeOf(error) || messageOf(error)),
      );
    }
    onConnection(connection);
    await promise;
    return connection;
  } finally {
    clearTimeout(timer);
  }
}

/** RFC 8305 section 4: the two families take turns, so that a broken one costs one stagger. */
function interleaved(addresses: readonly string[]): string[] {
  const [first = [], second = []] = Map.groupBy(addresses, (address) => address.includes(":")).values();
  return addresses.flatMap((_, index) => [first[index], second[index]].filter((each) => each !== undefined));
}

/** Connects and shakes hands, with whichever of the name's addresses does so first. Throws `DialError`. */
export async function dialTls(options: DialOptions): Promise<TlsConnection> {
  const deadline = performance.now() + options.timeoutMs;
  const proxy = proxyFor(options.proxy, options.server);
  const addresses = await resolve(proxy ? proxyAddress(proxy).host : options.server.host, options.timeoutMs);
  const started: TlsConnection[] = [];
  const attempts: Promise<TlsConnection>[] = [];
  let winner: TlsConnection | undefined;
  const won = Promise.withResolvers<void>();
  for (const ip of interleaved(addresses)) {
    let own: TlsConnection | undefined;
    const attempt = handshake(options, ip, proxy, deadline, (connection) => {
      own = connection;
      started.push(connection);
      if (winner) connection.terminate();
    }).then((connection) => {
      winner ??= connection;
      for (const other of started) if (other !== winner) other.terminate();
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
