import { defer, eventually, freePort } from "./process.ts";

/** A socket that keeps what it receives. With `answer`, it sends back what that returns. */
export async function udpSocket({ hostname = "127.0.0.1", port = 0, answer } = {}) {
  const got = [];
  const data = (socket, bytes, from, address) => {
    if (answer) socket.send(answer(bytes, from), from, address);
    else got.push(bytes);
  };
  const socket = await Bun.udpSocket({ hostname, port, socket: { data, error() {} } });
  defer(() => socket.close());
  const send = (to, bytes) => {
    try {
      socket.send(bytes, to, "127.0.0.1");
    } catch {}
  };
  return {
    port: socket.port,
    got,
    send,
    close: () => socket.close(),
    /** Sends once, and waits for the answer. */
    async ask(to, bytes) {
      send(to, bytes);
      return eventually(() => got.shift());
    },
    /** Sends until there is one. */
    insist: (to, bytes) => eventually(() => got.splice(0).at(-1) ?? send(to, bytes)),
  };
}

export const udpEcho = async (answer = (bytes) => bytes) => (await udpSocket({ port: freePort(), answer })).port;
