import { Database } from "bun:sqlite";
import { expect, test } from "bun:test";
import { existsSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { backdate, outsideCa } from "../harness/certificates.ts";
import { listen } from "../harness/http.ts";
import { HANDLER, startClient, startPair, startServer } from "../harness/nodes.ts";
import { defer, eventually, freePort, restpipe, tempDir } from "../harness/process.ts";

test("a label too many is refused before anything is issued or invited", async () => {
  const server = await startServer();
  await server.invite("web1", "--label", Array.from({ length: 32 }, (_, n) => `k${n}=v`).join(","));
  const out = join(tempDir(), "web1");
  const issued = await restpipe(["ca", "issue", "web1", "--out", out, "--label", "more=1", "--dir", server.dir]);
  expect([issued.code, issued.stderr, existsSync(out)]).toEqual([2, expect.stringContaining("33 labels"), false]);
});

test("a client can be labelled as soon as it is connected, even if the disk has yet to take its name", async () => {
  const ca = await outsideCa();
  const server = await startServer([], { dir: await ca.dirFor("server", "hub") });
  const dir = await ca.dirFor("client", "web1");
  // The lock stands in for a slow sync.
  using ledger = new Database(join(server.dir, "ledger.db"));
  ledger.run("BEGIN IMMEDIATE");
  await startClient(server, "web1", [], { dir });
  const labelled = restpipe(["label", "web1", "role=web", "--dir", server.dir]);
  await Promise.race([labelled, Bun.sleep(1000)]);
  ledger.run("ROLLBACK");
  expect(await labelled).toMatchObject({ code: 0, stderr: "" });
});

test("a client whose old pipe is still draining after a renewal counts once", async () => {
  const { server, client } = await startPair();
  const held = server.call("/client/web1/wait//held");
  await eventually(async () => (await server.json("/client/web1/notes")).includes("waiting held"));
  await backdate(server.dir, client.dir, "client", "web1", 0);
  const list = await eventually(async () => {
    const now = await server.json("/_/clients");
    return now.clients.length === 2 && now;
  });
  expect(list).toMatchObject({ connected: 1, absent: 0 });
  await server.call("/client/web1/open//held");
  await held;
});

test("after a crash of the hub, lastSeen is near the crash, and not the time of connecting", async () => {
  const { server, client } = await startPair(["--heartbeat", "1"]);
  const connected = Date.parse((await server.json("/_/clients")).clients[0].connectedSince);
  const recorded = async () => JSON.parse(await server.ca("list", "--json")).find(({ name }) => name === "web1");
  await eventually(async () => Date.parse((await recorded()).lastSeen) > connected + 2500, "a later lastSeen", 15_000);
  await server.kill("SIGKILL");
  await client.kill("SIGKILL");
  await server.start();
  expect(Date.parse((await server.json("/_/clients")).clients[0].lastSeen)).toBeGreaterThan(connected + 2500);
});

test("a description that is too large loses words before it loses nouns", async () => {
  const dir = tempDir({
    "handler.ts": `const names = Array.from({ length: 500 }, (_, n) => "get_method" + n);
      export default { ...Object.fromEntries(names.map((name) => [name, () => 1])),
        options: Object.fromEntries(names.map((name) => [name, { summary: "word ".repeat(60) }])) };`,
  });
  const server = await startServer();
  await startClient(server, "web1", ["--handler", join(dir, "handler.ts")]);
  const { offers } = await server.json("/_/clients/web1");
  expect([offers.length, offers[0].summary]).toEqual([500, "word ".repeat(12)]);
});

test("with --dir, a command never tries the default ports", async () => {
  const dir = tempDir();
  for (const words of [["jobs"], ["clients"], ["events"], ["call", "/client/web1/time"], ["describe", "web1"]])
    expect(await restpipe([...words, "--dir", dir])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`is running from ${dir}`),
    });
  expect((await restpipe(["jobs"], { env: { RP_DIR: dir } })).stderr).toContain(`is running from ${dir}`);
});

test.each(["server", "client"])("a held connection makes no call fail while the %s drains", async (role) => {
  const service = await listen(net.createServer((socket) => socket.on("error", () => {}).pipe(socket)));
  const port = freePort();
  const server = await startServer(["--drain", "6", "--wait", "0", "--expose", `tcp://${port}=/client/web1/raw`]);
  const client = await startClient(server, "web1", [...HANDLER, "--drain", "6", "--forward", `raw=tcp://${service}`]);
  const socket = net.connect(port, "127.0.0.1").on("error", () => {});
  defer(() => socket.destroy());
  await new Promise((echoed) => socket.once("data", echoed).write("hello"));
  const exited = { server, client }[role].kill("SIGTERM");
  const refused = [];
  while (!socket.destroyed) {
    const { status } = await server.call("/client/web1/time/utc").catch(() => ({}));
    if (status !== 200) refused.push(status);
    await Bun.sleep(50);
  }
  // Only the last, which may cross the end of the connection.
  expect(refused.length).toBeLessThan(3);
  expect(await exited).toBe(0);
});
