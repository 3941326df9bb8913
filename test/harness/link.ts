import net from "node:net";
import { defer, freePort } from "./process.ts";

const TICK_MS = 20;

function carry(from, to, link, connection) {
  let chain = Promise.resolve();
  let held = 0;
  const later = (work) => {
    chain = chain.then(work);
  };
  from.on("data", (bytes) => {
    if (connection.swallowed || link.swallowing) {
      connection.swallowed = true;
      return;
    }
    if (performance.now() - connection.usedAt > link.forgetsAfterMs) {
      connection.swallowed = true;
      return;
    }
    connection.usedAt = performance.now();
    link.bytes += bytes.length;
    const due = performance.now() + link.delayMs;
    held += bytes.length;
    if (held > (link.bytesPerSecond ? 64 * 1024 : 64 << 20)) from.pause();
    later(async () => {
      if (due > performance.now()) await Bun.sleep(due - performance.now());
      for (let at = 0; at < bytes.length && !to.destroyed; ) {
        const piece = bytes.subarray(at, link.bytesPerSecond ? at + (link.bytesPerSecond * TICK_MS) / 1000 : undefined);
        at += piece.length;
        if (!to.write(piece)) await new Promise((resolve) => to.write("", resolve));
        if (link.bytesPerSecond) await Bun.sleep((piece.length / link.bytesPerSecond) * 1000);
      }
      held -= bytes.length;
      if (held < 32 * 1024 || !link.bytesPerSecond) from.resume();
    });
  });
  from.on("error", () => {});
  from.on("close", () => connection.swallowed || link.swallowing || later(() => to.end()));
}

/** A TCP link to a local port that can be delayed (each way), throttled, cut, or made to drop everything. */
export async function startLink(target, settings = {}) {
  const connections = new Set();
  const link = {
    port: freePort(),
    target,
    delayMs: 0,
    bytesPerSecond: 0,
    /** A connection that has lost bytes stays dead and silent, as behind a NAT that forgot it. */
    swallowing: false,
    /** As a NAT does, it forgets a connection that has been idle for this long. */
    forgetsAfterMs: Number.POSITIVE_INFINITY,
    refusing: false,
    bytes: 0,
    accepted: [],
    ...settings,
    cut() {
      for (const { sockets } of connections) for (const socket of sockets) socket.destroy();
      connections.clear();
    },
    swallowOpenConnections() {
      for (const connection of connections) connection.swallowed = true;
    },
  };
  const server = net.createServer({ noDelay: true }, (inner) => {
    link.accepted.push(performance.now());
    if (link.refusing) return inner.destroy();
    const outer = net.connect({ host: "127.0.0.1", port: link.target, noDelay: true });
    const connection = { sockets: [inner, outer], swallowed: false, usedAt: performance.now() };
    connections.add(connection);
    for (const socket of [inner, outer])
      socket.on("close", () => inner.destroyed && outer.destroyed && connections.delete(connection));
    carry(inner, outer, link, connection);
    carry(outer, inner, link, connection);
  });
  await new Promise((resolve) => server.listen(link.port, "127.0.0.1", resolve));
  defer(() => {
    server.close();
    link.cut();
  });
  return link;
}
