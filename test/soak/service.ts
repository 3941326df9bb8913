import { appendFileSync } from "node:fs";
import net from "node:net";
import { listen } from "../harness/http.ts";
import { rawService, writePieces } from "../harness/raw-http.ts";
import { bodyOf } from "./pattern.ts";

/** The service behind every node's `--forward`. It owns up as the handler does, and writes its chunks in bursts. */
export function startService(runs) {
  const answer = async (head, reader, socket) => {
    const [, me, what, mark, size] = head.start.split(" ")[1].split("/");
    const expected = bodyOf(mark, Number(size));
    appendFileSync(runs, `ran ${mark} ${me}\n`);
    const { bytes, whole } = await reader.body(head);
    if (!whole) return socket.destroy();
    if (what === "upload" && !bytes.equals(expected)) appendFileSync(runs, `short ${mark} ${me}\n`);
    const caller = head.get("x-restpipe-peer");
    const body = what === "upload" ? Buffer.from(JSON.stringify({ mark, me, caller })) : expected;
    const bursts = [
      `HTTP/1.1 200 OK\r\nContent-Type: ${what === "upload" ? "application/json" : "text/plain"}\r\nTransfer-Encoding: chunked\r\n\r\n`,
    ];
    for (let at = 0; at < body.length; at += 2048) {
      const chunk = body.toString("latin1", at, at + 2048);
      if (bursts.at(-1).length > 50_000) bursts.push(20, "");
      bursts.push(`${bursts.pop()}${chunk.length.toString(16)}\r\n${chunk}\r\n`);
    }
    await writePieces(socket, [...bursts.slice(0, -1), `${bursts.at(-1)}0\r\n\r\n`]);
    if (head.get("connection") === "close") socket.end();
  };
  return listen(net.createServer(rawService(answer)));
}
