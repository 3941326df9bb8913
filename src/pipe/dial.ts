import type { ProxySettings } from "../config/proxy.ts";
import { canonicalIp, type HostPort } from "../event/address.ts";
import { codeOf, messageOf } from "../event/errors.ts";
import { within } from "../event/wait.ts";
import { alpnList } from "../wire/codec.ts";
import { type Credentials, hasHostName, hostNamesOf, nameOf, type PeerCertificate, summarise } from "./certificate.ts";
import { Connection } from "./connection.ts";
import { proxyAddress, proxyFor, tunnel } from "./proxy.ts";

export type DialStep = "dns" | "proxy" | "tcp" | "tls" | "hello";

/** `code` is the server's go-away code, when it gave one. */
export class DialError extends Error {
  override readonly name = "DialError";

  constructor(
    readonly step: DialStep,
    message: string,
    readonly code = "",
  ) {
    super(message);
  }
}

export interface DialOptions {
  readonly server: HostPort;
  readonly alpn: string;
  /** Without them the client shows no certificate, and the caller must judge the server's itself. */
  readonly credentials?: Partial<Credentials>;
  readonly serverName?: string;
  readonly proxy?: ProxySettings;
  readonly timeoutMs: number;
}

/** How long one address may take to accept while others are still to be tried. */
const ADDRESS_MS = 2000;

const TCP_CAUSES: Record<string, string> = {
  ECONNREFUSED: "the connection was refused. Is the server running, and listening on that port?",
  EHOSTUNREACH: "there is no route to the host",
  ENETUNREACH: "the network is unreachable",
};

/** Asks the system each time. Bun's own connect would keep an answer for 30 s, and miss a server that has moved. */
export async function lookup(host: string, timeoutMs: number): Promise<string[]> {
  if (canonicalIp(host)) return [host];
  const found = await within(timeoutMs, Bun.dns.lookup(host, { backend: "libc" }), "the resolver did not answer");
  return [...new Set(found.map(({ address }) => address))];
}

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
): Promise<Connection> {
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
  const connection: Connection = new Connection({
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
    const socket = Connection.handlers;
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
export async function dial(options: DialOptions): Promise<Connection> {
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

/** Checks the server's certificate on a fresh connection, and closes it if that fails. Throws `DialError`. */
export function verifyServer(connection: Connection, name: string): PeerCertificate {
  const certificate = connection.certificate;
  let fault = certificate ? connection.distrust(certificate, "server")?.fault : "is missing";
  if (certificate && !fault?.includes("CA") && !hasHostName(certificate, name)) {
    const names = hostNamesOf(certificate).join(", ") || nameOf(certificate);
    fault = `is for ${names}, not ${name}. Dial one of its names, or give one with --server-name`;
  }
  if (certificate && !fault) return summarise(certificate);
  const lost = connection.lostReason;
  connection.terminate();
  throw new DialError("tls", lost === undefined ? `the server's certificate ${fault}` : `TLS did not start: ${lost}`);
}
