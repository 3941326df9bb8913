import { expect, test } from "bun:test";
import { copyFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { FLAWED, laterBuild, NEXT } from "../harness/builds.ts";
import { versioned } from "../harness/deploy.ts";
import { HANDLER, later, startClient } from "../harness/nodes.ts";
import { BINARY, eventually, mustExec, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { binaryOf, startUpgradable, VERSION } from "../harness/upgrade.ts";

test("hosts upgrade one at a time with their handlers, and absent and new ones catch up", async () => {
  const fleet = await startUpgradable(["away", "web1", "web2"], { clientFlags: HANDLER });
  const { server, clients, ops, upgrade, runs } = fleet;
  const [away, web1, web2] = clients;
  await ops.deploy("app", versioned("v1"), "--to", "*");
  await away.kill();
  const queued = await server.json("/client/away/version", later({ method: "GET" }));

  const rollout = upgrade(NEXT, "--batch", "1", "--settle", "1");
  expect(await rollout).toMatchObject({ code: 0, stdout: expect.stringContaining("Absent") });
  const timeOf = async (client, line) => Date.parse((await client.logged(`^(\\S+) info +${line}`))[1]);
  expect(await timeOf(web2, "Trying restpipe")).toBeGreaterThan(await timeOf(web1, "The upgrade .* is accepted"));
  expect(await Promise.all(["web1", "web2"].map(fleet.rowOf))).toMatchObject(
    Array(2).fill({ state: "connected", version: NEXT, installedVersion: VERSION }),
  );
  expect([await ops.version("web1"), (await server.call("/client/web1/notes")).status]).toEqual(["v1", 200]);

  expect(await fleet.listing()).toContain(`${NEXT} (over ${VERSION})`);
  expect(await mustRestpipe(["--version", "--dir", web1.dir])).toContain(`upgraded to ${NEXT}, in ${binaryOf(web1)}`);
  expect((await restpipe(["doctor", "--dir", web1.dir, "--server", server.address])).stdout).toContain(
    `it runs ${binaryOf(web1)} in place of ${BINARY}`,
  );

  await Promise.all([away.start(), fleet.add("web3")]);
  await fleet.reaches({ away: "current", web3: "current" });
  await Promise.all([runs("away", NEXT), runs("web3", NEXT)]);
  await server.settled(queued.id);
  expect(await server.json(`/_/events/${queued.id}/reply`)).toBe("v1");
});

test("after a restart the installed binary hands over, in its own process, and the next upgrade follows", async () => {
  const { clients, upgrade, runs, ops } = await startUpgradable();
  const [web1] = clients;
  expect((await upgrade(NEXT)).code).toBe(0);
  web1.process.signal("SIGHUP");
  await web1.logged("eloaded");
  expect(await web1.kill("SIGTERM")).toBe(0);
  await web1.start();
  await runs("web1", NEXT);
  expect(readFileSync(`/proc/${web1.process.pid}/exe`).equals(readFileSync(laterBuild(NEXT)))).toBe(true);

  expect((await upgrade(FLAWED)).code).toBe(0);
  await runs("web1", FLAWED);
  expect(await ops.command("upgrade", "--rollback", "--settle", "0")).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(`would go back from ${FLAWED} to the older ${NEXT}`),
  });
  expect(await ops.command("upgrade", "--rollback", "--settle", "0", "--yes")).toMatchObject({ code: 0, stderr: "" });
  await runs("web1", NEXT);
  expect(readdirSync(join(web1.dir, "upgrade/binaries")).filter((name) => !name.endsWith(".index"))).toHaveLength(2);

  await ops.command("undeploy", "restpipe");
  await web1.kill();
  await web1.start();
  await runs("web1", NEXT);
});

test("a package that installs a newer version wins, and one that installs the same does not", async () => {
  const { add, upgrade, runs, host } = await startUpgradable([]);
  const binary = join(tempDir(), "restpipe");
  copyFileSync(BINARY, binary);
  const web1 = await add("web1", [], { binary });
  await upgrade(NEXT);
  const install = async (from) => {
    await web1.kill("SIGTERM");
    copyFileSync(from, binary);
    await web1.start();
  };
  await install(BINARY);
  await runs("web1", NEXT);
  await install(laterBuild(FLAWED));
  await runs("web1", FLAWED);
  // It was current before too, so only the cause shows that it has reported again.
  await eventually(async () => (await host("web1")).cause?.includes(`keeps restpipe ${FLAWED}`));
  expect([binaryOf(web1), (await host("web1")).state]).toEqual([binary, "current"]);
});

test("an older version needs --yes, and is refused by a host whose stored formats it could not open", async () => {
  const { add, upgrade, runs, host } = await startUpgradable([]);
  const binary = laterBuild(FLAWED);
  const [, used] = [await add("fresh", [], { binary }), await add("used", [], { binary })];
  expect((await used.call("/server/anything", later())).status).toBe(202);
  expect(await upgrade(NEXT)).toMatchObject({ code: 1, stderr: expect.stringContaining("add --yes") });
  expect((await upgrade(NEXT, "--yes", "--max-failures", "1")).code).toBe(1);
  await Promise.all([runs("fresh", NEXT), runs("used", FLAWED)]);
  expect(await host("used")).toMatchObject({
    state: "failed",
    cause: expect.stringContaining("could not open this host's outbox"),
  });
});

