import { describe, expect, test } from "bun:test";
import { FlowTable } from "../../src/expose/flow-table.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { randomBytes } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { defer, eventually, freePort, mustExec, mustRestpipe, restpipe, spawn, tool } from "../harness/process.ts";
import { startProgram } from "../harness/programs.ts";
import { buildRelease, RELEASES } from "../harness/released.ts";
import { shared } from "../harness/shared.ts";
import { configFile } from "../harness/sites.ts";
import { serveEcho, through } from "../harness/tcp.ts";
import { udpEcho, udpSocket } from "../harness/udp.ts";

const offering = (name, port) => ["--forward", `${name}=udp://127.0.0.1:${port}`];
const exposing = (port, to) => ["--expose", `udp://${port}=${to}`];

const WAYS = {
  async "from the server to any client"(offer, expose) {
    await startClient(await startServer(expose("/client/any:web*")), "web1", offer);
  },
  async "from a client to the server"(offer, expose) {
    await startClient(await startServer(offer), "web1", expose("/server"));
  },
  async "between the clients of two servers"(offer, expose) {
    const allow = JSON.stringify({ from: "web2", to: "web1", handlers: ["connect_*"] });
    const servers = await startServers(2, [...(await startNats()).flags, "--allow", allow]);
    await startClient(servers[1], "web1", offer, { dir: await servers[0].issue("web1") });
    await startClient(servers[0], "web2", expose("/client/web1"));
  },
};

describe.each(Object.keys(WAYS))("UDP %s", (way) => {
  const ports = shared(async () => {
    const [echo, who] = [freePort(), freePort()];
    const offer = [...offering("echo", await udpEcho()), ...offering("who", await udpEcho((_, from) => String(from)))];
    await WAYS[way](offer, (base) => [...exposing(echo, `${base}/echo`), ...exposing(who, `${base}/who`)]);
    return { echo, who };
  });

  test("datagrams keep their bounds, at every size", async () => {
    const visitor = await udpSocket();
    for (const size of [0, 1, 1200, 1501, 61_440, 65_507, 0, 65_507]) {
      const bytes = Buffer.from(randomBytes(size));
      expect(await visitor.ask(ports.echo, bytes)).toEqual(bytes);
    }
    const burst = Array.from({ length: 40 }, (_, n) => Buffer.alloc(n % 3 ? n * 31 : 0, n));
    for (const bytes of burst) visitor.send(ports.echo, bytes);
    await eventually(() => visitor.got.length === burst.length);
    expect(visitor.got).toEqual(burst);
  });

  test("each visitor has a socket of its own at the service", async () => {
    const visitors = [await udpSocket(), await udpSocket()];
    const seen = () => Promise.all(visitors.map(async (each) => String(await each.ask(ports.who, "?"))));
    const first = await seen();
    expect([await seen(), new Set(first).size]).toEqual([first, 2]);
  });
});

test("dig asks dnsmasq, and iperf3 measures, each with TCP and UDP on one port", async () => {
  const [dns, iperf, dnsPort, iperfPort] = [freePort(), freePort(), freePort(), freePort()];
  const quiet = [
    "-k",
    "--conf-file=/dev/null",
    "--no-resolv",
    "--no-hosts",
    "--bind-interfaces",
    "--listen-address=127.0.0.1",
    "--pid-file=",
  ];
  await startProgram(
    [tool("dnsmasq", "dnsmasq-base"), ...quiet, `--port=${dns}`, "--address=/pos.test/192.0.2.7"],
    dns,
  );
  const measuring = spawn([tool("iperf3"), "-s", "-B", "127.0.0.1", "-p", iperf, "--forceflush"]);
  await eventually(() => measuring.stdout.includes("listening"));
  const both = (make) =>
    ["udp", "tcp"].flatMap((scheme) =>
      [make(scheme, "dns", dns, dnsPort), make(scheme, "iperf", iperf, iperfPort)].flat(),
    );
  const server = await startServer(
    both((scheme, name, _, port) => ["--expose", `${scheme}://${port}=/client/web1/${name}_${scheme}`]),
  );
  await startClient(
    server,
    "web1",
    both((scheme, name, port) => ["--forward", `${name}_${scheme}=${scheme}://127.0.0.1:${port}`]),
  );
  for (const how of ["+notcp", "+tcp"])
    expect(
      await mustExec([tool("dig", "bind9-dnsutils"), "-r", "@127.0.0.1", "-p", dnsPort, how, "+short", "pos.test"]),
    ).toBe("192.0.2.7\n");
  const flags = ["-c", "127.0.0.1", "-p", iperfPort, "-u", "-b", "1M", "-l", "1200", "-t", "1", "-J"];
  const { end } = JSON.parse(await mustExec([tool("iperf3"), ...flags]));
  expect([end.sum.packets > 50, end.streams[0].udp.out_of_order]).toEqual([true, 0]);
  expect(await mustRestpipe(["describe", "web1", "--dir", server.dir])).toMatch(/CONNECT +dns_udp +udp/);
});

