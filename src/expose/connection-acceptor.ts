import type { IncomingMessage, Server } from "node:http";
import * as net from "node:net";
import { canonicalIp, type HostPort } from "../base/address.ts";
import { codeOf, ignore } from "../base/errors.ts";
import { keepingLast } from "../base/last-result.ts";
import { LIMITS } from "../base/limits.ts";
import type { Network } from "../base/networks.ts";
import { stopAccepting } from "../runtime/stop-accepting.ts";
import { limited } from "../telemetry/log.ts";
import { parseProxyHeader } from "../transport/proxy/proxy-protocol.ts";
import type { Arrival } from "./true-visitor.ts";
import { admitVisitor } from "./visitors.ts";

const logHttp2 = limited("warn", "visitors that speak only HTTP/2");

export const SERVER_OPTIONS = {
  maxHeaderSize: LIMITS.siteHeadBytes,
  headersTimeout: LIMITS.siteHeadSeconds * 1000,
  handshakeTimeout: LIMITS.siteHeadSeconds * 1000,
  keepAliveTimeout: LIMITS.siteIdleSeconds * 1000,
  // An upload may take any time as long as it keeps moving. The call's own timeout ends one that stalls.
  requestTimeout: 0,
  connectionsCheckingInterval: 1000,
};

const STATUSES: Record<string, string> = {
  HPE_HEADER_OVERFLOW: "431 Request Header Fields Too Large",
  ERR_HTTP_REQUEST_TIMEOUT: "408 Request Timeout",
};

const canonical = keepingLast(canonicalIp);

function peerOf(socket: net.Socket): string {
  return canonical(socket.remoteAddress ?? "") ?? "";
}

function placeOf(socket: net.Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort}`;
}

/** Lets connections in to an HTTP server: counts them, and reads a proxy's PROXY header. */
export class ConnectionAcceptor {
  /**
   * A plain listener in front of the HTTP server. It exists only where there are proxies, since the HTTP server is
   * faster when it listens by itself.
   */
  private before: net.Server | undefined;
  private readonly claims = new Map<string, string>();
  /** The sockets with a response under way, into which nothing else may be written. */
  private readonly busy = new WeakMap<net.Socket, { headersSent: boolean; writableEnded: boolean }>();

  constructor(
    private readonly server: Server,
    private readonly address: HostPort,
    private readonly isProxy: Network,
  ) {
    // Behind the plain listener, the HTTP server only hears of connections that have been admitted already.
    server.on("connection", (socket) => this.before || this.admit(socket));
    server.on("request", (request, response) => this.busy.set(request.socket, response));
    server.on("clientError", (error, socket) => this.refuse(error, socket as net.Socket));
  }

  /** Starts to listen, unless it already does so in a way that fits. It is called at the start and at each reload. */
  async open(forProxies: boolean): Promise<void> {
    const { server } = this;
    const wasOpen = server.listening;
    if (this.before || (wasOpen && !forProxies)) return;
    if (wasOpen) stopAccepting(server);
    if (forProxies)
      this.before = net.createServer({ allowHalfOpen: true, noDelay: true }, (socket) => this.admit(socket));
    await new Promise<void>((resolve, reject) =>
      (this.before ?? server).on("error", reject).listen({ ...this.address, exclusive: true }, resolve),
    );
    // The HTTP server starts checking its timeouts on this event, which it would not get without listening itself.
    if (forProxies && !wasOpen) server.emit("listening");
  }

  arrivalOf({ socket }: IncomingMessage): Arrival {
    return { peer: peerOf(socket), claimed: this.claims.size ? this.claims.get(placeOf(socket)) : undefined };
  }

  close(): void {
    this.server.close(ignore);
    this.before?.close(ignore);
  }

  private admit(socket: net.Socket): void {
    const proxied = this.isProxy(peerOf(socket));
    const leave = admitVisitor(peerOf(socket), proxied);
    if (!leave) socket.destroy();
    else if (socket.once("close", leave) && proxied) this.readHeader(socket);
    else if (this.before) this.server.emit("connection", socket);
  }

  private readHeader(socket: net.Socket): void {
    const place = placeOf(socket);
    const timer = setTimeout(() => socket.destroy(), SERVER_OPTIONS.headersTimeout);
    const drop = (): void => void socket.destroy();
    let bytes = Buffer.alloc(0);
    const read = (piece: Buffer): void => {
      bytes = Buffer.concat([bytes, piece]);
      try {
        const header = parseProxyHeader(bytes);
        if (!header) return;
        clearTimeout(timer);
        socket.pause().off("data", read).off("end", drop);
        if (header.value) this.claims.set(place, header.value);
        if (bytes.length > header.size) socket.unshift(bytes.subarray(header.size));
        this.server.emit("connection", socket);
        if (!("setSecureContext" in this.server)) socket.resume();
      } catch {
        drop();
      }
    };
    socket.on("data", read).on("end", drop).on("error", ignore);
    socket.once("close", () => {
      clearTimeout(timer);
      this.claims.delete(place);
    });
  }

  private refuse(error: Error, socket: net.Socket): void {
    const code = codeOf(error);
    const response = this.busy.get(socket);
    if (code === "HPE_PAUSED_H2_UPGRADE" || code === "ERR_SSL_NO_APPLICATION_PROTOCOL")
      logHttp2(
        "A visitor speaks only HTTP/2, as gRPC does, and a site speaks HTTP/1.1. Give that service a port: --expose tcp://…",
        {
          address: peerOf(socket) || undefined,
        },
      );
    const answerable =
      socket.writable && /^(HPE_|ERR_HTTP_)/.test(code) && (!response?.headersSent || response.writableEnded);
    if (!answerable) socket.destroy();
    else
      socket.end(`HTTP/1.1 ${STATUSES[code] ?? "400 Bad Request"}\r\nConnection: close\r\n\r\n`, () =>
        socket.destroy(),
      );
  }
}
