import type { Socket } from "bun";
import { canonicalIp, formatHostPort, type HostPort } from "../base/address.ts";
import { codeOf, messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { ProxySettings } from "../config/proxy.ts";

function inNetwork(address: string, network: string): boolean {
  const [base = "", bits = ""] = network.split("/");
  const toNumber = (text: string): number => text.split(".").reduce((sum, part) => sum * 256 + Number(part), 0);
  if (!canonicalIp(base)?.includes(".") || !address.includes(".")) return false;
  const size = 2 ** (32 - Number(bits));
  return Math.floor(toNumber(address) / size) === Math.floor(toNumber(base) / size);
}

/** `NO_PROXY` as curl reads it: `*`, names with their subdomains, addresses and IPv4 networks. */
export function proxyFor(proxy: ProxySettings | undefined, server: HostPort): URL | undefined {
  const host = server.host.toLowerCase().replace(/\.$/, "");
  const address = canonicalIp(host);
  const excepted = proxy?.except.some((entry) => {
    if (entry === "*" || entry === formatHostPort(server).toLowerCase()) return true;
    if (address) return entry.includes("/") ? inNetwork(address, entry) : canonicalIp(entry) === address;
    const domain = entry.replace(/^\*?\./, "");
    return host === domain || host.endsWith(`.${domain}`);
  });
  return excepted ? undefined : proxy?.url;
}

export function proxyAddress(url: URL): HostPort {
  return { host: url.hostname.replace(/^\[|\]$/g, ""), port: Number(url.port || 80) };
}

function requestFor(url: URL, server: HostPort): string {
  const lines = [`CONNECT ${formatHostPort(server)} HTTP/1.1`, `Host: ${formatHostPort(server)}`];
  if (url.username || url.password) {
    const credentials = `${decodeURIComponent(url.username)}:${decodeURIComponent(url.password)}`;
    lines.push(`Proxy-Authorization: Basic ${Buffer.from(credentials).toString("base64")}`);
  }
  return `${lines.join("\r\n")}\r\n\r\n`;
}

function refusalOf(head: string, url: URL): string | undefined {
  const status = /^HTTP\/1\.[01] (\d{3})([^\r\n]{0,80})/.exec(head);
  if (!status) return "it did not answer in HTTP";
  if (status[1]?.startsWith("2")) return undefined;
  const answer = `it answered ${status[1]}${status[2]}`;
  if (status[1] !== "407" && status[1] !== "401") return answer;
  return `${answer}. ${url.username ? "Check the user and password" : "Put user:password@ before the host"} in the proxy's URL`;
}

/** Opens a tunnel with HTTP CONNECT (RFC 9110 section 9.3.6) through the proxy at `ip`. */
export function tunnel(url: URL, ip: string, server: HostPort, timeoutMs: number): Promise<Socket<undefined>> {
  const { promise, resolve, reject } = Promise.withResolvers<Socket<undefined>>();
  let head: string | undefined = "";
  let opened: Socket<undefined> | undefined;
  const fail = (reason: string): void => {
    if (head === undefined) return;
    head = undefined;
    reject(new Error(reason));
    opened?.terminate();
  };
  const timer = setTimeout(() => fail(`it did not answer within ${timeoutMs / 1000} s`), timeoutMs);
  Bun.connect({
    hostname: ip,
    port: proxyAddress(url).port,
    socket: {
      open(socket): void {
        opened = socket;
        if (head === undefined) socket.terminate();
        else socket.write(requestFor(url, server));
      },
      // After the upgrade this goes on receiving the ciphertext, which must not be kept.
      data(socket, bytes): void {
        if (head === undefined) return;
        head += bytes.toString("latin1");
        if (head.length > LIMITS.greetingBytes) fail("its answer is too long");
        if (head === undefined || !/\r?\n\r?\n/.test(head)) return;
        const refusal = refusalOf(head, url);
        if (refusal) fail(refusal);
        else resolve(socket);
        head = undefined;
      },
      close: () => fail("it closed the connection"),
      error: (_, error) => fail(messageOf(error)),
    },
  }).catch((error) => fail(codeOf(error) === "ECONNREFUSED" ? "it refused the connection" : messageOf(error)));
  return promise.finally(() => clearTimeout(timer));
}
