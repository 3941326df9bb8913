import { expect, test } from "bun:test";
import { ndjson } from "../harness/http.ts";
import { FAST_HEARTBEATS, HANDLER, post, startClient, startPair, startServer } from "../harness/nodes.ts";
import { eventFrame, greetedPeer } from "../harness/peer.ts";
import { defer, eventually, exec, freePort, mustRestpipe, tool } from "../harness/process.ts";

async function statsdListener() {
  const packets = [];
  const socket = await Bun.udpSocket({
    hostname: "127.0.0.1",
    socket: { data: (_, bytes) => packets.push(String(bytes)) },
  });
  defer(() => socket.close());
  const lines = () => packets.flatMap((packet) => packet.trim().split("\n"));
  return {
    packets,
    lines,
    flags: ["--statsd", `127.0.0.1:${socket.port}`],
    /** One flush is several packets. Those of nodes that have ended are all queued ahead of this marker. */
    async drain() {
      socket.send("end", socket.port, "127.0.0.1");
      await eventually(() => packets.includes("end"));
      packets.splice(packets.indexOf("end"), 1);
    },
    names: () => [...new Set(lines().map((line) => line.split(":")[0]))].sort(),
    count: (name) =>
      lines().reduce((sum, line) => sum + (line.startsWith(`${name}:`) ? Number.parseFloat(line.split(":")[1]) : 0), 0),
  };
}

test("statsd gets RestPipe 0.2's names, in batches, and none that a caller made up", async () => {
  const statsd = await statsdListener();
  const { server, client } = await startPair([...statsd.flags, ...FAST_HEARTBEATS]);
  for (let round = 0; round < 10; round++)
    await Promise.all(Array.from({ length: 50 }, () => client.call("/server/time")));
  await client.call("/server/forged:1%7Cc%0Aother");
  await eventually(() => statsd.count("client.connect.heartbeat.success.tick") > 0);
  server.process.signal("SIGSTOP");
  await eventually(() => statsd.count("client.connect.broken.tick") === 1);
  server.process.signal("SIGCONT");
  expect([await client.kill("SIGTERM"), await server.kill("SIGTERM")]).toEqual([0, 0]);
  await statsd.drain();
  const counted = ["message.send.tick", "message.receive.tick", "message.received.handle.get_time.tick"];
  expect(counted.map(statsd.count)).toEqual([501, 501, 500]);
  expect(statsd.names()).toEqual([
    "client.connect.broken.tick",
    "client.connect.connected.tick",
    "client.connect.heartbeat.fail.tick",
    "client.connect.heartbeat.success.tick",
    "client.connect.heartbeat.timing",
    "client.connect.new.tick",
    "message.receive.handle.timing",
    "message.receive.tick",
    "message.received.handle.get_time.tick",
    "message.received.handle.get_time.timing",
    "message.send.tick",
    "message.send.timing",
  ]);
  expect(statsd.lines().filter((line) => !/^[\w.]+:[\d.]+\|(c|ms(\|@[\d.]+)?)$/.test(line))).toEqual([]);
  expect(statsd.packets.length).toBeLessThan(statsd.lines().length / 4);
});

test("with nothing listening for statsd, and by default, a call logs nothing", async () => {
  const pair = await startPair([...HANDLER, "--statsd", `127.0.0.1:${freePort()}`]);
  await pair.client.logged("Connected to");
  await pair.server.logged("web1 connected");
  const logs = () => [pair.server, pair.client].map((node) => node.process.stderr);
  const before = logs();
  for (let n = 0; n < 50; n++) expect((await pair.client.call("/server/echo", post("private"))).status).toBe(200);
  // Stopping sends the metrics that are still held.
  expect([await pair.client.kill("SIGTERM"), await pair.server.kill("SIGTERM")]).toEqual([0, 0]);
  const added = logs().flatMap((log, index) => log.slice(before[index].length).trim().split("\n"));
  expect(added.filter((line) => !/ info .*(Stopping|is stopping)/.test(line))).toEqual([]);
});

