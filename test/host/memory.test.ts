import { expect, test } from "bun:test";
import { join } from "node:path";
import { protocol1 } from "../../src/wire/codec.ts";
import { curl } from "../harness/http.ts";
import { startClient, startPair, startServer } from "../harness/nodes.ts";
import { credentials, dialPeer, frame, protocol1Shim } from "../harness/peer.ts";
import { eventually, mustExec, restpipe, tempDir } from "../harness/process.ts";
import { exchange } from "../harness/raw-http.ts";

const MiB = 2 ** 20;
const HANDLER_FILE = `let open = Promise.withResolvers();
  export default {
    post_size: async (_, [, data]) => (await Bun.sleep(50), data.length),
    post_held: async (_, [, data]) => (await open.promise, data.length),
    get_open: () => { open.resolve(); open = Promise.withResolvers(); },
    get_large: () => Buffer.alloc(16 << 20, "x"),
    get_small: () => "small",
  };`;
const flags = (...more) => ["--handler", join(tempDir({ "handler.ts": HANDLER_FILE }), "handler.ts"), ...more];

/** 200 requests at once, by curl, so that this process holds none of the bodies. Returns how many got each status. */
async function flood(url, ...more) {
  const body = join(tempDir({ body: Buffer.alloc(16 * MiB, "x") }), "body");
  const upload = more.includes("GET") ? [] : ["-X", "POST", "-H", "Expect:", "-T", body];
  const all = [
    "-Z",
    "--parallel-immediate",
    "--parallel-max",
    "200",
    "-o",
    "/dev/null",
    "-w",
    "%{http_code} %header{x-event-delivery}\n",
  ];
  const lines = (await mustExec(curl(...all, ...upload, ...more, `${url}?[1-200]`))).trim().split("\n");
  return Object.fromEntries(
    Array.from(
      Map.groupBy(lines, (line) => line.trim()),
      ([status, some]) => [status, some.length],
    ),
  );
}

test.each([
  ["uploads to a handler", "/client/web1/size", 200, []],
  ["chunked text", "/client/web1/size", 200, ["-H", "Transfer-Encoding: chunked", "-H", "Content-Type: text/plain"]],
  ["a fan-out", "/client/web*/size", 200, []],
  ["deferred calls", "/client/web1/size", 202, ["-H", "Prefer: respond-async"]],
  ["a handler's results", "/client/web1/large", 200, ["-X", "GET"]],
  ["protocol 1", "/client/web1/size", 200, []],
])("200 bodies of 16 MiB, as %s, keep each node under 1 GB", async (what, path, status, more) => {
  const { server, client } = await startPair(flags(), { through: what === "protocol 1" ? protocol1Shim : undefined });
  const counts = await flood(server.url + path, ...more);
  expect(counts[status]).toBeGreaterThan(what === "protocol 1" ? 0 : 20);
  expect(
    Object.keys(counts).filter((each) => ![String(status), "429 not-sent", "507 not-sent"].includes(each)),
  ).toEqual([]);
  await eventually(async () => (await server.metric("outbox_events")) === 0, "the outbox to empty", 90_000);
  for (const node of [server, client]) {
    expect(node.process.memory("VmHWM")).toBeLessThan(1e9);
    await eventually(async () => (await node.metric("buffered_bytes")) === 0);
  }
});

const SMALL_BUDGET = ["--max-body", "1MiB", "--max-buffered", "4MiB"];
const upload = (node, path, headers) => node.call(path, { method: "POST", body: Buffer.alloc(MiB), headers });

test("a peer that fills its share waits and then gets 429, while small calls and other peers go on", async () => {
  const server = await startServer(flags(...SMALL_BUDGET));
  const [greedy, modest] = [await startClient(server, "greedy"), await startClient(server, "modest")];
  const held = [1, 2, 3, 4].map(() => upload(greedy, "/server/held"));
  await eventually(async () => (await server.metric("buffered_waiting")) === 2);
  expect(await server.metric("buffered_bytes")).toBe(2 * MiB);
  expect(await upload(greedy, "/server/size", { "x-event-timeout": "3" })).toMatchObject({
    status: 429,
    delivery: "not-sent",
  });
  expect([await greedy.json("/server/small"), (await upload(modest, "/server/size")).json]).toEqual(["small", MiB]);
  const done = Promise.all(held);
  await eventually(() => greedy.call("/server/open").then(() => Bun.peek.status(done) !== "pending"));
  expect((await done).map(({ json }) => json)).toEqual([MiB, MiB, MiB, MiB]);
});

test("half-read bodies give up their room to one that waits", async () => {
  const { server, client } = await startPair(flags(...SMALL_BUDGET));
  const stalled = [1, 2].map(() => {
    const head = `POST /server/size HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${MiB}\r\n\r\n`;
    return exchange(client.http, [head, Buffer.alloc(MiB / 2)]);
  });
  await eventually(async () => (await server.metric("buffered_bytes")) === 2 * MiB);
  expect((await upload(client, "/server/size")).json).toBe(MiB);
  const first = await Promise.race(stalled);
  expect([first.status, first.get("x-event-delivery")]).toEqual([429, "not-sent"]);
});

test("a protocol 1 peer is not read while there is no room, is then refused, and keeps its pipe", async () => {
  const server = await startServer(flags(...SMALL_BUDGET, "--wait", "0.3"));
  const peer = await dialPeer(server.port, credentials(await server.issue("old"), "client"));
  const event = (id, verb, noun, size) =>
    frame(0x02, id, protocol1.Event.encode({ version: 1, verb, noun, data: Buffer.alloc(size, "x") }).finish());
  peer.write(...[1, 2, 3].map((id) => event(id, "post", "held", MiB - 100)), event(4, "get", "open", 0));
  const replies = [];
  while (replies.length < 4) replies.push(await peer.next(0x81));
  const codes = replies.sort((a, b) => a.id - b.id).map(({ payload }) => protocol1.EventReply.decode(payload).code);
  expect([codes, peer.closed]).toEqual([[0, 0, 254, 0], false]);
});

test("a budget with no room for one body is refused at start-up", async () => {
  const { code, stderr } = await restpipe(["server", "--dir", tempDir(), "--max-buffered", "1MiB"]);
  expect([code, stderr]).toEqual([2, expect.stringContaining("room for one body of --max-body")]);
});
