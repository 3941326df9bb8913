import { formatHostPort, type HostPort } from "../../base/address.ts";
import { describeAnswer, isPage, parseHttpHead, statusOfHead } from "../http-head.ts";
import type { SocketConnection } from "../socket-connection.ts";

export function proxyAddress(url: URL): HostPort {
  return {
    host: url.hostname.replace(/^\[|\]$/g, ""),
    port: Number(url.port || (url.protocol === "http:" ? 80 : 1080)),
  };
}

export function credentialsAdvice({ username }: URL): string {
  return `${username ? "Check the user and password" : "Put user:password@ before the host"} in the proxy's URL`;
}

/** Opens a tunnel with HTTP CONNECT (RFC 9110 section 9.3.6). Throws the proxy's refusal. */
export async function httpTunnel(connection: SocketConnection, url: URL, server: HostPort): Promise<void> {
  const lines = [`CONNECT ${formatHostPort(server)} HTTP/1.1`, `Host: ${formatHostPort(server)}`];
  if (url.username || url.password) {
    const credentials = `${decodeURIComponent(url.username)}:${decodeURIComponent(url.password)}`;
    lines.push(`Proxy-Authorization: Basic ${Buffer.from(credentials).toString("base64")}`);
  }
  connection.write(Buffer.from(`${lines.join("\r\n")}\r\n\r\n`));
  const head = await connection.readPreface(parseHttpHead);
  const status = statusOfHead(head);
  // Some proxies give their tunnels a type. Only one with a length as well is surely a page.
  const page = isPage(head) && (head.fields.has("content-length") || head.fields.has("transfer-encoding"));
  if (status >= 200 && status < 300 && !page) return;
  throw new Error(`it ${describeAnswer(head)}${status === 407 || status === 401 ? `. ${credentialsAdvice(url)}` : ""}`);
}
