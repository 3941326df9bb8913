import { expect, test } from "bun:test";
import net from "node:net";
import { backoffMs } from "../../src/base/backoff.ts";
import { LIMITS } from "../../src/base/limits.ts";
import { REDIAL } from "../../src/pipe/dialler.ts";
import { fakeClock } from "../harness/clock.ts";
import { listen, ndjson } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import {
  DIRECTIONS,
  FAST_HEARTBEATS,
  HANDLER,
  startClient,
  startPair,
  startServer,
  towards,
} from "../harness/nodes.ts";
import { credentials, dialPeer } from "../harness/peer.ts";
import { defer, eventually, freePort, restpipe } from "../harness/process.ts";
import { SWARM_SEED, startSwarm } from "../harness/swarm.ts";

const waiting = (node, count) => eventually(async () => (await node.metric("calls_waiting")) === count);

test("the first retry comes within half a second, and none is over ten seconds from the last", () => {
  const pauses = (rounds) => Array.from({ length: 500 }, () => backoffMs(REDIAL, rounds));
  expect(Math.max(...pauses(0))).toBeLessThan(500);
  expect(Math.max(...[5, 20, 5000].flatMap(pauses))).toBeLessThan(10_000);
  expect(new Set(pauses(3)).size).toBeGreaterThan(400);
});

test("calls wait for an absent pipe on both sides, whichever node starts first", async () => {
  const server = await startServer([...HANDLER, "--wait", "600"]);
  const link = await startLink(server.port, { refusing: true });
  const client = await startClient(server, "web1", [...HANDLER, "--wait", "600"], { via: link.port, connect: false });
  expect([(await client.call("/_/health")).status, (await server.call("/_/health")).status]).toEqual([503, 200]);
  const calls = [client.json("/server/time/utc"), server.json("/client/web1/time/utc")];
  for (const node of [server, client]) await waiting(node, 1);
  link.refusing = false;
  expect(await Promise.all(calls)).toEqual(["utc", "utc"]);
});

test("a call that gave up waiting is not-sent, and does not run when the pipe comes", async () => {
  const server = await startServer(HANDLER);
  const link = await startLink(server.port, { refusing: true });
  const client = await startClient(server, "web1", ["--wait", "1"], { via: link.port, connect: false });
  const leaving = new AbortController();
  client.fetch("/server/note//left", { method: "POST", signal: leaving.signal }).catch(() => {});
  await waiting(client, 1);
  leaving.abort();
  expect(
    await client.call("/server/note//late", { method: "POST", headers: { "x-event-timeout": "0.1" } }),
  ).toMatchObject({ status: 504, delivery: "not-sent" });
  expect(await client.call("/server/note//waited", { method: "POST" })).toMatchObject({
    status: 503,
    code: 254,
    delivery: "not-sent",
  });
  link.refusing = false;
  await client.healthy();
  expect(await client.json("/server/notes")).toEqual(["start web1", "added web1 1"]);
});

test.each(DIRECTIONS)(
  "%s, a call on a pipe that dies is 502, is not resent, and the pipe comes back",
  async (direction) => {
    const way = towards(await startPair([...HANDLER, "--timeout", "600", "--heartbeat-timeout", "600"]), direction);
    const call = way.call("wait//lost");
    await way.noted("waiting lost");
    await way.to.kill();
    expect(await call).toMatchObject({ status: 502, code: 254, delivery: "unknown" });
    await way.to.start();
    expect(await way.json("notes")).not.toContain("waiting lost");
  },
);

test("both ends notice a link that silently drops everything, and recover", async () => {
  const pair = await startPair([...HANDLER, ...FAST_HEARTBEATS], { through: startLink });
  const { server, client, link } = pair;
  link.swallowing = true;
  const calls = DIRECTIONS.map((direction) => towards(pair, direction).call("time/utc"));
  for (const call of await Promise.all(calls)) expect(call).toMatchObject({ status: 502, delivery: "unknown" });
  for (const node of [server, client]) await node.logged("nothing was heard for 1.5 s");
  await client.logged("nothing answered within 1.5 s");
  link.swallowing = false;
  await client.healthy();
  expect(await server.json("/client/web1/time/utc")).toBe("utc");
});

test("an idle pipe stays up, even when the client's heartbeat is far slower than the server's timeout", async () => {
  const server = await startServer(["--heartbeat", "0.1", "--heartbeat-timeout", "1"]);
  await startClient(server, "web1", [...HANDLER, "--heartbeat", "100", "--heartbeat-timeout", "200"]);
  expect((await server.call("/client/web1/wait//idle", { headers: { "x-event-timeout": "2.5" } })).status).toBe(504);
  expect(server.process.stderr).not.toContain("disconnected");
});

