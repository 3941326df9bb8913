import { randomBytes } from "node:crypto";
import type { Duplex } from "node:stream";
import * as tls from "node:tls";
import type { Socket, TCPSocketListener } from "bun";
import { type Endpoint, formatEndpoint, formatHostPort } from "../../base/address.ts";
import { basicOf, credentialsAdvice } from "../../base/credentials.ts";
import { ignore, messageOf } from "../../base/errors.ts";
import { VERSION } from "../../base/version.ts";
import { BindError } from "../bind-error.ts";
import type { SecureConnection } from "../connection.ts";
import { describeAnswer, type HttpHead, parseHttpHead, statusOfHead } from "../http-head.ts";
import { bindPort, IncomingConnections } from "../incoming-connections.ts";
import { forwardedFor } from "../proxy/proxy-protocol.ts";
import { SocketConnection, tlsOptions } from "../socket-connection.ts";
import type { Credentials } from "../tls/certificate.ts";
import { type DialledConnection, dialSocket } from "../tls/dial.ts";
import { contextOf, NestedTls } from "../tls/nested.ts";
import { checkWebCertificate, webTlsOptions } from "../tls/web-trust.ts";
import { DialError, type DialOptions, type Listener, type ListenOptions, type Transport } from "../transport.ts";
import { WebSocketConnection } from "./connection.ts";

const SUBPROTOCOL = "restpipe";
const HEALTH = /^(?:GET|HEAD|OPTIONS) \S*\/health(?:\?\S*)? HTTP/;

/** RFC 6455 section 4.2.2. */
function acceptFor(key: string): string {
  return Bun.CryptoHasher.hash("sha1", `${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`, "base64");
}

function headOf(...lines: string[]): Buffer {
  return Buffer.from(`${lines.join("\r\n")}\r\n\r\n`, "latin1");
}

function adviceFor(status: number, { login }: Endpoint): string {
  if (status === 401) return `${credentialsAdvice(!!login)} in the server's URL`;
  if (status >= 502 && status <= 504)
    return "It cannot reach restpipe: check the server's --listen-ws, and the address that the proxy has for it";
  if (status === 400 || status === 426) return "It must pass on the headers Upgrade and Connection, over HTTP/1.1";
  return "Check the URL's path, and that WebSockets are let through there with no login page";
}

async function upgrade(outer: DialledConnection, server: Endpoint): Promise<void> {
  if (server.scheme === "wss") checkWebCertificate(outer, server.host, "the web server's");
  const key = randomBytes(16).toString("base64");
  outer.write(
    headOf(
      `GET ${server.path ?? "/"} HTTP/1.1`,
      `Host: ${new URL(formatEndpoint(server)).host}`,
      ...(server.login ? [`Authorization: ${basicOf(server.login)}`] : []),
      `User-Agent: restpipe/${VERSION}`,
      "Connection: Upgrade",
      "Upgrade: websocket",
      "Sec-WebSocket-Version: 13",
      `Sec-WebSocket-Key: ${key}`,
      `Sec-WebSocket-Protocol: ${SUBPROTOCOL}`,
    ),
  );
  const head = await outer.readPreface(parseHttpHead).catch((error) => {
    throw new Error(`no WebSocket was opened: ${messageOf(error)}`);
  });
  const status = statusOfHead(head);
  if (status !== 101)
    throw new Error(`the web server or proxy there ${describeAnswer(head)}. ${adviceFor(status, server)}`);
  if (head.fields.get("sec-websocket-accept") !== acceptFor(key))
    throw new Error("the web server there switched to something other than a WebSocket");
}

async function dial(options: DialOptions): Promise<SecureConnection> {
  const { server, credentials, alpn, timeoutMs } = options;
  const deadline = performance.now() + timeoutMs;
  const outerTls = await Promise.try(() => (server.scheme === "wss" ? webTlsOptions(server.host) : undefined)).catch(
    (error) => Promise.reject(new DialError("websocket", messageOf(error))),
  );
  const outer = await dialSocket({ ...options, tls: outerTls }).catch((error) => {
    throw error instanceof DialError && error.step === "tls"
      ? new DialError("websocket", `with the web server, ${error.message}`)
      : error;
  });
  const timer = setTimeout(
    () => outer.terminate(`nothing answered within ${timeoutMs / 1000} s`),
    Math.max(1, deadline - performance.now()),
  );
  try {
    await upgrade(outer, server).catch((error) => {
      outer.terminate();
      throw new DialError("websocket", messageOf(error));
    });
    return await NestedTls.connect(new WebSocketConnection(outer, true), tlsOptions(credentials, [alpn])).catch(
      (error) => Promise.reject(new DialError("tls", `TLS did not start inside the WebSocket: ${messageOf(error)}`)),
    );
  } finally {
    clearTimeout(timer);
  }
}

