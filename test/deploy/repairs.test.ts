import { expect, test } from "bun:test";
import { existsSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { join, relative } from "node:path";
import { project, startTrusting, versioned } from "../harness/deploy.ts";
import { smallDisk } from "../harness/disk.ts";
import { joinWith, nameOf } from "../harness/joining.ts";
import { later, post } from "../harness/nodes.ts";
import { eventually, linesOf, tempDir } from "../harness/process.ts";
import { signedRun } from "../harness/statements.ts";

/** An app that takes every byte that its disk has, for as long as the file `on` exists. */
const logging = (on) => `
  const fs = require("node:fs");
  setInterval(() => {
    try {
      while (fs.existsSync("${on}")) fs.appendFileSync("app.log", Buffer.alloc(4096));
    } catch {}
  }, 1);`;

const noting = (log) => `export default (ctx, word) => void require("node:fs").appendFileSync("${log}", word + "\\n");`;

const ACCIDENTS = {
  empty: (path) => truncateSync(path, 0),
  "cut short": (path) => truncateSync(path, readFileSync(path, "latin1").trimEnd().length >> 1),
  missing: (path) => rmSync(path),
};

const filesIn = (dir) =>
  readdirSync(dir, { recursive: true })
    .map((name) => join(dir, name))
    .filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile());

test("on a disk that its app keeps full, a host runs a script at most once, goes back, and is freed", async () => {
  const { server, key, add, ops } = await startTrusting([]);
  const disk = await smallDisk("32m");
  await server.ca("issue", "web1", "--out", disk.dir);
  const web1 = await add("web1", [], { dir: disk.dir });
  const control = tempDir();
  const on = join(control, "on");
  const log = join(control, "log");
  await ops.deploy("shop", versioned(1, logging(on)), "--to", "web1");
  await ops.deploy("shop", versioned(2, logging(on)));
  writeFileSync(on, "");
  await eventually(() => disk.free() === 0);

  const statement = await signedRun(server, key, noting(log), ["web1"], ["once"]);
  expect((await server.call("/client/web1/@run", post(statement))).status).toBe(200);
  await web1.kill();
  await web1.start();
  await web1.healthy();
  expect(await server.call("/client/web1/@run", post(statement))).toMatchObject({ status: 409, delivery: "unknown" });
  const { job } = (await ops.run(noting(log), "--to", "web1", "--defer", "--", "deferred")).lines[0];
  expect((await ops.command("jobs", job.id, "--follow", "--timeout", "20")).code).toBe(0);
  expect([linesOf(log), disk.free()]).toEqual([["once", "deferred"], 0]);

  expect((await ops.attempt("shop", versioned(3))).stdout).toContain("The disk is too full");
  expect((await ops.command("deploy", "shop", "--rollback", "--settle", "0")).code).toBe(0);
  expect((await ops.command("deploy", "shop", "--rollback", "--settle", "0")).code).toBe(0);
  expect(await ops.version("web1")).toBe(1);

  const appLog = join(disk.dir, "deployments/shop/data/app.log");
  const remove = `export default (ctx, ...paths) => paths.forEach((path) => require("node:fs").rmSync(path));`;
  expect((await ops.run(remove, "--to", "web1", "--", on, appLog)).code).toBe(0);
  await ops.deploy("shop", versioned(3));
});

test("a host that has never had a script or a deployment runs one on a full disk", async () => {
  const { server, add, ops } = await startTrusting([]);
  const disk = await smallDisk();
  await server.ca("issue", "web1", "--out", disk.dir);
  await add("web1", [], { dir: disk.dir });
  await disk.full.start();
  const { lines } = await ops.run("export default () => process.cwd();", "--to", "web1");
  expect(lines).toMatchObject([{ status: 200 }]);
  expect(existsSync(lines[0].data)).toBe(false);
});

