import net from "node:net";
import { listen } from "./http.ts";
import { defer } from "./process.ts";
import { dialRaw } from "./raw-http.ts";

/** What a socket receives, and how that ends: `end` or `reset`. */
export function received(socket) {
  const pieces = [];
  socket.on("data", (bytes) => pieces.push(bytes));
  return new Promise((resolve) => {
    const settle = (how) => () =>
      resolve({ how, bytes: Buffer.concat(pieces), text: Buffer.concat(pieces).toString() });
    socket.on("end", settle("end")).on("error", settle("reset")).on("close", settle("reset"));
  });
}

export const serveTcp = (onSocket, address) =>
  listen(
    net.createServer({ allowHalfOpen: true, noDelay: true }, (socket) => {
      defer(() => socket.destroy());
      onSocket(socket.on("error", () => {}));
    }),
    address,
  );

export const serveEcho = (address) => serveTcp((socket) => socket.pipe(socket), address);

/** Resolves once the port has echoed something. */
export async function openEcho(port, word = "hello") {
  const socket = dialRaw(port);
  defer(() => socket.destroy());
  socket.write(word);
  await new Promise((resolve, reject) => socket.once("data", resolve).once("error", reject));
  return socket;
}

/** Sends the bytes, ends, and returns what comes back. */
export function through(port, bytes) {
  const socket = dialRaw(port);
  socket.end(bytes);
  return received(socket);
}
