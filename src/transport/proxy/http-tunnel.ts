import { formatHostPort, type HostPort } from "../../base/address.ts";
import { basicOf, credentialsAdvice } from "../../base/credentials.ts";
import { describeAnswer, isPage, parseHttpHead, statusOfHead } from "../http-head.ts";
import type { SocketConnection } from "../socket-connection.ts";

/**
 * Returns a proxy's host and port. With no port, an http:// proxy is on 80, as its scheme says, although curl would
 * take 1080.
 */
export function proxyAddress(url: URL): HostPort {
  const usual = url.protocol === "http:" ? 80 : url.protocol === "https:" ? 443 : 1080;
  return { host: url.hostname.replace(/^\[|\]$/g, ""), port: Number(url.port || usual) };
}

export function proxyLoginAdvice({ username }: URL): string {
  return `${credentialsAdvice(!!username)} in the proxy's URL`;
}

/** Opens a tunnel with HTTP CONNECT (RFC 9110 section 9.3.6). Throws the proxy's refusal. */
export async function httpTunnel(connection: SocketConnection, url: URL, server: HostPort): Promise<void> {
  const lines = [`CONNECT ${formatHostPort(server)} HTTP/1.1`, `Host: ${formatHostPort(server)}`];
  if (url.username || url.password) lines.push(`Proxy-Authorization: ${basicOf(url)}`);
  connection.write(Buffer.from(`${lines.join("\r\n")}\r\n\r\n`));
  const head = await connection.readPreface(parseHttpHead);
  const status = statusOfHead(head);
  // Some proxies give their tunnels a content type. So an HTML answer is only taken for a page if it also has a length
  // or a transfer coding.
  const page = isPage(head) && (head.fields.has("content-length") || head.fields.has("transfer-encoding"));
  if (status >= 200 && status < 300 && !page) return;
  throw new Error(`it ${describeAnswer(head)}${status === 407 || status === 401 ? `. ${proxyLoginAdvice(url)}` : ""}`);
}