test.each(Object.keys(ACCIDENTS))(
  "whichever file of a host is %s, it comes back with its name and its revision, and repeats no run",
  async (accident) => {
    const { server, key, ops } = await startTrusting([]);
    const dir = tempDir();
    const keys = join(dir, "trusted-keys");
    writeFileSync(keys, key.publicKey);
    const web1 = await joinWith(server, await server.invite("web1"), ["--trust", `@${keys}`], { dir });
    const log = join(tempDir(), "log");
    const greeting = `export const get_text = () => Bun.file(import.meta.dir + "/text.txt").text();`;
    await ops.deploy("shop", versioned(1), "--to", "web1");
    await ops.deploy("shop", project({ "handler.ts": versioned(2, greeting), "text.txt": "a whole text" }));
    const statement = await signedRun(server, key, noting(log), ["web1"], ["once"]);
    await server.call("/client/web1/@run", post(statement));
    await server.settled((await server.json("/client/web1/version", later({}))).id);
    await web1.settled((await web1.json("/server/time", later({}))).id);

    // The queues have a test of their own.
    const files = filesIn(dir).filter((path) => !/\.db(-wal)?$/.test(path));
    expect(files.length).toBeGreaterThan(14);
    for (const path of files) {
      await web1.kill();
      const whole = readFileSync(path, "utf8");
      ACCIDENTS[accident](path);
      await web1.start();
      await web1.healthy();
      await ops.reaches("shop", { web1: "current" });
      const found = [
        await ops.version("web1"),
        await server.json("/client/web1/text"),
        (await server.call("/client/web1/@run", post(statement))).status,
      ];
      expect([relative(dir, path), ...found]).toEqual([relative(dir, path), 2, "a whole text", 409]);
      writeFileSync(keys, key.publicKey);
      // The list of the running revision's files is mended while that runs.
      if (whole.includes("text.txt")) await eventually(() => readFileSync(path, "utf8") === whole);
    }
    expect((await ops.run(noting(log), "--to", "web1", "--", "later")).code).toBe(0);
    expect(linesOf(log)).toEqual(["once", "later"]);
  },
);

test("a host that has lost its record of runs and the copy too runs new scripts, and none from before", async () => {
  const { server, key, clients, ops } = await startTrusting();
  const [web1] = clients;
  const log = join(tempDir(), "log");
  for (const accident of Object.values(ACCIDENTS)) {
    const statement = await signedRun(server, key, noting(log), ["web1"], ["old"]);
    expect((await server.call("/client/web1/@run", post(statement))).status).toBe(200);
    await web1.kill();
    for (const path of filesIn(join(web1.dir, "runs"))) accident(path);
    await web1.start();
    await web1.healthy();
    expect(await server.call("/client/web1/@run", post(statement))).toMatchObject({ status: 410, delivery: "unknown" });
    expect((await ops.run(noting(log), "--to", "web1", "--", "new")).code).toBe(0);
  }
  expect(linesOf(log)).toEqual(["old", "new", "old", "new", "old", "new"]);
});

test("a host whose identity and its copies are damaged joins again, under its name if it still has its key", async () => {
  const { server } = await startTrusting([]);
  const host = await joinWith(server, await server.invite("till-*", "--uses", "5"));
  const first = await nameOf(host);
  const damage = async (pattern) => {
    await host.kill();
    for (const path of filesIn(host.dir)) if (pattern.test(path)) truncateSync(path, 0);
    await host.start();
    await host.healthy();
    return nameOf(host);
  };
  expect(await damage(/client\.crt\.pem/)).toBe(first);
  expect(await damage(/ca\.crt\.pem/)).toBe(first);
  expect(await damage(/client\.json/)).toBe(first);
  expect(await damage(/client\.key\.pem/)).toMatch(/^till-/);
});

test("a host whose identity was removed for an image does not take it back from its copies", async () => {
  const { server } = await startTrusting([]);
  const host = await joinWith(server, await server.invite("till-*", "--uses", "5"));
  const first = await nameOf(host);
  await host.kill();
  rmSync(join(host.dir, "restpipe.client.key.pem"));
  await host.start();
  await host.healthy();
  expect(await nameOf(host)).not.toBe(first);
});

test("a host that asked a shared invite for its name takes its missing key back, since the name is taken", async () => {
  const { server } = await startTrusting([]);
  const host = await joinWith(server, await server.invite("till-*", "--uses", "5"), ["--name", "till-7"]);
  await host.kill();
  rmSync(join(host.dir, "restpipe.client.key.pem"));
  await host.start();
  await host.healthy();
  expect(await nameOf(host)).toBe("till-7");
});