type PlainAnswer = [status: string, text: string, ...fields: string[]];

/** The answer to a request that opens no WebSocket (RFC 6455 section 4.2.1). */
function refusalOf({ line, fields }: HttpHead): PlainAnswer | undefined {
  const has = (name: string, pattern: RegExp): boolean => pattern.test(fields.get(name) ?? "");
  const wanted = ["Upgrade: websocket", "Sec-WebSocket-Version: 13"];
  if (!/^GET .* HTTP\/1\.1$/.test(line) || !has("upgrade", /\bwebsocket\b/i) || !has("connection", /\bupgrade\b/i))
    return HEALTH.test(line)
      ? ["200 OK", "ok\n"]
      : ["426 Upgrade Required", "This takes only WebSockets from restpipe's clients.\n", ...wanted];
  if (!has("sec-websocket-version", /^13$/))
    return ["426 Upgrade Required", "This takes only version 13 of WebSockets.\n", ...wanted];
  return has("sec-websocket-key", /^[a-z\d+/]{22}==$/i)
    ? undefined
    : ["400 Bad Request", "Sec-WebSocket-Key must be 16 bytes in base64.\n"];
}

/** `--listen-ws`: plain HTTP, for the operator's own proxy to put HTTPS before. */
class WebSocketListener implements Listener {
  readonly address: Endpoint;
  private readonly listener: TCPSocketListener<SocketConnection>;
  private readonly incoming: IncomingConnections;
  private secureContext: tls.SecureContext;

  constructor(private readonly options: ListenOptions) {
    this.incoming = new IncomingConnections(options);
    this.secureContext = contextOf(options.credentials);
    try {
      this.listener = bindPort(options.address, {
        ...SocketConnection.plainHandlers,
        open: (socket) => void this.accept(socket),
      });
    } catch (error) {
      throw new BindError(error, formatHostPort(options.address), "--listen-ws");
    }
    this.address = { scheme: "ws", host: this.listener.hostname, port: this.listener.port };
  }

  replaceCredentials(credentials: Credentials): void {
    this.secureContext = contextOf(credentials);
  }

  stop(): void {
    this.listener.stop(false);
  }

  private async accept(socket: Socket<SocketConnection>): Promise<void> {
    const { incoming } = this;
    const outer = incoming.accept(socket);
    const head = (await incoming.identify(outer)) && (await outer.readPreface(parseHttpHead).catch(ignore));
    if (!head) return outer.terminate();
    const { line, fields } = head;
    const refusal = refusalOf(head);
    if (refusal) return this.decline(outer, line, refusal);
    const key = fields.get("sec-websocket-key") ?? "";
    const source =
      incoming.isBalancer(outer.address) && forwardedFor(fields.get("x-forwarded-for") ?? "", incoming.isBalancer);
    const chosen =
      fields.get("sec-websocket-protocol") === SUBPROTOCOL ? [`Sec-WebSocket-Protocol: ${SUBPROTOCOL}`] : [];
    outer.write(
      headOf(
        "HTTP/1.1 101 Switching Protocols",
        "Connection: Upgrade",
        "Upgrade: websocket",
        `Sec-WebSocket-Accept: ${acceptFor(key)}`,
        ...chosen,
      ),
    );
    const { handshakes, alpn } = this.options;
    handshakes.delete(outer);
    if (source) outer.address = source;
    const inner = {
      isServer: true,
      secureContext: this.secureContext,
      ALPNProtocols: [...alpn],
      requestCert: true,
      rejectUnauthorized: false,
    };
    const connection: SecureConnection = new NestedTls(
      new WebSocketConnection(outer, false),
      false,
      (stream: Duplex) => new tls.TLSSocket(stream, inner),
      {
        ready: () => incoming.secured(connection),
        closed: (reason) => incoming.closed(connection, reason),
      },
    );
    handshakes.add(connection);
  }

  private decline(outer: SocketConnection, line: string, [status, text, ...more]: PlainAnswer): void {
    const head = headOf(
      `HTTP/1.1 ${status}`,
      "Content-Type: text/plain",
      `Content-Length: ${text.length}`,
      "Connection: close",
      ...more,
    );
    outer.write(Buffer.concat([head, Buffer.from(line.startsWith("HEAD ") ? "" : text)]));
    outer.end();
  }
}

/** `ws://` and `wss://`. */
export const websocket: Transport = { dial, listen: (options) => new WebSocketListener(options) };
