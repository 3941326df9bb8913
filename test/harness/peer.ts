import { readFileSync } from "node:fs";
import { join } from "node:path";
import tls from "node:tls";
import { protocol2 } from "../../src/wire/codec.ts";
import { defer, eventually, freePort } from "./process.ts";

// Peers that speak frames by hand, with none of the product's pipe code.

export const hex = (text) => Buffer.from(text.replace(/\s/g, ""), "hex");

export function frame(type, id, payload = Buffer.alloc(0), flags = 0) {
  const header = Buffer.from([type, flags, 0, 0, 0, 0, 0, 0, 0, 0]);
  header.writeUInt32BE(payload.length, 2);
  header.writeUInt32BE(id, 6);
  return Buffer.concat([header, payload]);
}

export const message = (name, fields) => protocol2[name].encode(fields).finish();
export const eventFrame = (id, fields, flags) => frame(0x11, id, message("Event", { verb: "get", ...fields }), flags);

export function credentials(dir, role) {
  const read = (name) => readFileSync(join(dir, name), "utf8");
  return { key: read(`restpipe.${role}.key.pem`), cert: read(`restpipe.${role}.crt.pem`), ca: read("ca.crt.pem") };
}

function wrap(socket, onFrame) {
  let pending = Buffer.alloc(0);
  const peer = {
    socket,
    closed: false,
    frames: [],
    write: (...pieces) => socket.write(Buffer.concat(pieces)),
    /** Takes the oldest frame of this type. */
    next: (type) =>
      eventually(
        () => {
          const at = peer.frames.findIndex((each) => each.type === type);
          return at >= 0 && peer.frames.splice(at, 1)[0];
        },
        `a frame of type 0x${type.toString(16)}`,
      ),
    reply: async () => protocol2.Reply.decode((await peer.next(0x91)).payload),
    goAway: async () => protocol2.GoAway.decode((await peer.next(0x15)).payload),
    ended: () => eventually(() => peer.closed, "the connection to close"),
  };
  socket.on("data", (bytes) => {
    pending = Buffer.concat([pending, bytes]);
    while (pending.length >= 10 && pending.length >= 10 + pending.readUInt32BE(2)) {
      const raw = pending.subarray(0, 10 + pending.readUInt32BE(2));
      pending = pending.subarray(raw.length);
      const received = { type: raw[0], flags: raw[1], id: raw.readUInt32BE(6), payload: raw.subarray(10), raw };
      if (!onFrame?.(received, peer)) peer.frames.push(received);
    }
  });
  socket.on("error", () => {});
  socket.on("close", () => {
    peer.closed = true;
  });
  defer(() => socket.destroy());
  return peer;
}

/** For `onFrame`. */
export const answerHeartbeats = ({ type, id }, peer) =>
  type === 0x01 && (peer.write(frame(0x80, id, hex("0801"))) || true);

export async function dialPeer(port, identity, { alpn, onFrame, ...options } = {}) {
  const socket = tls.connect({
    host: "127.0.0.1",
    port,
    ...identity,
    rejectUnauthorized: false,
    ALPNProtocols: alpn && [alpn],
    ...options,
  });
  const peer = wrap(socket, onFrame);
  await new Promise((resolve) => socket.once("secureConnect", resolve).once("close", resolve));
  return peer;
}

/** A protocol 2 client that has said hello. */
export async function greetedPeer(port, dir, { version = "test", ...options } = {}) {
  const peer = await dialPeer(port, credentials(dir, "client"), {
    alpn: "restpipe/2",
    onFrame: answerHeartbeats,
    ...options,
  });
  peer.write(frame(0x10, 0, message("Hello", { version })));
  await peer.next(0x90);
  return peer;
}

export async function listenPeer(identity, { alpn, onFrame, onSocket } = {}) {
  const peers = [];
  const options = { ...identity, requestCert: true, rejectUnauthorized: false, ...(alpn && { ALPNProtocols: [alpn] }) };
  const server = tls.createServer(options, (socket) =>
    onSocket ? onSocket(socket) : peers.push(wrap(socket, onFrame)),
  );
  server.on("tlsClientError", () => {});
  const port = freePort();
  await new Promise((resolve) => server.listen(port, "127.0.0.1", resolve));
  defer(() => void server.close());
  return { port, peers, first: () => eventually(() => peers[0], "a client") };
}

/** Sits between a client and its server and offers neither of them ALPN, so that both fall back to protocol 1. */
export function protocol1Shim(port, serverDir, clientDir) {
  return listenPeer(credentials(serverDir, "server"), {
    onSocket(inner) {
      const outer = tls.connect({
        host: "127.0.0.1",
        port,
        ...credentials(clientDir, "client"),
        rejectUnauthorized: false,
      });
      for (const [from, to] of [
        [inner, outer],
        [outer, inner],
      ])
        from
          .setNoDelay(true)
          .on("error", () => {})
          .on("close", () => to.destroy())
          .pipe(to);
    },
  });
}
