import { expect, test } from "bun:test";
import { readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { makeKey, operator, project, startTrusting, versioned } from "../harness/deploy.ts";
import { smallDisk } from "../harness/disk.ts";
import { testAsRoot } from "../harness/hosts.ts";
import { randomBytes, sha256 } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustExec, seeded, tempDir } from "../harness/process.ts";

const HASHING = `export const get_hash = async () => Bun.CryptoHasher.hash("sha256", await Bun.file(import.meta.dir + "/model.bin").bytes(), "hex");`;
const withModel = (version, model) => project({ "handler.ts": versioned(version, HASHING), "model.bin": model });
const revisionsOf = ({ dir }) =>
  readdirSync(join(dir, "deployments/shop/revisions")).filter((name) => !name.includes("."));

async function startLinked() {
  const hub = await startTrusting([]);
  const link = await startLink(hub.server.port);
  const bytesOf = async (work, before = link.bytes) => (await work()) && link.bytes - before;
  return { ...hub, link, bytesOf, client: await hub.add("web1", [], { via: link.port }) };
}

test("a host fetches only what it lacks: for a change, a rollback, another deployment and a script", async () => {
  const { ops, bytesOf } = await startLinked();
  const withZod = (code) => project(`import { z } from "zod"; z.string(); ${code}`, true);
  expect(await bytesOf(() => ops.deploy("shop", withZod(versioned(1)), "--to", "web1"))).toBeGreaterThan(300_000);
  for (const work of [
    () => ops.deploy("shop", withZod(versioned(2))),
    () => ops.command("deploy", "shop", "--rollback", "--settle", "0"),
    () => ops.deploy("other", withZod("export const get_other = () => 1;"), "--to", "web1"),
    async () => (await ops.run(withZod("export default () => 7;"), "--to", "web1")).lines[0].data,
  ])
    expect(await bytesOf(work)).toBeWithin(1, 30_000);
  expect(await ops.version("web1")).toBe(1);
});

test("a transfer goes on from where a cut or a crash left it, and calls pass it", async () => {
  const { server, ops, link, client } = await startLinked();
  await ops.deploy("shop", versioned(1), "--to", "web1");
  const model = randomBytes(6_000_000);
  link.bytesPerSecond = 2_000_000;
  const rollout = ops.attempt("shop", withModel(2, model));
  await eventually(() => link.bytes > 2_000_000);
  expect(await ops.version("web1")).toBe(1);
  link.cut();
  await eventually(() => link.bytes > 4_500_000);
  await client.kill();
  link.bytesPerSecond = 0;
  await client.start();
  expect([(await rollout).code, await server.json("/client/web1/hash")]).toEqual([0, sha256(model)]);
  expect(link.bytes).toBeLessThan(8_000_000);
});

test("hosts and servers keep what a rollback needs, and collect the rest", async () => {
  const { server, clients, ops } = await startTrusting();
  const models = Array.from({ length: 7 }, () => randomBytes(1_000_000));
  for (const [version, model] of models.entries()) await ops.deploy("shop", withModel(version, model), "--to", "web1");
  await ops.attempt(
    "shop",
    project({ "handler.ts": `${versioned(9, HASHING)} throw 1;`, "model.bin": randomBytes(1_000_000) }),
  );
  await ops.command("deploy", "shop", "--rollback", "--settle", "0");
  await eventually(() => revisionsOf(clients[0]).length === 2);
  await eventually(async () => (await server.metric("deployment_store_bytes")) < 3_500_000);
  for (const version of [5, 4]) {
    await ops.command("deploy", "shop", "--rollback", "--settle", "0");
    expect(await server.json("/client/web1/hash")).toBe(sha256(models[version]));
  }
});

test("a host starts its revisions with no server, and an event that is waiting for it meets them", async () => {
  const { server, clients, ops } = await startTrusting();
  const started = join(tempDir(), "started");
  await ops.deploy(
    "shop",
    versioned(1, `await Bun.write("${started}", ""); await Bun.sleep(300); export const post_go = () => "went";`),
    "--to",
    "web1",
  );
  await clients[0].kill();
  const { id } = await server.json("/client/web1/go", later());
  await server.kill();
  rmSync(started);
  await clients[0].start();
  await eventually(() => Bun.file(started).exists());
  await clients[0].kill();
  await server.start();
  await clients[0].start();
  await server.settled(id);
  expect(await server.json(`/_/events/${id}/reply`)).toBe("went");
});

