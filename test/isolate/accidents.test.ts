import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { ACCIDENTS, isRunning } from "../harness/accidents.ts";
import { listen } from "../harness/http.ts";
import { DIRECTIONS, FAST_HEARTBEATS, later, startClient, startPair, startServer, towards } from "../harness/nodes.ts";
import { protocol1Shim } from "../harness/peer.ts";
import { defer, eventually, freePort, linesOf, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";
import { shared } from "../harness/shared.ts";

const ISOLATED = [...ACCIDENTS, "--isolate"];

async function startWithNotes(flags = []) {
  const path = join(tempDir(), "notes");
  const server = await startServer();
  const client = await startClient(server, "web1", [...ISOLATED, ...flags], { env: { NOTES: path } });
  return { server, client, way: towards({ server, client }, "server to client"), notes: () => linesOf(path) };
}

describe.each(DIRECTIONS)("%s", (direction) => {
  const pair = shared(() =>
    startPair([
      ...[...ISOLATED, ...FAST_HEARTBEATS, "--handler-stall", "3", "--handler-memory", "150MiB", "--wait", "20"],
      ...["--files", `files=${tempDir({ a: "text" })}`],
    ]),
  );
  const way = towards(pair, direction);

  test.each([
    ["exit", /get_exit called process\.exit\(0\)/],
    ["exit_imported", /get_exit_imported called process\.exit\(3\)/],
    ["segfault", /ended by SIG(SEGV|ILL|TRAP)/],
    ["leak", /used \d+ MiB, which is over --handler-memory \(150 MiB\)/],
    ["spin", /held for over --handler-stall \(3 s\)/],
  ])("%s fails its call with the cause, and the pipe and the next call live", async (noun, cause) => {
    const [pid, restarts] = [await way.json("pid"), await way.to.metric("handler_restarts_total")];
    const died = await way.call(noun);
    expect(died).toMatchObject({ status: 502, delivery: "unknown", exception: { class: "HandlerDied" } });
    expect(died.exception.message).toMatch(cause);
    expect(died.exception.message).toContain(`before get_${noun} had answered`);
    expect((await way.call("files/a")).text).toBe("text");
    expect(await way.call("pid")).toMatchObject({ status: 200, json: expect.any(Number) });
    expect([isRunning(pid), await way.to.metric("handler_restarts_total")]).toEqual([false, restarts + 1]);
    expect(way.to.process.stderr).toMatch(cause);
    expect(pair.server.process.stderr).not.toContain("disconnected");
  });
});

test("while the handler spins, files, a TCP port and the admin routes go on, and the hub is told", async () => {
  const [echo, port] = [
    await listen(net.createServer((socket) => socket.on("error", () => {}).pipe(socket))),
    freePort(),
  ];
  const server = await startServer([...FAST_HEARTBEATS, "--expose", `tcp://${port}=/client/web1/echo`]);
  const mounts = ["--forward", `echo=tcp://127.0.0.1:${echo}`, "--files", `files=${tempDir({ a: "text" })}`];
  const client = await startClient(server, "web1", [...ISOLATED, ...FAST_HEARTBEATS, ...mounts, "--max-inflight", "1"]);
  const socket = net.connect(port, "127.0.0.1");
  defer(() => socket.destroy());
  const echoed = (text) => new Promise((resolve) => socket.once("data", (data) => resolve(String(data))).write(text));
  expect(await echoed("before")).toBe("before");
  server.call("/client/web1/spin").catch(() => {});
  await client.logged("thread has been held for over 5 s while get_spin ran");
  expect([await echoed("after"), (await server.call("/client/web1/files/a")).text]).toEqual(["after", "text"]);
  expect(await client.metric("degraded")).toBe(1);
  await eventually(async () => /get_spin/.test((await server.json("/_/clients")).clients[0].degraded));
  expect(await server.connected()).toEqual(["web1"]);
});

test("a death cuts a reply that has begun, and a call that was queued runs once in the next process", async () => {
  const { server, way, notes } = await startWithNotes();
  const [pid, stream, first] = [await way.json("pid"), await way.fetch("stream"), way.call("turn//first")];
  const cut = stream.text().then(
    () => "whole",
    () => "cut",
  );
  await eventually(() => notes().includes("turn first"));
  const second = way.call("turn//second");
  await eventually(async () => (await server.metric("pipe_calls")) === 3);
  process.kill(pid, "SIGKILL");
  expect([await cut, (await first).exception.class, (await second).json]).toEqual(["cut", "HandlerDied", "second"]);
  expect(notes()).toEqual(["start server", "turn first", "start server", "turn second"]);
});

test("a deferred event whose method ended the process is tried again, and the next waits its turn", async () => {
  const { server, way, notes } = await startWithNotes();
  const [fatal, next] = [await way.json("once//fatal", later()), await way.json("once//next", later())];
  expect([await server.settled(next.id), await server.settled(fatal.id)]).toMatchObject([
    { state: "done", attempts: 1 },
    { state: "done", attempts: 2 },
  ]);
  expect(notes().filter((note) => note.startsWith("ran"))).toEqual(["ran fatal", "ran fatal", "ran next"]);
});

test("a deferred event that ends the process every time fails after its attempts", async () => {
  const { server } = await startPair([...ISOLATED, "--outbox-attempts", "2"]);
  const [fatal, next] = [
    await server.json("/client/web1/exit", later({})),
    await server.json("/client/web1/pid", later({})),
  ];
  expect([await server.settled(fatal.id), await server.settled(next.id)]).toMatchObject([
    { state: "failed", attempts: 2, delivery: "unknown" },
    { state: "done" },
  ]);
  expect((await server.call(`/_/events/${fatal.id}/reply`)).exception.message).toContain(
    "get_exit called process.exit",
  );
});

test("any: passes over a client whose handler is down", async () => {
  const { server, way } = await startWithNotes(["--wait", "20"]);
  await startClient(server, "web2", ISOLATED);
  for (let deaths = 0; deaths < 6; deaths++) await way.call("killed");
  await eventually(async () => (await server.json("/_/clients")).clients[0].degraded);
  for (let n = 0; n < 4; n++)
    expect((await server.call("/client/any:web*/pid")).headers.get("x-event-client")).toBe("web2");
});

test("a stall is not put down to a call that came after it began", async () => {
  const { client, way } = await startWithNotes(["--handler-stall", "6"]);
  const spin = way.call("spin");
  await client.logged("held for over 5 s while get_spin ran");
  await Promise.all([spin, way.call("pid")]);
  expect(await client.logged("process ended while get_spin ran: its thread was held")).toBeDefined();
});

test("a resolver that dies is 503 and not an unknown client, and one that throws is logged", async () => {
  const source = `export default { lookup(name) { if (name === "fatal") process.exit(1); throw new Error("no inventory"); } };`;
  const server = await startServer(["--isolate", "--resolver", join(tempDir({ "r.ts": source }), "r.ts")], {
    dns: true,
  });
  expect(await server.call("/client/fatal/time")).toMatchObject({ status: 503, delivery: "not-sent" });
  expect((await server.call("/client/other/time")).status).toBe(404);
  await server.logged("Cannot resolve other: .*no inventory");
});

test("the pause before a restart grows, and a call that cannot wait for it is not-sent", async () => {
  const { way, notes } = await startWithNotes(["--wait", "20"]);
  for (let deaths = 0; deaths < 6; deaths++) expect((await way.call("killed")).status).toBe(502);
  expect(await way.call("turn//late", { headers: { "x-event-timeout": "1" } })).toMatchObject({
    status: 503,
    delivery: "not-sent",
  });
  expect([await way.to.metric("handler_up"), await way.json("turn//patient")]).toEqual([0, "patient"]);
  expect(notes()).not.toContain("turn late");
});

test("a protocol 1 caller and a released server both see a death as a failure", async () => {
  const old = await startPair(ISOLATED, { through: protocol1Shim });
  const released = await startServer([], await buildRelease("43f1c4c"));
  await startClient(released, "web1", ISOLATED);
  for (const server of [old.server, released]) {
    expect((await server.call("/client/web1/exit")).exception.class).toBe("HandlerDied");
    expect((await server.call("/client/web1/pid")).status).toBe(200);
  }
});

test.each(["the handler dies", "the node stops", "the node is killed while the handler spins"])(
  "when %s, neither the process nor its subprocesses are left",
  async (what) => {
    const { client, way } = await startWithNotes();
    const pids = [await way.json("pid"), ...(await way.json("helpers"))];
    expect(pids.map(isRunning)).toEqual([true, true, true]);
    if (what === "the handler dies") await way.call("exit");
    else if (what === "the node stops") expect(await client.kill("SIGTERM")).toBe(0);
    else {
      await way.call("spin", { headers: { "x-event-timeout": "0.3" } });
      await client.kill();
    }
    await eventually(() => !pids.some(isRunning));
  },
);

test("what the handler prints is logged as its own, and a flood is cut short", async () => {
  const { client, way } = await startWithNotes();
  await way.call("print");
  await client.logged(/info +plain .*red.* source=handler/);
  await client.logged(/warn +2026-01-01T00:00:00.000Z error forged.* source=handler/);
  expect([client.process.stderr.includes("\u001b"), client.process.stdout]).toEqual([false, ""]);
  expect(await way.json("flood")).toBe("flooded");
  await client.logged("prints over 1000 lines a second");
});

test("the process's arguments and environment hold no secret, so neither does the report of a segfault", async () => {
  const server = await startServer();
  const flags = [...ISOLATED, "--join", await server.invite("web1")];
  const env = { RP_HTTP_TOKEN: "s3cret", RP_KEY_PASSPHRASE: "s3cret", KEPT: "yes" };
  const client = await startClient(server, "web1", flags, { dir: tempDir(), via: null, env });
  const pid = await server.json("/client/web1/pid");
  const seen = ["cmdline", "environ"].map((file) => readFileSync(`/proc/${pid}/${file}`, "latin1")).join();
  await server.call("/client/web1/segfault");
  await client.logged("Segmentation fault");
  expect([seen.includes("KEPT=yes"), (seen + client.process.stderr).match(/s3cret|rp1_/)]).toEqual([true, null]);
});

test("the metrics follow the process's memory", async () => {
  const { client, way } = await startWithNotes(["--handler-memory", "400MiB"]);
  const idle = await eventually(() => client.metric("handler_memory_bytes"));
  way.call("leak").catch(() => {});
  await eventually(async () => (await client.metric("handler_memory_bytes")) > idle + 50e6);
});
