import { writeFileSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { listen } from "./http.ts";
import { defer, tempDir } from "./process.ts";
import { rawService, readerOf, readResponse, writePieces } from "./raw-http.ts";

/** A config file that a test can change. */
export function configFile(values) {
  const path = join(tempDir(), "config.json");
  const set = (next) => writeFileSync(path, JSON.stringify(next));
  set(values);
  return {
    set,
    flags: ["--config", path],
    async reload(node, next) {
      const before = node.process.stderr.match(/Reloaded/g)?.length ?? 0;
      set(next);
      node.process.signal("SIGHUP");
      await node.logged("Reloaded", before + 1);
    },
  };
}

/** A service that answers with what it was asked. `/slow/MS` waits, and an upgrade is echoed. */
export const mirrorService = () =>
  listen(
    net.createServer(
      rawService(async (head, reader, socket) => {
        const target = head.start.split(" ")[1];
        const fields = Object.fromEntries(head.fields.map(([name, value]) => [name.toLowerCase(), value]));
        const said = JSON.stringify({ target, fields, body: String((await reader.body(head)).bytes) });
        await Bun.sleep(Number(/^\/slow\/(\d+)/.exec(target)?.[1] ?? 0));
        socket.write(
          fields.upgrade
            ? `HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: ${fields.upgrade}\r\nX-Asked: ${said}\r\n\r\n`
            : `HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: ${said.length}\r\n\r\n${said}`,
        );
      }),
    ),
  );

/** Every address of 127/8 is this machine's, so each can be another visitor. */
export function dialFrom(localAddress, port) {
  const socket = net.connect({ host: "127.0.0.1", port, localAddress, noDelay: true });
  defer(() => socket.destroy());
  return socket;
}

/** One GET on this connection. `asked` is what a mirror saw. */
export async function ask(socket, target = "/", fields = {}, preface = "") {
  socket.reader ??= readerOf(socket);
  const lines = Object.entries({ Host: "localhost", ...fields }).map(([name, value]) => `${name}: ${value}\r\n`);
  void writePieces(
    socket,
    [preface, `GET ${target} HTTP/1.1\r\n${lines.join("")}\r\n`].filter((each) => each.length),
  );
  const response = await readResponse(socket.reader);
  const said = response.get("content-type") === "application/json" ? String(response.bytes) : response.get("x-asked");
  return { ...response, text: String(response.bytes), asked: said && JSON.parse(said) };
}

export const basic = (password) => ({ Authorization: `Basic ${btoa(`me:${password}`)}` });
