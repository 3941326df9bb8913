import type { Socket } from "node:net";
import { codeOf, ignore, messageOf } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { within } from "../base/wait.ts";
import { EMPTY, isBytes, streamOf } from "../event/body.ts";
import { hasNoBody, toChunk } from "../event/http.ts";
import type { Reply, Route } from "../event/types.ts";
import { Splice } from "../transport/splice.ts";
import { type DuplexSocket, KEEP_ALIVE_MS, type SocketReader } from "../transport/stream-socket.ts";
import { headFor, resetSocket } from "./site-http.ts";
import { type SiteRequest, sendSiteRequest } from "./site-request.ts";

/** The socket that `node:http` hands over for an upgrade. */
class UpgradedSocket implements DuplexSocket {
  reader: SocketReader = { data: ignore, ended: ignore, closed: ignore };

  constructor(private readonly socket: Socket) {
    socket.allowHalfOpen = true;
    socket
      .on("data", (bytes: Buffer) => this.reader.data(bytes))
      .on("end", () => this.reader.ended())
      .on("error", (error) => this.reader.closed(codeOf(error) || messageOf(error)))
      .on(
        "close",
        () => (socket.readableEnded && socket.writableEnded) || this.reader.closed("it closed the connection"),
      );
  }

  write(bytes: Uint8Array): Promise<boolean> {
    return new Promise((resolve) => this.socket.write(bytes, (error) => resolve(!error)));
  }

  pause(): void {
    this.socket.pause();
  }

  resume(): void {
    this.socket.resume();
  }

  keepAlive(): void {
    this.socket.setKeepAlive(true, KEEP_ALIVE_MS);
  }

  shutdown(): void {
    this.socket.end();
  }

  close(): void {
    this.socket.destroySoon();
  }

  reset(): void {
    if (!this.socket.destroyed) resetSocket(this.socket);
  }
}

function headOf(reply: Reply, ...more: [string, string][]): Buffer {
  const { reason, fields } = headFor(reply, "get", more);
  const lines = fields.map((part, at) => (at % 2 ? `${part}\r\n` : `${part}: `));
  return Buffer.from(`HTTP/1.1 ${reply.status} ${reason}\r\n${lines.join("")}\r\n`, "latin1");
}

/** Sends an answer other than 101. The connection ends with that answer. */
async function decline(socket: DuplexSocket, reply: Reply, verb: string): Promise<void> {
  const send = async (bytes: Uint8Array): Promise<void> => {
    if (!(await within(LIMITS.siteIdleSeconds * 1000, Promise.resolve(socket.write(bytes)), "")))
      throw new Error("it left");
  };
  const bodiless = hasNoBody(verb, reply.status);
  const chunked = !bodiless && !isBytes(reply.body) && reply.length === undefined;
  const framing: [string, string][] = chunked ? [["Transfer-Encoding", "chunked"]] : [];
  await send(headOf(reply, ...framing, ["Connection", "close"]));
  for await (const piece of bodiless ? [] : streamOf(reply.body)) await send(chunked ? toChunk(piece) : piece);
  if (chunked) await send(toChunk(EMPTY));
}

/** Asks the service to switch protocols, and then carries the connection's bytes. */
export async function upgrade(
  visit: SiteRequest | Reply,
  route: Route,
  protocols: string,
  raw: Socket,
  early: Uint8Array,
): Promise<void> {
  const socket = new UpgradedSocket(raw);
  const event = "event" in visit ? visit.event : undefined;
  let reply = visit as Reply;
  if ("event" in visit) {
    const splice = new Splice(socket, "visitor", early);
    Object.assign(visit.event, { upgrade: protocols, body: splice.body });
    splice.follow(visit.event, visit.site.exposure.to, visit.visitor.address);
    reply = await sendSiteRequest(visit, route);
    visit.event.lifetime.replied();
    if (reply.status === 101) {
      await socket.write(headOf(reply, ["Connection", "Upgrade"], ["Upgrade", reply.upgrade ?? ""]));
      return splice.open(reply.body);
    }
    splice.abandon();
  }
  await decline(socket, reply, event?.verb ?? "get").then(
    () => socket.close(),
    () => socket.reset(),
  );
  event?.lifetime.end("cancelled");
}