test("after kill -9 at any step a host runs the old revision or the new, before the server has a word", async () => {
  const { server, key, clients, ops } = await startTrusting();
  const [client, random] = [clients[0], seeded("kills")];
  const note = join(tempDir(), "running");
  const code = (version) =>
    project(
      versioned(version, `import { z } from "zod"; await Bun.write("${note}", z.string().parse("${version}"));`),
      true,
    );
  await ops.deploy("shop", code(0), "--to", "web1");
  for (let version = 1; version <= 6; version++) {
    const rollout = ops.attempt("shop", code(version), "--settle", "0.05");
    const { sequence } = await ops.status("shop");
    await eventually(async () => (await ops.status("shop")).sequence > sequence);
    await Bun.sleep(random() * 50 * version);
    await client.kill();
    await client.process.exited;
    rmSync(note, { force: true });
    const alone = await startClient(server, "", key.trust, { dir: client.dir, via: 1, connect: false });
    expect([version - 1, version]).toContain(Number(await eventually(() => Bun.file(note).text())));
    await alone.kill();
    await client.start();
    expect([(await rollout).code, await ops.version("web1")]).toEqual([0, version]);
  }
});

test("deploying again mends a revision that was damaged on a host or on the server", async () => {
  const { server, clients, ops } = await startTrusting();
  const model = randomBytes(200_000);
  const file = withModel(1, model);
  await ops.deploy("shop", file, "--to", "web*");
  await clients[0].kill();
  const folder = join(clients[0].dir, "deployments/shop/revisions", revisionsOf(clients[0])[0]);
  for (const name of ["handler.ts", "model.bin"]) writeFileSync(join(folder, name), "}{");
  for (const name of readdirSync(join(server.dir, "blocks"))) writeFileSync(join(server.dir, "blocks", name), "junk");
  await server.kill();
  await server.start();
  await clients[0].start();
  await ops.reaches("shop", { web1: "failed" });
  await eventually(async () =>
    (await server.json("/_/status")).degraded.join().includes("cannot serve the deployment shop"),
  );
  await ops.deploy("shop", file);
  expect(await server.json("/client/web1/hash")).toBe(sha256(model));
  await eventually(async () => !(await server.json("/_/status")).degraded.length);
});

testAsRoot(
  "a host's full disk fails the revision, fills no further, and leaves the old one through a restart",
  async () => {
    const { server, ops, add } = await startTrusting([]);
    const disk = await smallDisk("12m");
    await mustExec(["cp", "-r", await server.issue("web1"), disk.dir]);
    const client = await add("web1", [], { dir: disk.dir });
    await ops.deploy("shop", versioned(1), "--to", "web1");
    const free = disk.free();
    expect((await ops.attempt("shop", withModel(2, new Uint8Array(10_000_000)))).stdout).toMatch(
      /web1: failed: The disk is too full/,
    );
    expect(disk.free()).toBeGreaterThan(free - 100_000);

    // It fills at the last moment, after the revision has passed. Recording that needs no room.
    const filling = `export const check_hook = () => void Bun.spawnSync(["/bin/sh", "-c", "/bin/cat /dev/zero >${join(disk.dir, "../filler")}"]);`;
    await ops.deploy("shop", versioned(3, filling));
    await disk.full.start();
    expect((await ops.attempt("shop", versioned(4))).stdout).toMatch(/web1: failed: The disk is too full/);
    await client.kill();
    await client.start();
    expect(await ops.version("web1")).toBe(3);
    disk.full.end();
    await ops.deploy("shop", versioned(4));
  },
);

testAsRoot("a server's full disk refuses a revision, and keeps the one it had", async () => {
  const [disk, key] = [await smallDisk("32m"), await makeKey()];
  const server = await startServer([], { dir: disk.dir });
  const ops = operator(server, key);
  await ops.deploy("shop", versioned(1), "--to", "*");
  expect((await ops.attempt("shop", withModel(2, randomBytes(20_000_000)))).stderr).toContain(
    "the disk is nearly full",
  );
  await startClient(server, "web1", key.trust);
  await ops.reaches("shop", { web1: "current" });
  await ops.deploy("shop", withModel(3, randomBytes(2_000_000)));
});
