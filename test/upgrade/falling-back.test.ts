import { Database } from "bun:sqlite";
import { expect, test } from "bun:test";
import {
  chmodSync,
  chownSync,
  copyFileSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { FLAWED, NEXT } from "../harness/builds.ts";
import { versioned } from "../harness/deploy.ts";
import { smallDisk } from "../harness/disk.ts";
import { later } from "../harness/nodes.ts";
import { eventually, mustExec, tempDir } from "../harness/process.ts";
import { binaryOf, nodePid, QUICK, startUpgradable, VERSION } from "../harness/upgrade.ts";

const formatOf = (client) => {
  // The client holds it exclusively.
  const copy = tempDir();
  for (const name of readdirSync(client.dir))
    if (name.startsWith("outbox.client.db")) copyFileSync(join(client.dir, name), join(copy, name));
  using outbox = new Database(join(copy, "outbox.client.db"));
  return outbox.query("PRAGMA user_version").get().user_version;
};
const gone = (pid) => eventually(() => !existsSync(`/proc/${pid}/exe`));

test("a binary that cannot run, exits, hangs, crashes, cannot connect or loads no handler leaves its host as it was", async () => {
  const causes = {
    illegal: "cannot run here: it was ended by SIGILL",
    exits: "exited with code 3",
    hangs: "It hung",
    crashes: "ended by SIGKILL",
    deaf: "did not connect",
    handlers: "A handler that ran before does not run under it",
  };
  const { add, ops, upgrade, runs, host, server } = await startUpgradable([], { clientFlags: QUICK });
  const names = Object.keys(causes);
  const clients = await Promise.all(names.map((FLAW) => add(FLAW, [], { env: { FLAW } })));
  await ops.deploy("app", versioned("v1"), "--to", "*");
  for (const client of clients) await client.call("/server/anything", later());
  const format = formatOf(clients[0]);

  expect((await upgrade(FLAWED, "--settle", "5")).code).toBe(1);
  for (const [at, name] of names.entries()) {
    await runs(name, VERSION);
    expect(await host(name)).toMatchObject({ state: "failed", cause: expect.stringContaining(causes[name]) });
    expect([await ops.version(name), formatOf(clients[at])]).toEqual(["v1", format]);
    expect((await clients[at].call("/server/anything", later())).status).toBe(202);
    await eventually(() => !readdirSync(join(clients[at].dir, "upgrade/binaries")).length);
  }
  expect((await server.json("/_/status")).degraded.join()).toContain("restpipe");
});

test("nothing is migrated until the trial has passed, and a hub that is down meanwhile is no verdict", async () => {
  const { server, clients, upgrade, runs, reaches } = await startUpgradable(["web1"], { clientFlags: QUICK });
  const [web1] = clients;
  await web1.call("/server/anything", later());
  const format = formatOf(web1);
  void upgrade(FLAWED, "--settle", "4");
  await runs("web1", FLAWED);
  const pid = nodePid(web1);
  await server.kill();
  // It is longer than a binary is given to connect to a hub that is up.
  for (const end = performance.now() + 18_000; performance.now() < end; await Bun.sleep(500))
    expect([nodePid(web1), formatOf(web1)]).toEqual([pid, format]);
  await server.start();
  await reaches({ web1: "current" });
  await eventually(async () => (await web1.call("/server/anything", later())).status === 202);
  expect([nodePid(web1), formatOf(web1)]).toEqual([pid, format + 1]);
});

test("a host that is killed at any step comes back, and keeps its place in the batch meanwhile", async () => {
  const { clients, upgrade, runs, reaches, host, rowOf } = await startUpgradable(["web1", "web2"]);
  const [web1] = clients;
  void upgrade(NEXT, "--settle", "2", "--batch", "1");
  const steps = [
    () => eventually(() => readdirSync(join(web1.dir, "upgrade/binaries"), { recursive: true }).length > 1),
    () => web1.logged("Trying restpipe"),
    () => runs("web1", NEXT),
  ];
  for (const step of steps) {
    await step();
    const pid = web1.process.stderr.includes("from an upgrade") ? nodePid(web1) : web1.process.pid;
    await web1.kill();
    await gone(pid);
    await eventually(async () => (await rowOf("web1")).state !== "connected");
    expect([(await host("web2")).state, (await rowOf("web2")).version]).toEqual(["waiting", VERSION]);
    await web1.start();
  }
  await reaches({ web1: "current", web2: "current" });
  await Promise.all([runs("web1", NEXT), runs("web2", NEXT)]);
});

test("a trial that its host never outlives is given up, though a stop that was asked for does not count", async () => {
  const { clients, upgrade, runs, reaches, host } = await startUpgradable();
  const [web1] = clients;
  void upgrade(NEXT, "--settle", "60");
  for (const signal of ["SIGTERM", "SIGKILL", "SIGKILL", "SIGKILL"]) {
    await web1.logged("from an upgrade[^]*The front is on");
    const pid = nodePid(web1);
    expect(await web1.kill(signal)).toBe(signal === "SIGTERM" ? 0 : 137);
    await gone(pid);
    await web1.start();
  }
  await reaches({ web1: "failed" });
  await runs("web1", VERSION);
  expect((await host("web1")).cause).toContain("went down 3 times");
});

test.each(["its watcher", "a service manager"])(
  "an accepted binary that keeps crashing is given up, under %s",
  async (keeper) => {
    const { add, upgrade, runs, reaches } = await startUpgradable([]);
    const FLAW_WHILE = join(tempDir(), "now");
    const web1 = await add("web1", [], { env: { FLAW: "exits", FLAW_WHILE } });
    expect((await upgrade(FLAWED)).code).toBe(0);
    writeFileSync(FLAW_WHILE, "");
    if (keeper === "its watcher") process.kill(nodePid(web1), "SIGKILL");
    else {
      await web1.kill("SIGTERM");
      await eventually(() => web1.start());
    }
    await runs("web1", VERSION);
    await reaches({ web1: "failed" });
  },
);

test("a binary that has been changed on the disk is never run, and is fetched again", async () => {
  const { clients, upgrade, runs } = await startUpgradable();
  const [web1] = clients;
  await upgrade(NEXT);
  const [path, ran] = [binaryOf(web1), join(tempDir(), "ran")];
  await web1.kill("SIGTERM");
  rmSync(path);
  writeFileSync(path, `#!/bin/sh\n: >${ran}`, { mode: 0o755 });
  await web1.start();
  await web1.logged("is not what was signed");
  await runs("web1", NEXT);
  expect([existsSync(ran), readFileSync(path).subarray(1, 4).toString()]).toEqual([false, "ELF"]);
});

test("root runs no binary that another user could write", async () => {
  const { clients, upgrade, runs, reaches, host } = await startUpgradable();
  const [web1] = clients;
  await upgrade(NEXT);
  await web1.kill("SIGTERM");
  chownSync(web1.dir, 65_534, 65_534);
  chmodSync(web1.dir, 0o700);
  await web1.start();
  await web1.logged("Root runs no binary");
  await runs("web1", VERSION);
  await reaches({ web1: "failed" });
  expect((await host("web1")).cause).toContain("runs as root, and another user can write");
});

test("a directory that is noexec or too small is a failure before anything changes", async () => {
  const { server, add, upgrade, host, rowOf } = await startUpgradable([]);
  const disks = { noexec: await smallDisk("400m"), small: await smallDisk() };
  await mustExec(["mount", "-o", "remount,noexec", join(disks.noexec.dir, "..")]);
  for (const [name, { dir }] of Object.entries(disks)) {
    await server.ca("issue", name, "--out", dir);
    await add(name, [], { dir });
  }
  const before = await Promise.all(["noexec", "small"].map(rowOf));
  expect((await upgrade(NEXT)).code).toBe(1);
  expect([await host("noexec"), await host("small")]).toMatchObject([
    { state: "failed", cause: expect.stringContaining("mounted noexec") },
    { state: "failed", cause: expect.stringContaining("The disk is too full") },
  ]);
  expect(await Promise.all(["noexec", "small"].map(rowOf))).toMatchObject(
    before.map(({ connectedSince }) => ({ connectedSince, version: VERSION })),
  );
  expect(disks.small.free()).toBeGreaterThan(20e6);
});