test("flows expire, obey allow and reload, end at a revocation, and do not hold up a stop", async () => {
  const [port, brief, echo] = [freePort(), freePort(), await udpEcho()];
  const expose = (allow) => ({
    expose: [
      { listen: `udp://${port}`, to: "/client/web1/echo", allow },
      { listen: `udp://${brief}`, to: "/client/web1/echo", timeout: 0.2 },
    ],
  });
  const config = configFile(expose(["127.0.0.2"]));
  const server = await startServer([...config.flags, "--drain", "600", "--access-log"]);
  const client = await startClient(server, "web1", [...offering("echo", echo), "--drain", "600"]);
  const [ann, eve] = [await udpSocket({ hostname: "127.0.0.2" }), await udpSocket({ hostname: "127.0.0.3" })];
  await eve.ask(brief, "a");
  await eventually(async () => (await client.metric("udp_flows")) === 0);
  await server.logged("flow .*address=127.0.0.3 to=/client/web1/echo read=1 written=1");

  eve.send(port, "a");
  await ann.ask(port, "a");
  expect([eve.got, await server.metric("visitors_denied_total")]).toEqual([[], 1]);
  await config.reload(server, expose(["127.0.0.3"]));
  ann.send(port, "b");
  await eve.ask(port, "b");
  expect(ann.got).toEqual([]);

  for (const node of [client, server]) {
    expect(await node.kill("SIGTERM")).toBe(0);
    await node.start();
    await client.healthy();
    expect(String(await eve.insist(port, "again"))).toBe("again");
  }
  await server.ca("revoke", "web1");
  await eventually(async () => (await server.metric("udp_flows")) + (await client.metric("udp_flows")) === 0);
});

test("a steady flow follows its forward to a new service", async () => {
  const [port, [old, next]] = [freePort(), await Promise.all(["old", "next"].map((word) => udpEcho(() => word)))];
  const config = configFile({ forward: { dns: `udp://127.0.0.1:${old}` } });
  const client = await startClient(await startServer(exposing(port, "/client/web1/dns")), "web1", config.flags);
  const visitor = await udpSocket();
  expect(String(await visitor.ask(port, "?"))).toBe("old");
  await config.reload(client, { forward: { dns: `udp://127.0.0.1:${next}` } });
  expect(String(await visitor.insist(port, "?"))).toBe("next");
});

test("a slow pipe drops and counts, and what comes after is not kept waiting behind a queue", async () => {
  const [port, sink] = [freePort(), await udpSocket()];
  const server = await startServer(exposing(port, "/client/web1/sink"));
  const link = await startLink(server.port, { bytesPerSecond: 200_000 });
  await startClient(server, "web1", offering("sink", sink.port), { via: link.port });
  const visitor = await udpSocket();
  for (let round = 0; round < 100; round++, await Bun.sleep(2))
    for (let n = 0; n < 50; n++) visitor.send(port, Buffer.alloc(1200));
  await eventually(() => sink.got.some(({ length }) => length === 4) || visitor.send(port, "last"));
  expect(sink.got.length).toBeLessThan(1000);
  expect(await server.metric("udp_dropped_datagrams_total")).toBeGreaterThan(2000);
});

