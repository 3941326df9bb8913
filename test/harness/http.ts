import net from "node:net";
import { defer, freePort, tool } from "./process.ts";

export const curl = (...args) => [tool("curl"), "--silent", "--show-error", "--noproxy", "*", ...args];

/** Sends a request exactly as written, and returns all that comes back. */
export function rawRequest(port, target, { method = "GET", headers = ["Host: localhost"], body = "" } = {}) {
  const socket = net.connect({ host: "127.0.0.1", port });
  socket.write(
    Buffer.from([`${method} ${target} HTTP/1.1`, ...headers, "Connection: close", "", body].join("\r\n"), "latin1"),
  );
  let text = "";
  socket.on("data", (bytes) => {
    text += bytes.toString("latin1");
  });
  socket.on("error", () => {});
  return new Promise((resolve) => socket.on("close", () => resolve({ status: Number(text.slice(9, 12)), text })));
}

/** Sends a GET and never reads the answer. */
export function stalledReader(port, target) {
  const socket = net.connect({ host: "127.0.0.1", port });
  socket.on("error", () => {}).pause();
  socket.write(`GET ${target} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
  defer(() => socket.destroy());
  return socket;
}

export async function listen(server, address = freePort()) {
  await new Promise((resolve) =>
    typeof address === "number" ? server.listen(address, "127.0.0.1", resolve) : server.listen(address, resolve),
  );
  defer(() => {
    server.close();
    server.closeAllConnections?.();
  });
  return address;
}

export const ndjson = (text) =>
  text
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
export const sha256 = (bytes) => Bun.CryptoHasher.hash("sha256", bytes, "hex");
export const randomBytes = (size) => crypto.getRandomValues(new Uint8Array(size));
