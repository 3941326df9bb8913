import { describe, expect, test } from "bun:test";
import { join } from "node:path";
import { startNats, startServers } from "../harness/cluster.ts";
import { randomBytes, sha256 } from "../harness/http.ts";
import { HANDLER, startClient, startPair, startServer } from "../harness/nodes.ts";
import { credentials, dialPeer } from "../harness/peer.ts";
import { defer, eventually, freePort, restpipe, tempDir } from "../harness/process.ts";
import { dialRaw } from "../harness/raw-http.ts";
import { buildRelease } from "../harness/released.ts";
import { shared } from "../harness/shared.ts";
import { openEcho, received, serveEcho, serveTcp, through } from "../harness/tcp.ts";

const tcp = (noun, port) => ["--forward", `${noun}=tcp://127.0.0.1:${port}`];
const expose = (port, path) => ["--expose", `tcp://${port}=${path}`];
const rule = (handlers) => ["--allow", JSON.stringify({ from: "*", to: ["*", "server"], handlers })];

const WAYS = {
  async "from the server to a client"(service, port) {
    await startClient(await startServer(expose(port, "/client/web1/it")), "web1", tcp("it", service));
  },
  async "from a client to the server"(service, port) {
    await startClient(await startServer(tcp("it", service)), "web1", expose(port, "/server/it"));
  },
  async "between the clients of two servers"(service, port) {
    const [near, far] = await startServers(2, [...(await startNats()).flags, ...rule(["connect_it"])]);
    await startClient(far, "", tcp("it", service), { dir: await near.issue("db1") });
    await startClient(near, "web1", expose(port, "/client/db1/it"));
  },
};

describe.each(Object.keys(WAYS))("a port %s", (way) => {
  const world = shared(async () => {
    const state = { port: freePort() };
    await WAYS[way](await serveTcp((socket) => state.accept(socket)), state.port);
    /** Both ends of a new connection. */
    const open = () =>
      new Promise((resolve) => {
        const visitor = dialRaw(state.port).on("error", () => {});
        defer(() => visitor.destroy());
        state.accept = (service) => resolve({ visitor, service });
      });
    return { open };
  });

  test.each([
    ["visitor", "service"],
    ["service", "visitor"],
  ])("lets the %s speak first and end, while the %s goes on", async (first, second) => {
    const ends = await world.open();
    const [question, answer] = [randomBytes(3_000_000), randomBytes(3_000_000)];
    ends[first].end(question);
    const heard = await received(ends[second]);
    ends[second].end(answer);
    const answered = await received(ends[first]);
    expect([heard, answered].map(({ how, bytes }) => [how, sha256(bytes)])).toEqual(
      [question, answer].map((each) => ["end", sha256(each)]),
    );
  });

  test.each([
    ["visitor", "service"],
    ["service", "visitor"],
  ])("passes a reset from the %s as a reset", async (first, second) => {
    const ends = await world.open();
    const outcome = received(ends[second]);
    ends[first].write("some");
    await new Promise((resolve) => ends[second].once("data", resolve));
    ends[first].resetAndDestroy();
    expect(await outcome).toMatchObject({ how: "reset", text: "some" });
  });

  test("holds back the sender to a stalled reader, and no other connection", async () => {
    const stalled = await world.open();
    let written = 0;
    const pump = (error) => {
      written += 65_536;
      if (!error) stalled.service.write(Buffer.alloc(65_536), pump);
    };
    stalled.visitor.pause();
    pump();
    const seen = [];
    await eventually(() => seen.push(written) && written === seen.at(-30));
    const { visitor, service } = await world.open();
    service.end("flowing");
    expect([(await received(visitor)).text, written < 100e6]).toEqual(["flowing", true]);
  });
});

test("a unix socket is a service too, and connections are counted and logged", async () => {
  const [socket, port] = [await serveEcho(join(tempDir(), "echo")), freePort()];
  const server = await startServer([...expose(port, "/client/web1/echo"), "--access-log"]);
  const client = await startClient(server, "web1", ["--forward", `echo=tcp+unix:${socket}`, "--access-log"]);
  expect(await through(port, "12345")).toMatchObject({ how: "end", text: "12345" });
  await openEcho(port);
  for (const node of [server, client]) {
    await node.logged("connection id=.* read=5 written=5 .*end=closed");
    const names = ["connections", "connections_opened_total", "read_bytes_total", "written_bytes_total"];
    expect(await Promise.all(names.map((name) => node.metric(`tcp_${name}`)))).toEqual([1, 2, 10, 10]);
  }
  expect((await server.call("/client/web1/echo")).exception.message).toContain("is a TCP service");
});