test("one event id is in the reply and in both access logs, and traceparent passes through", async () => {
  const { server, client } = await startPair([...HANDLER, "--access-log", "--log-format", "json"]);
  const traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
  const { headers, json } = await client.call("/server/request?key=private", { headers: { traceparent } });
  const id = headers.get("x-event-id");
  expect([json.id, json.headers.traceparent]).toEqual([id, traceparent]);
  for (const [node, message, peer] of [
    [client, "sent", "server"],
    [server, "received", "web1"],
  ]) {
    await node.logged(id);
    const records = ndjson(node.process.stderr).filter((record) => record.id === id);
    expect(records).toMatchObject([{ level: "info", message, peer, call: "GET request", status: 200, code: 0 }]);
    expect(node.process.stderr).not.toContain("private");
  }
  const onward = await client.json("/server/call", post({ path: "request" }, { traceparent }));
  expect(onward.headers.traceparent).toBe(traceparent);
});

test.each(["text", "json"])("text from a peer cannot forge a %s log line or drive a terminal", async (format) => {
  const server = await startServer([...HANDLER, "--access-log", "--log-format", format]);
  const forged = "\n2026-01-01T00:00:00.000Z info  forged\r\u001b[31m\u009b\u2028";
  const peer = await greetedPeer(server.port, await server.issue("web1"), { version: forged });
  peer.write(
    eventFrame(1, { path: forged, id: forged }),
    eventFrame(2, { path: "throw//lines" }),
    eventFrame(3, { verb: forged }),
  );
  await server.logged("received", 3);
  const front = ["--http", `127.0.0.1:${server.http}`];
  const shown = [server.process.stderr, await mustRestpipe(["clients", ...front])].join("");
  expect(shown).toContain("forged");
  expect(shown).not.toMatch(/^2026-01-01T|[^\P{Cc}\n]|\u2028/mu);
  if (format === "json")
    expect(ndjson(server.process.stderr).every(({ time }) => !time.startsWith("2026-01-01"))).toBe(true);
});

test("the list of clients has the connected, the absent and the revoked", async () => {
  const { server } = await startPair([...HANDLER, ...FAST_HEARTBEATS]);
  await (await startClient(server, "web2")).kill("SIGTERM");
  for (const name of ["web3", "web4"]) await server.issue(name);
  await server.ca("revoke", "web4");
  server.call("/client/web1/wait//held").catch(() => {});
  const front = ["--http", `127.0.0.1:${server.http}`];
  const { clients, connected, absent } = await eventually(async () => {
    const roster = JSON.parse(await mustRestpipe(["clients", "--json", ...front]));
    return roster.clients[0].inflight === 1 && roster;
  });
  const [time, version] = [expect.stringMatching(/^\d{4}-.*Z$/), (await mustRestpipe(["--version"])).split(" ")[0]];
  expect([connected, absent, ...clients]).toMatchObject([
    1,
    3,
    { name: "web1", state: "connected", address: "127.0.0.1", protocol: 2, version, connectedSince: time },
    { name: "web2", state: "absent", address: "127.0.0.1", lastSeen: time, certificateExpires: time },
    { name: "web3", state: "absent", lastSeen: null },
    { name: "web4", state: "revoked" },
  ]);
  expect(clients[0].roundTripMs).toBeGreaterThan(0);
  expect(await mustRestpipe(["clients", ...front])).toMatch(/^web1 +connected +127\.0\.0\.1 +2 /m);
});

test("the metrics pass promtool, count calls, and gain no series from callers", async () => {
  const { server, client } = await startPair();
  const series = async (node) => (await node.call("/_/metrics")).text.match(/^\w\S+/gm);
  const before = await series(server);
  for (const path of ["time/utc", "value//reply", "throw//error", "made_up"]) await client.call(`/server/${path}`);
  await server.call("/client/nobody/time");
  expect(await series(server)).toEqual(before);
  expect(before.filter((name) => !name.startsWith("restpipe_"))).toEqual([]);
  const count = (direction, outcome) => server.metric(`calls_total{direction="${direction}",outcome="${outcome}"}`);
  expect(
    await Promise.all([
      count("received", "ok"),
      count("received", "threw"),
      count("received", "no_handler"),
      count("sent", "refused"),
    ]),
  ).toEqual([2, 1, 1, 1]);
  for (const node of [server, client]) {
    const stdin = Buffer.from((await node.call("/_/metrics")).text);
    expect(await exec([tool("promtool", "prometheus"), "check", "metrics"], { stdin })).toEqual({
      code: 0,
      stdout: "",
      stderr: "",
    });
  }
});