test("a flood of new addresses leaves calls and a lasting flow alone, within a bound", async () => {
  const port = freePort();
  const server = await startServer(exposing(port, "/client/web1/who"));
  const client = await startClient(server, "web1", [
    ...HANDLER,
    ...offering("who", await udpEcho((_, from) => String(from))),
  ]);
  const regular = await udpSocket();
  const [, own] = [await regular.ask(port, "?"), await regular.ask(port, "?")];
  const before = server.process.memory();
  for (let round = 0; (await server.metric("udp_flows_opened_total")) < 5000; round++) {
    for (let n = 1; n <= 250; n++) {
      const stranger = await Bun.udpSocket({ hostname: `127.1.${round % 250}.${n}` });
      stranger.send("?", port, "127.0.0.1");
      stranger.close();
    }
    expect((await server.call("/client/web1/notes")).status).toBe(200);
    expect(await server.metric("udp_flows")).toBeLessThanOrEqual(2048);
  }
  expect(await regular.insist(port, "?")).toEqual(own);
  expect(client.process.descriptors()).toBeLessThan(2200);
  expect(server.process.memory() - before).toBeLessThan(150e6);
});

test("the table makes room from single datagrams first, and at a bounded rate", () => {
  const [table, ended] = [new FlowTable(), []];
  const add = (name, now) => {
    const flow = { usedAt: now, end: () => ended.push(name) && table.delete(flow) };
    return table.makeRoom(now) && (table.add(flow) ?? flow);
  };
  expect(
    Array.from({ length: 1000 }, () => add("early", 0))
      .filter(Boolean)
      .map((flow) => table.keep(flow)),
  ).toHaveLength(250);
  for (let n = 0; n < 3000; n++) add("flood", 1000 + n);
  expect(new Set(ended)).toEqual(new Set(["flood"]));
});

test("the wrong kind of service, an older peer and a service that is down are each named", async () => {
  const [wrong, old, tcp, down] = [freePort(), freePort(), freePort(), freePort()];
  const server = await startServer([
    ...exposing(wrong, "/client/web1/tcp"),
    ...exposing(old, "/client/old/tcp"),
    "--expose",
    `tcp://${tcp}=/client/web1/udp`,
    ...exposing(down, "/client/web1/udp"),
  ]);
  const stream = ["--forward", `tcp=tcp://127.0.0.1:${await serveEcho()}`];
  const client = await startClient(server, "web1", [...stream, ...offering("udp", freePort())]);
  await startClient(server, "old", stream, { binary: (await buildRelease(RELEASES[1])).binary });
  const visitor = await udpSocket();
  for (const port of [wrong, old, down]) visitor.send(port, "a");
  expect((await through(tcp, "a")).how).toBe("reset");
  for (const words of ["tcp is a TCP service", "udp is a UDP service", "on old is too old to carry UDP"])
    await server.logged(words);
  await client.logged("Datagrams for udp do not reach .*ECONNREFUSED");
  expect(await restpipe(["doctor", "--dir", client.dir])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/udp=udp:.*nothing listens/),
  });
});

test.each(["127.0.0.1", "[::ffff:127.0.0.1]"])(
  "on %s, a visitor that has closed its socket costs the others no datagram",
  async (host) => {
    const [port, asked] = [freePort(), []];
    const service = await Bun.udpSocket({
      hostname: "127.0.0.1",
      socket: { data: (_, bytes, from) => asked.push([bytes, from]) },
    });
    defer(() => service.close());
    await startClient(
      await startServer(["--expose", `udp://${host}:${port}=/client/web1/echo`]),
      "web1",
      offering("echo", service.port),
    );
    const steady = await udpSocket();
    for (let n = 0; n < 50; n++) {
      const passing = await udpSocket();
      passing.send(port, "passing");
      await eventually(() => asked.length === 1);
      passing.close();
      steady.send(port, `steady ${n}`);
      await eventually(() => asked.length === 2);
      for (const [bytes, from] of asked.splice(0)) service.send(bytes, from, "127.0.0.1");
      expect(String(await eventually(() => steady.got.shift()))).toBe(`steady ${n}`);
    }
  },
);
