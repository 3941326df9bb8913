import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { makeKey, project, versioned } from "../harness/deploy.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { linesOf, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const world = shared(async () => {
  const dir = tempDir({
    "handler.ts": `import { appendFileSync, existsSync } from "node:fs";
      export function post_ship(_, [, body]) {
        if (existsSync(import.meta.dir + "/broken-" + process.env.WHO)) throw new Error("broken");
        appendFileSync(import.meta.dir + "/notes", process.env.WHO + " " + body + "\\n");
      }
      export const get_odd = () => "a\\u009b31m\\u202eb";
      export const get_fail = () => { throw new Error(get_odd()); };
      export const facts_hook = () => ({ odd: get_odd() });`,
  });
  const [server, key] = await Promise.all([startServer(), makeKey()]);
  const add = (name, hub = server, options = {}) =>
    startClient(hub, name, ["--handler", `${dir}/handler.ts`, ...key.trust], { env: { WHO: name }, ...options });
  await add("web1");
  await add("web2");
  await server.issue("web3");
  const run = (...words) => restpipe([...words, "--dir", server.dir], { env: { RP_SIGN: key.file } });
  const json = async (...words) => {
    const { stdout, stderr } = await run(...words, "--json");
    if (!stdout) throw new Error(`${words.join(" ")}: ${stderr}`);
    return JSON.parse(stdout);
  };
  return {
    server,
    dir,
    add,
    run,
    json,
    shipped: (body) =>
      linesOf(join(dir, "notes"))
        .filter((line) => line.endsWith(` ${body}`))
        .sort(),
  };
});

test("--strict fails for an absent or a failed match, and for none", async () => {
  const codes = [];
  for (const path of ["web1|web2/odd", "web*/odd", "web1|web2/fail", "db*/odd"])
    codes.push([
      (await world.run("call", `/client/${path}`)).code,
      (await world.run("call", "--strict", `/client/${path}`)).code,
    ]);
  expect(codes).toEqual([
    [0, 0],
    [0, 1],
    [0, 1],
    [0, 1],
  ]);
  expect((await world.run("run", project("export default () => 1"), "--to", "web*", "--strict")).code).toBe(1);
});

test("every command that prints has --json, and then prints nothing else", async () => {
  const { json, server } = world;
  const words = async (...before) => (await mustRestpipe(["--complete", ...before])).trim().split("\n");
  const without = [];
  for (const first of await words()) {
    const next = await words(first);
    for (const command of next.includes("--help") ? [[first]] : next.map((second) => [first, second]))
      if (!(await words(...command)).includes("--json")) without.push(command.join(" "));
  }
  expect(without).toEqual(["dev", "server", "client", "connect"]);
  const scratch = tempDir();
  for (const [command, shape] of [
    [["ca", "invite", "db1", "--server", server.address], { token: expect.stringMatching(/^rp1_/) }],
    [["ca", "issue", "db2", "--out", join(scratch, "db2")], { name: "db2" }],
    [["label", "db*", "role=db"], { clients: [{ labels: { role: "db" } }, { name: "db2" }] }],
    [["ca", "revoke", "db1"], { revoked: ["db1"] }],
    [["ca", "forget", "db2"], { revoked: ["db2"] }],
    [["token", "create", "t"], { token: expect.stringMatching(/^rpt_/) }],
    [["token", "revoke", "t"], { name: "t" }],
    [
      ["deploy", "shop", project(versioned(1)), "--to", "web1", "--settle", "0"],
      { state: "done", hosts: [{ state: "current" }] },
    ],
    [["deployments", "shop", "--follow"], { state: "done" }],
    [["undeploy", "shop"], { dropped: ["web1"] }],
    [["call", "/client/web1/fail"], { client: "web1", status: 500 }],
    [["backup", join(scratch, "b.tgz")], { dir: server.dir }],
    [["reload"], { server: { refused: [] } }],
    [["health"], { server: { healthy: true } }],
    [["events", "--release"], { released: 0 }],
    [["service", "install", "server", "--print"], { unit: expect.stringContaining("[Service]") }],
  ])
    expect([command, await json(...command)]).toMatchObject([command, shape]);
  expect(JSON.parse(await mustRestpipe(["keygen", join(scratch, "k"), "--json"])).publicKey).toStartWith("rpk1_");
  expect(JSON.parse(await mustRestpipe(["init", join(scratch, "app"), "--json"])).wrote).toContain(
    join(scratch, "app/handler.ts"),
  );
});