test("a rule for get_* allows no connection, and a revocation closes one", async () => {
  const [echo, port] = [await serveEcho(), freePort()];
  const strict = await startServer([...tcp("echo", echo), ...rule(["get_*"])]);
  const denied = await startClient(strict, "web1", expose(port, "/server/echo"));
  expect(await through(port, "x")).toMatchObject({ how: "reset", text: "" });
  await denied.logged("Cannot reach /server/echo: .*rules do not allow");
  await denied.kill();
  const server = await startServer(expose(port, "/client/web1/echo"));
  await startClient(server, "web1", tcp("echo", echo));
  const outcome = received(await openEcho(port));
  await server.ca("revoke", "web1");
  expect((await outcome).how).toBe("reset");
});

test("`restpipe connect` carries both directions, and says what is wrong", async () => {
  const [echo, down] = [await serveEcho(), freePort()];
  const rude = await serveTcp((socket) => socket.once("data", () => socket.resetAndDestroy()));
  const { server } = await startPair([...tcp("echo", echo), ...tcp("down", down), ...tcp("rude", rude)]);
  const text = randomBytes(4_000_000).toBase64();
  const connect = (path, input = "x") =>
    restpipe(["connect", path, "--dir", server.dir], { stdin: Buffer.from(input) });
  const echoed = await connect("/client/web1/echo", text);
  expect([echoed.code, sha256(echoed.stdout), echoed.stderr]).toEqual([0, sha256(text), ""]);
  await startClient(server, "old", [], { binary: (await buildRelease()).binary });
  await dialPeer(server.port, credentials(await server.issue("python"), "client"));
  for (const [path, said] of [
    ["web1/down", "nothing listens there"],
    ["web1/rude", "reset"],
    ["web1/time", "offers no TCP service time"],
    ["web*/echo", "one client"],
    ["old/echo", "too old"],
    ["python/echo", "too old"],
  ])
    expect(await connect(`/client/${path}`)).toMatchObject({ code: 1, stderr: expect.stringContaining(said) });
});

test("an idle connection outlives every timeout, takes no handler's place, and is waited for by a drain", async () => {
  const port = freePort();
  const flags = ["--timeout", "0.3", "--max-inflight", "1", ...HANDLER, "--drain", "60"];
  const server = await startServer([...flags, ...expose(port, "/client/web1/it")]);
  const client = await startClient(server, "web1", [...flags, ...tcp("it", await serveEcho())]);
  const sockets = [await openEcho(port), await openEcho(port), await openEcho(port)];
  for (const n of [1, 2, 3]) expect((await server.call(`/client/web1/wait//${n}`)).status).toBe(504);
  client.process.signal("SIGTERM");
  await client.logged("Stopping");
  for (const socket of sockets)
    expect(await received(socket.end("still here"))).toMatchObject({ how: "end", text: "still here" });
  expect(await client.process.exited).toBe(0);
});

test("5,000 idle connections cost each node under 150 MB", async () => {
  const port = freePort();
  const server = await startServer(expose(port, "/client/web1/echo"));
  const nodes = [server, await startClient(server, "web1", tcp("echo", await serveEcho()))];
  const before = nodes.map(({ process }) => process.memory());
  const sockets = [];
  while (sockets.length < 5000) sockets.push(...(await Promise.all(Array.from({ length: 100 }, () => openEcho(port)))));
  expect(await server.metric("tcp_connections")).toBe(5000);
  for (const [index, { process }] of nodes.entries()) expect(process.memory() - before[index]).toBeLessThan(150e6);
  for (const socket of sockets) socket.end();
  for (const node of nodes)
    await eventually(async () => (await node.metric("tcp_connections")) + (await node.metric("pipe_calls")) === 0);
});

test.each(["server", "client"])("when the %s is killed, the visitor and the service both see a reset", async (role) => {
  const [port, atService] = [freePort(), []];
  const service = await serveTcp((socket) => {
    atService.push(received(socket));
    socket.once("data", () => socket.write("part"));
  });
  const server = await startServer(["--expose", `tcp://${port}=/client/web1/raw`]);
  const client = await startClient(server, "web1", ["--forward", `raw=tcp://127.0.0.1:${service}`]);
  const atVisitor = received(await openEcho(port));
  await { server, client }[role].kill("SIGKILL");
  expect((await Promise.all([atVisitor, ...atService])).map(({ how }) => how)).toEqual(["reset", "reset"]);
});