test("a host whose queues are damaged takes a script that moves them away, and then defers again", async () => {
  const { server, clients, ops } = await startTrusting();
  const [web1] = clients;
  await server.settled((await server.json("/client/web1/time", later({}))).id);
  await web1.settled((await web1.json("/server/time", later({}))).id);
  await web1.kill("SIGTERM");
  const queues = ["inbox.client.db", "outbox.client.db"].map((name) => join(web1.dir, name));
  for (const path of queues) truncateSync(path, 5000);
  await web1.start();
  await web1.healthy();
  expect((await web1.call("/server/time", later({}))).status).toBe(503);
  const move = `export default (ctx, ...paths) => paths.forEach((path) => require("node:fs").renameSync(path, path + ".old"));`;
  const { job } = (await ops.run(move, "--to", "web1", "--defer", "--", ...queues)).lines[0];
  expect((await ops.command("jobs", job.id, "--follow", "--timeout", "20")).code).toBe(0);
  await eventually(async () => (await web1.call("/server/time", later({}))).status === 202);
  expect((await server.settled((await server.json("/client/web1/time", later({}))).id)).state).toBe("done");
});

test("deferred scripts that have finished make room, and those that wait keep their place and hold up no direct one", async () => {
  const { server, key, clients, ops } = await startTrusting(["web1", "away"]);
  await clients[1].kill();
  const defer = async (host, number) => {
    const statement = await signedRun(server, key, `export default () => ${number};`, [host], [], { deferred: true });
    return (await server.json(`/client/${host}/@run`, later(post(statement)))).id;
  };
  const oldest = await defer("away", -1);
  for (let number = 0; number < 165; number++) {
    const id = await defer("web1", number);
    // A cancelled one is as finished as one that ran, and is quicker.
    if (number < 5 || (await server.call(`/_/events/${id}`, { method: "DELETE" })).status !== 200)
      await server.settled(id);
  }
  for (let number = 1; number < 128; number++) await defer("away", number);
  const refused = await ops.run("export default () => 'more';", "--to", "away", "--defer");
  expect([refused.code, refused.stderr]).toEqual([1, expect.stringContaining("128 deferred scripts")]);
  expect((await ops.run("export default () => 'direct';", "--to", "web1")).lines).toMatchObject([{ data: "direct" }]);
  await clients[1].start();
  await server.settled(oldest);
  expect(JSON.parse((await server.call(`/_/events/${oldest}/reply`)).text).data).toBe(-1);
});

test("a file that is cut short is mended though the index is lost too, at once or when the server is back", async () => {
  const { server, clients, ops } = await startTrusting();
  const [web1] = clients;
  const whole = `export const list = ["a"];`;
  const file = project({
    "handler.ts": `import { list } from "./list.ts"; export const get_version = () => list.join("");
      require("node:fs").writeFileSync("started", "");`,
    "list.ts": `${whole} list.push("b");`,
  });
  await ops.deploy("shop", file, "--to", "web1");
  const started = join(web1.dir, "deployments/shop/data/started");
  const damage = async () => {
    await web1.kill();
    const files = filesIn(join(web1.dir, "deployments/shop/revisions"));
    truncateSync(
      files.find((path) => path.endsWith("list.ts")),
      whole.length,
    );
    for (const path of [started, files.find((each) => each.endsWith(".index"))]) rmSync(path);
  };
  await damage();
  await web1.start();
  await ops.reaches("shop", { web1: "current" });
  expect(await ops.version("web1")).toBe("ab");

  await damage();
  await server.kill();
  await web1.start();
  await eventually(() => existsSync(started));
  await server.start();
  await eventually(async () => (await ops.version("web1")) === "ab");
});

test("a key that is cut short is restored on a full disk", async () => {
  const { server, add } = await startTrusting([]);
  const disk = await smallDisk("16m");
  await server.ca("issue", "web1", "--out", disk.dir);
  const web1 = await add("web1", [], { dir: disk.dir });
  await web1.kill();
  truncateSync(join(disk.dir, "restpipe.client.key.pem"), 100);
  expect(() => writeFileSync(join(disk.dir, "filler"), Buffer.alloc(2 ** 24))).toThrow("ENOSPC");
  await web1.start();
  await web1.healthy();
  expect(await server.connected()).toEqual(["web1"]);
});

test("a host that has lost the whole folder of its runs repeats none", async () => {
  const { server, key, clients, ops } = await startTrusting();
  const log = join(tempDir(), "log");
  const statement = await signedRun(server, key, noting(log), ["web1"], ["once"]);
  expect((await server.call("/client/web1/@run", post(statement))).status).toBe(200);
  await clients[0].kill();
  rmSync(join(clients[0].dir, "runs"), { recursive: true });
  await clients[0].start();
  await clients[0].healthy();
  expect((await server.call("/client/web1/@run", post(statement))).status).toBe(410);
  expect([(await ops.run(noting(log), "--to", "web1", "--", "new")).code, linesOf(log)]).toEqual([0, ["once", "new"]]);
});