test("a handler that blocks the event loop does not make its own node drop a live peer", async () => {
  const server = await startServer([...HANDLER, "--heartbeat", "0.1", "--heartbeat-timeout", "1"]);
  const client = await startClient(server, "web1", ["--heartbeat-timeout", "60"]);
  expect(await client.json("/server/block//2500")).toBe("unblocked");
  expect(await client.json("/server/time/utc")).toBe("utc");
  expect(server.process.stderr).not.toContain("disconnected");
});

test("a host that was suspended reconnects when it wakes", async () => {
  const { server, client } = await startPair([...HANDLER, ...FAST_HEARTBEATS]);
  client.process.signal("SIGSTOP");
  await server.logged("web1 disconnected: nothing was heard");
  const call = server.json("/client/web1/time/utc");
  client.process.signal("SIGCONT");
  expect(await call).toBe("utc");
});

test("the server drops a connection that stalls before TLS or before the hello", async () => {
  const server = await startServer(FAST_HEARTBEATS);
  const plain = net
    .connect({ host: "127.0.0.1", port: server.port })
    .on("error", () => {})
    .resume();
  const mute = await dialPeer(server.port, credentials(await server.issue("web1"), "client"), { alpn: "restpipe/2" });
  await mute.ended();
  await eventually(() => plain.destroyed);
  expect(await server.metric("handshakes")).toBe(0);
});

test("several servers are tried in turn, past one that is down and one that hangs", async () => {
  const first = await startServer(HANDLER, { env: { ME: "first" } });
  const second = await startServer(HANDLER, {
    dir: await first.issue("hub2", "--role", "server"),
    env: { ME: "second" },
  });
  const hanging = await listen(net.createServer((socket) => socket.on("error", () => {})));
  const servers = [freePort(), hanging, first.port, second.port].flatMap((port) => ["--server", `localhost:${port}`]);
  const client = await startClient(first, "web1", [...servers, ...FAST_HEARTBEATS], { via: null });
  expect(await client.json("/server/me")).toBe("first");
  await first.kill();
  await client.logged("The pipe closed");
  expect(await client.json("/server/me")).toBe("second");
});

test("past --max-clients a client is told so", async () => {
  const server = await startServer(["--max-clients", "1"]);
  await startClient(server, "web1");
  await (await startClient(server, "web2", [], { connect: false })).logged("--max-clients");
  expect(await server.connected()).toEqual(["web1"]);
});

test("a port that is taken is an error, for the pipe and for the front", async () => {
  const server = await startServer();
  const run = (listenPort, http) =>
    restpipe(["server", "--dir", server.dir, "--listen", `127.0.0.1:${listenPort}`, "--http", http]);
  expect(await run(server.port, "off")).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/something else is listening there.\n.*--listen/),
  });
  expect(await run(freePort(), server.http)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/something else is listening there.\n.*--http/),
  });
});

test("500 clients that all redial at once after a restart all come back, each under its own name", async () => {
  const server = await startServer();
  defer(startSwarm({ serverDir: server.dir, dir: await server.issue(SWARM_SEED), port: server.port, count: 500 }));
  const full = () => eventually(async () => (await server.metric("pipes")) === 500, "500 pipes", 60_000);
  await full();
  await server.kill();
  await server.start();
  await full();
  const lines = ndjson((await server.call("/client/swarm*/name")).text);
  expect(lines.filter(({ client, data }) => client === data)).toHaveLength(500);
});

test.each([-7200, 7200])("a clock that jumps by %d s drops no pipe and times no call out", async (seconds) => {
  const { env, set } = fakeClock();
  const { server, client } = await startPair([...HANDLER, ...FAST_HEARTBEATS], { env });
  const held = client.json("/server/wait//jump");
  await eventually(async () => (await client.json("/server/notes")).includes("waiting jump"));
  set(seconds);
  expect(Math.round(((await client.json("/server/clock")) - Date.now()) / 3_600_000)).toBe(seconds / 3600);
  // Several more heartbeats make their round trip.
  const trips = new Set();
  await eventually(async () => trips.add((await client.json("/_/status")).server.roundTripMs).size > 3);
  await client.call("/server/open//jump");
  expect([await held, await server.metric("pipes_opened_total")]).toEqual(["jump", 1]);
});

test("with too many handshakes, those under way go on, and only an address that hogs them loses one", async () => {
  const server = await startServer(["--heartbeat-timeout", "600"]);
  const open = (localAddress) => {
    const socket = net.connect({ host: "127.0.0.1", port: server.port, localAddress }).on("error", () => {});
    defer(() => socket.destroy());
    return socket.resume();
  };
  const crowd = [];
  while (crowd.length < LIMITS.handshakes) {
    crowd.push(...Array.from({ length: 256 }, () => open("127.0.0.2")));
    await eventually(async () => (await server.metric("handshakes")) === crowd.length);
  }
  const late = open("127.0.0.2");
  await eventually(() => late.destroyed);
  expect(crowd.filter(({ destroyed }) => destroyed)).toHaveLength(0);
  await startClient(server, "web1");
  await eventually(() => crowd.filter(({ destroyed }) => destroyed).length === 1);
});
