import { expect, test } from "bun:test";
import { appendFileSync, copyFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { FLAWED, laterBuild, NEXT } from "../harness/builds.ts";
import { project, versioned } from "../harness/deploy.ts";
import { joinWith } from "../harness/joining.ts";
import { BINARY, eventually, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";
import { QUICK, startUpgradable, VERSION } from "../harness/upgrade.ts";

test.each(["today's build", "1.1.0"])(
  "a host of %s that could not start again fails its upgrade with the cause, and is not interrupted",
  async (build) => {
    const { server, add, upgrade, host, rowOf, runs, ops } = await startUpgradable([]);
    const options = build === "1.1.0" ? await buildRelease(RELEASE_1_1) : {};
    const config = join(tempDir({ "client.toml": "wait = 5\n" }), "client.toml");
    const served = tempDir();
    const handler = project(versioned(1));
    await add("typo", ["--config", config], options);
    await add("files", ["--files", `logs=${served}`], options);
    await add("handler", ["--handler", handler], options);
    appendFileSync(config, "wiat = 7\n");
    rmSync(served, { recursive: true });
    writeFileSync(handler, "syntax error");
    const causes = { typo: 'unknown key "wiat"', files: served, handler: "Cannot load the handler" };
    const before = await Promise.all(Object.keys(causes).map(rowOf));

    expect((await upgrade(NEXT, "--max-failures", "5")).code).toBe(1);
    for (const [name, cause] of Object.entries(causes))
      expect(await host(name)).toMatchObject({ state: "failed", cause: expect.stringContaining(cause) });
    expect(await Promise.all(Object.keys(causes).map(rowOf))).toMatchObject(
      before.map(({ connectedSince, version }) => ({ connectedSince, version })),
    );
    expect(await server.json("/client/handler/version")).toBe(1);

    await ops.run(`export default () => Bun.write("${config}", "wait = 7");`, "--to", "typo");
    await ops.command("upgrade", "--to", "typo", "--settle", "0");
    await runs("typo", NEXT);
  },
);

test("a new port that is taken and a broken isolated handler fail the check, and what the node itself holds does not", async () => {
  const { server, add, upgrade, host, runs, ops } = await startUpgradable([]);
  const config = join(tempDir({ "client.toml": "wait = 5\n" }), "client.toml");
  const isolated = project(versioned(1));
  const socket = join(tempDir(), "port");
  const holding = `const port = Number(await Bun.file("${socket}").text().catch(() => 0));
    await Bun.write("${socket}", String(Bun.listen({ hostname: "127.0.0.1", port, exclusive: true, socket: { data() {} } }).port));`;
  await add("port", ["--config", config]);
  await add("isolated", ["--isolate", "--handler", isolated]);
  await add("holding", ["--handler", project(versioned(1, holding))]);
  await add("down", ["--isolate", "--handler", project("syntax error")]);
  appendFileSync(config, `expose = ["127.0.0.1:${server.http}=/server/app"]\n`);
  writeFileSync(isolated, "syntax error");
  await upgrade(NEXT, "--batch", "1");
  expect([await host("port"), await host("isolated")]).toMatchObject([
    { state: "failed", cause: expect.stringContaining("something else is listening there") },
    { state: "failed", cause: expect.stringContaining("Cannot load the handler") },
  ]);
  await Promise.all([runs("holding", NEXT), runs("down", NEXT)]);
  expect([(await ops.status("restpipe")).state, await ops.version("isolated")]).toEqual(["done", 1]);
});

test("a binary that cannot fetch a block, dial a second time or take an order is not accepted", async () => {
  const causes = { blockless: "cannot fetch a block", once: "did not connect", unruly: "takes no orders" };
  const { add, upgrade, runs, host } = await startUpgradable([], { clientFlags: QUICK });
  for (const FLAW of Object.keys(causes)) await add(FLAW, [], { env: { FLAW } });
  expect((await upgrade(FLAWED)).code).toBe(1);
  for (const [name, cause] of Object.entries(causes)) {
    await runs(name, VERSION);
    expect(await host(name)).toMatchObject({ state: "failed", cause: expect.stringContaining(cause) });
  }
});

test("an ephemeral host is not forgotten while a binary hangs in its trial", async () => {
  const { server, key, upgrade, runs, host } = await startUpgradable([]);
  const token = await server.invite("ci-*", "--ephemeral", "2", "--uses", "1");
  await joinWith(server, token, ["--name", "ci-1", ...key.trust, ...QUICK], { env: { FLAW: "hangs" } });
  expect((await upgrade(FLAWED)).code).toBe(1);
  await runs("ci-1", VERSION);
  expect((await host("ci-1")).cause).toContain("It hung");
});

test.each(["today's build", "1.1.0"])(
  "a host of %s that is chosen by its version stays upgraded, and keeps a deployment through a trial that fails",
  async (build) => {
    const { add, ops, runs, rowOf } = await startUpgradable([]);
    const web1 = await add("web1", [], {
      ...(build === "1.1.0" && (await buildRelease(RELEASE_1_1))),
      env: { FLAW: "crashes" },
    });
    const to = ["--to", `@version=${(await rowOf("web1")).version}`];
    await ops.deploy("shop", versioned(1), ...to);
    expect((await ops.command("upgrade", laterBuild(FLAWED), ...to, "--settle", "30")).code).toBe(1);
    expect(web1.process.stderr).not.toContain("is dropped");

    const result = await ops.command("upgrade", laterBuild(NEXT), ...to, "--settle", "1");
    expect(result).toMatchObject({ code: 0, stdout: expect.stringContaining("web1: current") });
    await web1.kill("SIGTERM");
    await web1.start();
    await runs("web1", NEXT);
    await ops.reaches("restpipe", { web1: "current" });
    expect(web1.process.stderr).not.toContain("Trying restpipe");
  },
);

test.each(["today's build", "1.1.0"])(
  "a host whose package had the upgrade's version, and is put back to %s, is upgraded",
  async (build) => {
    const { add, upgrade, runs, host } = await startUpgradable([]);
    const binary = join(tempDir(), "restpipe");
    copyFileSync(laterBuild(NEXT), binary);
    const web1 = await add("web1", [], { binary });
    await upgrade(NEXT);
    expect(await host("web1")).toMatchObject({ state: "current", cause: expect.stringContaining(NEXT) });
    await web1.kill("SIGTERM");
    copyFileSync(build === "1.1.0" ? (await buildRelease(RELEASE_1_1)).binary : BINARY, binary);
    await web1.start();
    await runs("web1", NEXT);
  },
);

test("after a restart, an accepted binary that crashes 25 s after each start is given up the third time", async () => {
  const { add, upgrade, runs, reaches } = await startUpgradable([]);
  const FLAW_WHILE = join(tempDir(), "now");
  const web1 = await add("web1", [], { env: { FLAW: "crashes", FLAW_MS: "25000", FLAW_WHILE } });
  expect((await upgrade(FLAWED)).code).toBe(0);
  // Stops that were asked for count for nothing.
  for (let stops = 0; stops < 3; stops++) {
    await web1.kill("SIGTERM");
    if (stops === 2) writeFileSync(FLAW_WHILE, "");
    await web1.start();
  }
  for (let crashes = 0; crashes < 2; crashes++) {
    await runs("web1", FLAWED);
    await web1.process.exited;
    await web1.start();
  }
  await eventually(() => /is back on/.test(web1.process.stderr), "the fall-back", 40_000);
  await runs("web1", VERSION);
  await reaches({ web1: "failed" });
});

test("an app that crashes under the old binary too is not held against the new one", async () => {
  const { add, ops, upgrade, runs } = await startUpgradable([]);
  const control = tempDir();
  const [before, during] = [await add("before"), await add("during")];
  const crashing = `const marker = "${control}/" + process.cwd().split("/").at(-4);
    if (require("node:fs").existsSync(marker)) setTimeout(() => process.exit(7), 1500);
    export const get_exit = () => process.exit(7);`;
  await ops.deploy("shop", versioned(1, crashing), "--to", "*");
  // The first is up between two crashes as its trial begins. The second has never crashed by then.
  writeFileSync(join(control, "before"), "");
  await ops.command("call", "/client/before/exit");
  await before.logged("It has been restarted|is running again", 2);
  writeFileSync(join(control, "during"), "");
  const result = await upgrade(NEXT, "--settle", "3");
  expect([result.code, result.stdout]).toEqual([0, expect.not.stringContaining("failed")]);
  await Promise.all([runs("before", NEXT), runs("during", NEXT)]);
  expect(during.process.stderr).toContain("fails under this version too");
});

test("a handler that ends its node gets no binary given up, and is named if no trial can finish", async () => {
  const { server, add, upgrade, runs, host } = await startUpgradable([]);
  const web1 = await add("web1", ["--handler", project("export const post_exit = () => process.exit(7);")]);
  const exit = () => server.call("/client/web1/exit", { method: "POST" });
  const rollout = upgrade(NEXT, "--settle", "3");
  await web1.logged("from an upgrade");
  await exit();
  expect((await rollout).code).toBe(0);
  // The watcher starts it again, and after that a service manager would.
  await exit();
  for (let starts = 0; starts < 4; starts++) {
    await runs("web1", NEXT);
    await exit();
    await web1.process.exited;
    await web1.start();
  }
  await runs("web1", NEXT);
  await eventually(async () => (await host("web1")).state === "current");

  const hopeless = upgrade(FLAWED, "--settle", "30");
  for (const trial of [1, 2, 3]) {
    await web1.logged(`This is restpipe ${FLAWED}`, trial);
    await exit();
  }
  expect((await hopeless).stdout).toContain("cut short 3 times, because post_exit called process.exit");
});
