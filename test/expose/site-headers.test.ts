import { expect, test } from "bun:test";
import { once } from "node:events";
import net from "node:net";
import { listen } from "../harness/http.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { freePort, tempDir } from "../harness/process.ts";
import { exchange, rawService } from "../harness/raw-http.ts";
import { ask, dialFrom } from "../harness/sites.ts";

async function startSite(noun, flags) {
  const port = freePort();
  await startClient(await startServer(["--expose", `${port}=/client/web1/${noun}`]), "web1", flags);
  return port;
}

test("a 426 says which protocol is required, and its connection is kept or closed as the visitor asked", async () => {
  const refusal =
    "HTTP/1.1 426 Upgrade Required\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nContent-Length: 0\r\n\r\n";
  const service = await listen(net.createServer(rawService((_, __, socket) => socket.write(refusal))));
  const port = await startSite("app", ["--forward", `app=http://127.0.0.1:${service}`]);
  const kept = dialFrom("127.0.0.1", port);
  const closed = once(kept, "end");
  for (const [socket, fields] of [
    [kept, {}],
    [kept, { Connection: "close" }],
    [dialFrom("127.0.0.1", port), { Connection: "Upgrade", Upgrade: "other" }],
  ]) {
    const { status, get } = await ask(socket, "/", fields);
    expect([status, get("upgrade")]).toEqual([426, "websocket"]);
  }
  await closed;
});

test("a condition on two lines is one list", async () => {
  const port = await startSite("www", ["--files", `www=${tempDir({ "a.txt": "text" })}`]);
  const get = (lines) => exchange(port, [`GET /a.txt HTTP/1.1\r\nHost: localhost\r\n${lines}\r\n`]);
  const etag = (await get("")).get("etag");
  const statusOf = async (name) => (await get(`${name}: "other"\r\n${name}: ${etag}\r\n`)).status;
  expect([await statusOf("If-Match"), await statusOf("If-None-Match")]).toEqual([200, 304]);
});
