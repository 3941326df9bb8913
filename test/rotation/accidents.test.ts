import { expect, test } from "bun:test";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { startNats, startServers } from "../harness/cluster.ts";
import { makeKey, operator, startTrusting } from "../harness/deploy.ts";
import { smallDisk } from "../harness/disk.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort, tempDir } from "../harness/process.ts";
import { backUp, issuerIn, restored, rotator } from "../harness/rotation.ts";
import { showing } from "../harness/settings.ts";

const hasAll = (server, names) =>
  eventually(async () => String(await server.connected()) === names, `${names} to connect`);

test("a hub that is restored from before or during a change strands no host", async () => {
  const { server, key, clients } = await startTrusting(["w1"]);
  const before = await backUp(server.dir);
  await rotator(server, key).begin();
  await server.kill();

  const second = await startServer([], { dir: await restored(before), port: server.port });
  await hasAll(second, "w1");
  expect(await rotator(second, key).begin()).toContain("2 have moved");
  const during = await backUp(second.dir);
  await rotator(second, key).run("--finish");
  await second.kill();

  await restored(before, second.dir);
  await second.start();
  await hasAll(second, "w1");
  await second.kill();

  const third = await startServer([], { dir: await restored(during), port: server.port });
  await rotator(third, key).run("--finish", "--yes");
  await hasAll(third, "w1");
  expect(issuerIn(clients[0].dir)).toBe(issuerIn(third.dir, "server"));
});

test("a host whose disk is full is named, stays connected, and moves once there is room", async () => {
  const [{ server, key, add }, disk] = await Promise.all([startTrusting([]), smallDisk()]);
  const dir = join(disk.dir, "w1");
  cpSync(await server.issue("w1"), dir, { recursive: true });
  await add("w1", [], { dir });
  await disk.full.start();
  const ca = rotator(server, key);
  expect((await ca.attempt("--sign", key.file)).stdout).toMatch(/1 have failed: w1\n +Cannot write/);
  expect(await server.connected()).toEqual(["w1"]);
  disk.full.end();
  await ca.reaches({ w1: "done" });
});

test("a client in the hub's own directory moves with it", async () => {
  const [server, key] = await Promise.all([startServer(), makeKey()]);
  await startClient(server, "", ["--join", await server.invite("local")], { dir: server.dir, via: null });
  const ca = rotator(server, key);
  await ca.begin();
  expect(await ca.run("--finish")).toContain("2 trust only the new CA");
  await server.kill();
  await server.start();
  await hasAll(server, "local");
});

test("in a cluster it is run on any server, and one that was down gets its certificate when it is back", async () => {
  const [nats, key] = await Promise.all([startNats(), makeKey()]);
  const servers = await startServers(3, nats.flags);
  const start = async (name, at) => startClient(servers[at], name, key.trust, { dir: await servers[0].issue(name) });
  const [, , late] = await Promise.all([start("w1", 0), start("w2", 1), start("w3", 2)]);
  await operator(servers[0], key).deploy("shop", showing(1), "--to", "*");
  await Promise.all([late.kill(), servers[2].kill("SIGTERM")]);
  const ca = rotator(servers[1], key);
  await ca.begin();
  await ca.reaches({ server: "done", hub2: "done", hub3: "absent", w1: "done", w2: "done" });
  expect((await ca.attempt("--finish")).stderr).toContain("hub3, w3 would be left behind");
  await ca.run("--finish", "--yes");
  await Promise.all([servers[2].start(), late.start()]);
  await ca.reaches({ hub2: "done", hub3: "done", w1: "done", w2: "done", w3: "done" });
  expect(new Set(servers.map(({ dir }) => issuerIn(dir, "server")))).toEqual(new Set([issuerIn(late.dir)]));
  expect(await operator(servers[0], key).version("w3")).toBe(1);
});

test("a hub that is lost with its address is restored at the standby address that `ca move` has named", async () => {
  const [server, standby] = [await startServer(), freePort()];
  await startClient(server, "", ["--join", await server.invite("w1")], { dir: tempDir(), via: null });
  expect(await server.ca("move", "--server", `127.0.0.1:${standby}`)).toContain("1 keep the old address too");
  const backup = await backUp(server.dir);
  await server.kill();
  await hasAll(await startServer([], { dir: await restored(backup), port: standby }), "w1");
});
