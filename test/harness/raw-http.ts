import net from "node:net";

// HTTP/1.1 read and written by hand, so that a test controls every byte and shares no parser with the product.

export const latin1 = (text) => Buffer.from(text, "latin1");

/** Reads a socket as it is asked to. Each method throws when the connection ends first. */
export function readerOf(socket) {
  let [held, ended, wake] = [Buffer.alloc(0), "", () => {}];
  const arrived = [];
  const end = (how) => () => {
    ended ||= how;
    wake();
  };
  socket.on("data", (bytes) => {
    if (arrived.push(bytes) > 4) socket.pause();
    wake();
  });
  socket.on("end", end("end")).on("error", end("reset")).on("close", end("reset"));
  async function more() {
    while (!arrived.length) {
      if (ended) throw new Error(ended);
      socket.resume();
      await new Promise((resolve) => {
        wake = resolve;
      });
    }
    held = Buffer.concat([held, ...arrived.splice(0)]);
  }
  function take(size) {
    const bytes = held.subarray(0, size);
    held = held.subarray(bytes.length);
    return bytes;
  }
  async function line() {
    while (!held.includes("\r\n")) await more();
    return take(held.indexOf("\r\n") + 2)
      .toString("latin1")
      .slice(0, -2);
  }
  async function bytes(size, into) {
    for (let left = size; left > 0; left -= into.at(-1).length) {
      if (!held.length) await more();
      into.push(take(left));
    }
  }
  async function fields() {
    const list = [];
    for (let text = await line(); text; text = await line()) {
      const colon = text.indexOf(":");
      list.push([text.slice(0, colon), text.slice(colon + 1).replace(/^[ \t]+|[ \t]+$/g, "")]);
    }
    return list;
  }
  return {
    async head() {
      const start = await line();
      const list = await fields();
      const get = (name) => list.find(([each]) => each.toLowerCase() === name)?.[1];
      return { start, fields: list, get };
    },
    /** Never throws: `whole` says whether the body ended as its framing requires. */
    async body(head, untilClosed = false) {
      const pieces = [];
      const result = (whole, trailers = []) => ({ bytes: Buffer.concat(pieces), whole, trailers });
      const chunked = head.get("transfer-encoding") !== undefined;
      const unframed = untilClosed && !chunked && head.get("content-length") === undefined;
      try {
        while (chunked) {
          const size = Number.parseInt(await line(), 16);
          if (size === 0) return result(true, await fields());
          await bytes(size, pieces);
          if (Number.isNaN(size) || (await line()) !== "") return result(false);
        }
        await bytes(
          unframed ? Number.POSITIVE_INFINITY : Number.parseInt(head.get("content-length") ?? "0", 10),
          pieces,
        );
        return result(true);
      } catch {
        return result(unframed && ended === "end");
      }
    },
  };
}

/** A number among the pieces is a pause in milliseconds. Resolves when the kernel has them all, or takes no more. */
export async function writePieces(socket, pieces) {
  for (const piece of pieces) {
    if (socket.destroyed) return;
    if (typeof piece === "number") await Bun.sleep(piece);
    else await new Promise((resolve) => socket.write(typeof piece === "string" ? latin1(piece) : piece, resolve));
  }
}

export const dialRaw = (port) => net.connect({ host: "127.0.0.1", port, noDelay: true, allowHalfOpen: true });

/** The next final response. With no head at all, its status is 0. */
export async function readResponse(reader, method = "GET", beforeBody = undefined) {
  for (;;) {
    const head = await reader.head().catch(() => {});
    if (!head) return { status: 0, whole: false, fields: [], get() {}, bytes: Buffer.alloc(0) };
    const status = Number(head.start.split(" ")[1]);
    if (status < 200 && status !== 101) continue;
    await beforeBody?.(status);
    const bodiless = method === "HEAD" || [101, 204, 304].includes(status);
    const body = bodiless ? { bytes: Buffer.alloc(0), whole: true, trailers: [] } : await reader.body(head, true);
    return { ...head, status, ...body };
  }
}

/** Sends the pieces on a connection of their own while it reads the response. */
export async function exchange(port, pieces, method = "GET") {
  const socket = dialRaw(port);
  const response = readResponse(readerOf(socket), method);
  void writePieces(socket, pieces);
  return response.finally(() => socket.destroy());
}

/** For `net.createServer` and `tls.createServer`: calls `answer` with the head of each request on a connection. */
export const rawService = (answer) => async (socket) => {
  const reader = readerOf(socket);
  socket.setNoDelay(true);
  while (!socket.destroyed) {
    const head = await reader.head().catch(() => {});
    if (!head) break;
    await answer(head, reader, socket);
  }
  socket.destroy();
};
