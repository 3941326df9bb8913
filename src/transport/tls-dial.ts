import { canonicalIp } from "../base/address.ts";
import { codeOf, messageOf } from "../base/errors.ts";
import { lookup } from "../base/lookup.ts";
import { proxyAddress, proxyFor, tunnel } from "./proxy.ts";
import { alpnList, TlsConnection } from "./tls-connection.ts";
import type { DialOptions } from "./transport.ts";
import { DialError } from "./transport.ts";

/** How long one address may take to accept while others are still to be tried. */
const ADDRESS_MS = 2000;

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

async function handshake(
  options: DialOptions,
  ip: string,
  proxy: URL | undefined,
  deadline: number,
  connectMs: number,
): Promise<TlsConnection> {
  const left = (): number => Math.max(1, Math.round(deadline - performance.now()));
  const name = options.serverName ?? options.server.host;
  const tls = {
    ...options.credentials,
    serverName: name,
    // The certificate is judged after the handshake, where the reason can be put in words.
    rejectUnauthorized: false,
    ALPNProtocols: alpnList(options.alpn),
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
  const silent = `nothing answered within ${options.timeoutMs / 1000} s`;
  const timers = [
    setTimeout(() => connection.terminate(silent), left()),
    setTimeout(() => connection.address || connection.terminate(silent), connectMs),
  ];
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
    await promise;
    return connection;
  } finally {
    for (const timer of timers) clearTimeout(timer);
  }
}

/** Connects and shakes hands, trying each of the name's addresses. Throws `DialError`. */
export async function dialTls(options: DialOptions): Promise<TlsConnection> {
  const deadline = performance.now() + options.timeoutMs;
  const proxy = proxyFor(options.proxy, options.server);
  const addresses = await resolve(proxy ? proxyAddress(proxy).host : options.server.host, options.timeoutMs);
  let failure: unknown = new DialError("dns", `the name ${options.server.host} has no address`);
  for (const [index, ip] of addresses.entries()) {
    try {
      return await handshake(
        options,
        ip,
        proxy,
        deadline,
        index < addresses.length - 1 ? ADDRESS_MS : options.timeoutMs,
      );
    } catch (error) {
      // An address that got further says more than a later one that is not listening at all.
      if (index === 0 || (failure instanceof DialError && failure.step === "tcp")) failure = error;
      if (performance.now() >= deadline) break;
    }
  }
  throw failure;
}