test("piped output passes no control or direction character raw, and keeps the value", async () => {
  const { run, json } = world;
  const { id } = (await json("call", "--defer", "/client/web1|web2/fail")).job;
  const commands = [
    ["call", "/client/web*/odd"],
    ["call", "/client/web1/fail"],
    ["call", "--json", "/client/web1/odd"],
    ["jobs", id, "--follow"],
    ["jobs", id, "--json"],
    ["call", `/_/jobs/${id}`],
  ];
  for (const command of commands) {
    const { stdout, stderr } = await run(...command);
    expect([command, stdout + stderr]).toEqual([
      command,
      expect.stringMatching(/^[^\u009b\u202e]*a\\u009b31m\\u202eb[^\u009b\u202e]*$/),
    ]);
  }
  expect((await json("call", "/client/web1/odd")).data).toBe("a\u009b31m\u202eb");
});

test("restore --hold keeps a job that was cancelled since the backup from running, until it has been looked at", async () => {
  const { add, shipped } = world;
  const server = await startServer();
  const [own, archive, dir] = [await server.issue("pos1"), join(tempDir(), "hub.tgz"), join(tempDir(), "hub")];
  const queue = async (hub, body) =>
    JSON.parse(await mustRestpipe(["call", "--defer", "-d", body, "/client/pos*/ship", "--dir", hub.dir])).job.id;
  const [bad] = [await queue(server, "bad"), await queue(server, "good")];
  await mustRestpipe(["backup", archive, "--dir", server.dir]);
  await server.kill();
  await mustRestpipe(["restore", archive, "--hold", "--dir", dir]);
  const hub = await startServer([], { dir });
  await add("pos1", hub, { dir: own });
  const newer = await queue(hub, "newer");
  const on = (...words) => restpipe([...words, "--dir", dir]);
  expect(await on("jobs", newer, "--follow", "--timeout", "1")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("held until"),
  });
  expect((await on("events")).stdout).toMatch(/queued \(held\).*events --release/);
  expect((await on("doctor")).stdout).toContain("are held");
  await on("jobs", bad, "--cancel");
  expect((await on("events", "--release")).stdout).toBe("Released 1 event(s), and with them any that were behind.\n");
  expect((await on("jobs", newer, "--follow")).code).toBe(0);
  expect([shipped("bad"), shipped("good"), (await hub.json("/_/status")).degraded]).toEqual([[], ["pos1 good"], []]);
});

test("an operator's retry of a token's job outlives the token, and a script is not retried", async () => {
  const { run, json, dir, server } = world;
  const { token } = await json("token", "create", "bo");
  writeFileSync(join(dir, "broken-web1"), "");
  const { id } = (await json("call", "--defer", "-d", "v1", "--http-token", token, "/client/web1|web2/ship")).job;
  await run("jobs", id, "--follow");
  await run("token", "revoke", "bo");
  await Bun.file(join(dir, "broken-web1")).delete();
  expect(await json("jobs", id, "--retry", "--follow")).toMatchObject({
    succeeded: 1,
    owner: expect.stringMatching(/^user:/),
  });
  const script = (await json("run", project("export default () => { throw 1; }"), "--to", "web1", "--defer")).job.id;
  await run("jobs", script, "--follow");
  expect((await run("jobs", script, "--retry")).stderr).toContain("only once");
  const { entries } = await server.json(`/_/audit?by=${(await json("jobs", script)).owner}`);
  expect(entries.map(({ action }) => action)).toContain("run");
});

// Last, since it restarts the server that the others share.
test("--follow says whom it waits for and gives up, and --retry calls only those that did not succeed, once", async () => {
  const { run, json, dir, server, shipped } = world;
  const waiting = (await json("call", "--defer", "/client/web*/odd")).job.id;
  expect(await run("jobs", waiting, "--follow", "--timeout", "1.5")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("goes on, waiting for web3"),
  });
  expect((await run("jobs", waiting, "--retry")).stderr).toContain("still running");
  await run("jobs", waiting, "--cancel");

  writeFileSync(join(dir, "broken-web2"), "");
  const { id } = (await json("call", "--defer", "--batch", "1", "--max-failures", "0", "-d", "v7", "/client/web*/ship"))
    .job;
  expect((await run("jobs", id, "--follow")).code).toBe(1);
  await server.kill();
  await server.start();
  await Bun.file(join(dir, "broken-web2")).delete();
  const web3 = await world.add("web3");
  const retried = await json("jobs", id, "--retry", "--follow");
  expect(retried).toMatchObject({
    state: "done",
    succeeded: 2,
    batch: 1,
    events: [{ target: "web2" }, { target: "web3" }],
  });
  expect(shipped("v7")).toEqual(["web1 v7", "web2 v7", "web3 v7"]);
  expect((await run("jobs", id, "--retry")).stderr).toContain(`retried already, as ${retried.id}`);
  expect((await run("jobs", id, "--resume")).code).toBe(1);
  expect((await run("jobs", retried.id, "--retry")).stderr).toContain("No client of that job is left");
  await web3.kill();
});