test("a host takes its own platform from an archive, or fails by name", async () => {
  const { upgrade, ops, runs, host } = await startUpgradable();
  const dir = tempDir({ "restpipe-x/README.md": "" });
  const foreign = readFileSync(laterBuild(NEXT));
  foreign.writeUInt16LE(process.arch === "x64" ? 183 : 62, 18);
  writeFileSync(join(dir, "foreign"), foreign);
  expect((await upgrade(join(dir, "foreign"))).code).toBe(1);
  expect((await host("web1")).cause).toContain(`This host is linux-${process.arch}, and the upgrade is for linux-`);

  copyFileSync(laterBuild(NEXT), join(dir, "restpipe-x/restpipe"));
  await mustExec(["tar", "-I", "gzip -1", "-cf", "own.tar.gz", "restpipe-x"], { cwd: dir });
  const both = await ops.command("upgrade", join(dir, "foreign"), join(dir, "own.tar.gz"), "--settle", "0");
  expect(both).toMatchObject({ code: 0, stdout: expect.stringContaining(`${NEXT}, for linux-arm64, linux-x64`) });
  await runs("web1", NEXT);
});

test("what is no upgrade is refused before anything is sent", async () => {
  const { upgrade, ops, server } = await startUpgradable([]);
  const dir = tempDir({ "notes.txt": "hello", empty: "", "bad.tar.gz": Bun.gzipSync("not a tar".repeat(100)) });
  const refusals = [
    [await upgrade(join(dir, "notes.txt")), "neither a restpipe binary nor"],
    [await upgrade(join(dir, "empty")), "neither a restpipe binary nor"],
    [await upgrade(join(dir, "bad.tar.gz")), "is damaged"],
    [await upgrade(join(dir, "missing")), "Cannot read"],
    [await upgrade(dir), "Cannot read"],
    [await upgrade(NEXT, BINARY), "are both for linux-"],
    [await ops.attempt("restpipe", versioned(1), "--to", "*"), "restpipe upgrade"],
  ];
  for (const [{ code, stderr }, words] of refusals)
    expect([code > 0, stderr]).toEqual([true, expect.stringContaining(words)]);
  expect((await server.call("/_/deployments/restpipe")).status).toBe(404);
});

test("a backup leaves the binary out, and the restored host fetches it again", async () => {
  const { clients, upgrade, runs, add, reaches } = await startUpgradable();
  await upgrade(NEXT);
  const [archive, dir] = [join(tempDir(), "host.tar.gz"), join(tempDir(), "restored")];
  await mustRestpipe(["backup", archive, "--dir", clients[0].dir]);
  await clients[0].kill("SIGTERM");
  await mustRestpipe(["restore", archive, "--dir", dir]);
  expect(existsSync(join(dir, "upgrade/binaries"))).toBe(false);
  const restored = await add("web1", [], { dir, connect: false });
  await runs("web1", NEXT);
  await reaches({ web1: "current" });
  await eventually(async () => !(await restored.json("/_/status")).degraded.length);
});

test("the installed binary restores an upgraded host in place, with its newer outbox", async () => {
  const { clients, upgrade, runs, server } = await startUpgradable();
  const [web1] = clients;
  await upgrade(FLAWED);
  await runs("web1", FLAWED);
  await server.kill();
  const { id } = await web1.json("/server/anything", later());
  const archive = join(tempDir(), "host.tar.gz");
  await mustRestpipe(["backup", archive, "--dir", web1.dir]);
  await web1.kill("SIGTERM");
  expect(await mustRestpipe(["--version", "--dir", web1.dir])).toContain("is not running");
  await mustRestpipe(["restore", archive, "--dir", web1.dir]);
  await web1.start();
  expect(await web1.json("/_/status")).toMatchObject({ version: FLAWED });
  expect(await web1.json(`/_/events/${id}`)).toMatchObject({ state: "queued" });
  expect(readdirSync(web1.dir).filter((name) => name.endsWith("-restored"))).toEqual([]);
});

test("a selector that fits nobody does not end the upgrade that stands, and a host warns of a key that it has dropped", async () => {
  const { server, key, upgrade, ops, runs } = await startUpgradable([]);
  const keys = join(tempDir({ keys: key.publicKey }), "keys");
  const web1 = await startClient(server, "web1", ["--trust", `@${keys}`]);
  await upgrade(NEXT);
  await runs("web1", NEXT);
  expect(await ops.command("upgrade", "--to", "wbe*")).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("No host matches"),
  });
  writeFileSync(keys, await mustRestpipe(["keygen", join(tempDir(), "new.key")]));
  await web1.logged(`the next start goes back to ${VERSION}`);
});
