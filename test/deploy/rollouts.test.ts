import { expect, test } from "bun:test";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gated, makeKey, operator, project, startTrusting, versioned } from "../harness/deploy.ts";
import { labelled } from "../harness/fleet.ts";
import { FAST_HEARTBEATS, startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASES_1_0 } from "../harness/released.ts";

const names = (count) => Array.from({ length: count }, (_, n) => `web${n + 1}`);

test("a host keeps what it had unless the new revision loads, passes its check and stays up", async () => {
  const { server, ops } = await startTrusting();
  await ops.deploy("shop", versioned(1), "--to", "web1");
  for (const [more, cause] of [
    [`\nthrow new RangeError("no config");`, /handler\.ts:3:\d+: RangeError: no config/],
    ["process.exit(3);", /ended as it loaded/],
    [`export function check_hook() { throw new Error("no database"); }`, /check_hook threw Error: no database/],
    ["export const check_hook = async () => false;", /check_hook returned false/],
    [
      "export const check_hook = () => process.kill(process.pid, 'SIGKILL');",
      /ended during check_hook: it was ended by SIGKILL/,
    ],
    [
      "export const start_hook = () => void setTimeout(() => process.exit(4), 50);",
      /did not stay up for 20 s: .*exit\(4\)/,
    ],
  ]) {
    const result = await ops.attempt("shop", versioned(2, more), "--settle", "20");
    expect([result.code, await ops.version("web1")]).toEqual([1, 1]);
    expect(result.stdout).toMatch(cause);
    expect(await ops.status("shop")).toMatchObject({
      state: "stopped",
      hosts: [{ client: "web1", state: "failed", cause: expect.stringMatching(cause) }],
    });
  }
  await ops.deploy("shop", versioned(3, `export const check_hook = async (ctx) => (await ctx.call("time")).ok;`));
  expect([await ops.version("web1"), (await server.json("/_/clients")).clients[0].degraded]).toEqual([3, undefined]);
});

test("a newer revision overtakes one whose check hangs, or that never finishes loading", async () => {
  const { ops } = await startTrusting();
  const gate = gated();
  const stuck = ops.attempt("shop", versioned(1, gate.code), "--to", "web1");
  await gate.arrivals(1);
  await ops.deploy("shop", versioned(2));
  expect([await ops.version("web1"), (await stuck).stderr]).toEqual([
    2,
    "Another change to shop has been sent meanwhile.\n",
  ]);
});

test("a bad revision reaches one batch, through a crash of the hub, and latecomers get the last good one", async () => {
  const { server, ops, add } = await startTrusting(names(5));
  await ops.deploy("shop", versioned(1), "--to", "web*");
  const gate = gated();
  gate.fail("web1", "web2");
  const rollout = ops.attempt("shop", versioned(2, gate.code), "--batch", "2");
  await gate.arrivals(2);
  await server.kill();
  await server.start();
  await eventually(async () => (await server.connected()).length === 5);
  await add("web6");
  expect((await ops.status("shop")).trying).toEqual(["web1", "web2"]);
  gate.open();
  expect(await rollout).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("The rollout has stopped after 2 failure(s)"),
  });

  await server.kill();
  await server.start();
  await add("web7");
  for (const name of names(7)) await eventually(async () => (await ops.version(name)) === 1);
  expect(new Set(gate.tried())).toEqual(new Set(["web1", "web2"]));
  expect(await ops.host("shop", "web7")).toMatchObject({ state: "waiting", cause: "The rollout has stopped." });
  expect([await server.metric("deployments_failing"), (await server.json("/_/status")).degraded]).toEqual([
    1,
    [expect.stringContaining("The rollout of shop has stopped")],
  ]);

  expect((await ops.command("deploy", "shop", "--resume")).code).toBe(1);
  expect(await Promise.all(names(7).map(ops.version))).toEqual([1, 1, 2, 2, 2, 2, 2]);
  expect(gate.peak(["web3", "web4", "web5", "web6", "web7"])).toBeLessThanOrEqual(2);
  await ops.command("deploy", "shop", "--rollback", "--settle", "0");
  expect(await Promise.all(names(7).map(ops.version))).toEqual(Array(7).fill(1));
});

test("a deployment stands: hosts that join, return or are labelled catch up on the newest alone, and the batch binds them", async () => {
  const { server, clients, ops, add } = await startTrusting(names(3));
  for (const name of ["web1", "web2"]) await labelled(server, name, "role=web");
  const gate = gated();
  gate.open();
  await ops.deploy("shop", versioned(1), "--to", "role=web");
  await clients[1].kill();
  expect((await ops.deploy("shop", versioned(2, gate.code))).stdout).toContain(
    "Absent, and to catch up when they return: web2",
  );
  await ops.deploy("shop", versioned(3), "--batch", "1");
  expect(await ops.states("shop")).toEqual({ web1: "current", web2: "absent" });
  await clients[1].start();
  await labelled(server, "web3", "role=web");
  await ops.reaches("shop", { web2: "current", web3: "current" });
  expect([await ops.version("web2"), await ops.version("web3"), gate.tried()]).toEqual([3, 3, ["web1"]]);

  await labelled(server, "web3", "role-");
  await eventually(async () => (await server.call("/client/web3/version")).status === 404);
  await labelled(server, "web3", "role=web");
  await ops.reaches("shop", { web3: "current" });

  // A latecomer that fails gets the revision before, and the next gets the one that the others run.
  gate.fail("web4");
  await ops.deploy("shop", versioned(4, gate.code));
  for (const [name, version] of Object.entries({ web4: 3, web5: 4 })) {
    await add(name);
    await labelled(server, name, "role=web");
    await eventually(async () => (await ops.version(name)) === version);
  }
  await ops.reaches("shop", { web1: "current", web4: "failed", web5: "current" });

  await clients[1].kill();
  expect((await ops.command("undeploy", "shop")).stdout).toContain("until the server can tell them: web2");
  await clients[1].start();
  await eventually(async () => (await server.call("/client/web2/version")).status === 404);
  await eventually(() => !readdirSync(join(clients[1].dir, "deployments/shop/revisions")).length);
  await eventually(() => !readdirSync(join(server.dir, "blocks")).length);
});

test("a host that vanishes with a revision on trial stops the rollout, which stays stopped when it is back and well", async () => {
  const { clients, ops } = await startTrusting(names(2), {
    serverFlags: ["--heartbeat", "0.1", "--heartbeat-timeout", "0.8"],
    clientFlags: FAST_HEARTBEATS,
  });
  const gate = gated();
  const rollout = ops.attempt("shop", versioned(1, gate.code), "--to", "web*", "--batch", "1");
  await gate.arrivals(1);
  await clients[0].kill();
  expect(await rollout).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("web1: failed: It went away while it tried"),
  });
  expect(gate.tried()).toEqual(["web1"]);
  gate.open();
  await clients[0].start();
  expect((await ops.reaches("shop", { web1: "current", web2: "waiting" })).state).toBe("stopped");
  await ops.command("deploy", "shop", "--resume");
  expect(await ops.states("shop")).toEqual({ web1: "current", web2: "current" });
});

test("a revision that takes its host down is given up on the third time", async () => {
  const { clients, ops } = await startTrusting();
  await ops.deploy("shop", versioned(1), "--to", "web1");
  const rollout = ops.attempt(
    "shop",
    versioned(2, `export const check_hook = () => new Promise(() => process.kill(process.ppid, "SIGKILL"));`),
  );
  for (let deaths = 0; deaths < 3; deaths++) {
    await clients[0].process.exited;
    await clients[0].start().catch(() => {});
  }
  expect((await rollout).stdout).toContain("web1: failed: The host went down 3 times while it tried this revision.");
  expect(await ops.version("web1")).toBe(1);
});

test("a revision that starts to crash shows as failed with its cause, and the host's other code goes on", async () => {
  const { server, clients, ops } = await startTrusting();
  const broken = join(tempDir(), "broken");
  await ops.deploy("other", `export const get_other = () => "fine";`, "--to", "web1");
  await ops.deploy("shop", versioned(1), "--to", "web1");
  await ops.deploy(
    "shop",
    versioned(2, `setInterval(() => require("node:fs").existsSync("${broken}") && process.exit(9), 10);`),
  );
  writeFileSync(broken, "");
  expect((await ops.reaches("shop", { web1: "failed" })).hosts[0].cause).toContain("process.exit(9)");
  expect([await server.json("/client/web1/other"), await clients[0].metric("deployments_failing")]).toEqual([
    "fine",
    1,
  ]);
  await eventually(async () =>
    (await restpipe(["doctor", "client", "--dir", clients[0].dir])).stdout.includes("In the deployment shop"),
  );
  expect((await ops.command("deployments", "shop")).stdout).toMatch(
    /web1 +failed +\w{12} +The handler's process ended/,
  );
  expect((await ops.command("deploy", "shop", "--rollback", "--settle", "0")).code).toBe(0);
  expect([await ops.version("web1"), (await clients[0].json("/_/status")).degraded]).toEqual([1, []]);
  expect((await ops.command("deploy", "shop", "--rollback")).stderr).toContain("no earlier good revision");
});

test("a swap drops no call, not a queued or a streaming one, and no caller sees the old code after the new", async () => {
  const { server, ops } = await startTrusting();
  const release = join(tempDir(), "release");
  const code = (version) =>
    versioned(
      version,
      `export const options = { get_turn: { concurrency: 1 } };
      export const get_turn = () => Bun.sleep(2).then(() => ${version});
      export async function* get_stream() { yield "first"; while (!(await Bun.file("${release}").exists())) await Bun.sleep(10); yield await Bun.file(import.meta.path).exists(); }`,
    );
  await ops.deploy("shop", code(1), "--to", "web1");
  const stream = await server.fetch("/client/web1/stream");
  let going = true;
  const callers = ["version", "version", "turn", "turn", "turn"].map(async (noun) => {
    const seen = [];
    while (going) seen.push(await server.json(`/client/web1/${noun}`));
    return (
      [...new Set(seen)].join() === [...new Set(seen.toSorted())].join() &&
      seen.every((each, at) => each >= (seen[at - 1] ?? 1))
    );
  });
  for (const version of [2, 3, 4]) await ops.deploy("shop", code(version));
  going = false;
  writeFileSync(release, "");
  expect([await Promise.all(callers), await stream.text(), await ops.version("web1")]).toEqual([
    Array(5).fill(true),
    "firsttrue\n",
    4,
  ]);
});

test("a host with no --trust, another key or an older restpipe fails with the fix, and stops nobody", async () => {
  const { server, key, ops } = await startTrusting(["z1"]);
  const keys = join(tempDir({ keys: `# ours\r\n${(await makeKey()).publicKey}\r\n` }), "keys");
  await startClient(server, "bare");
  const other = await startClient(server, "other", ["--trust", `@${keys}`]);
  for (const release of RELEASES_1_0)
    await startClient(server, `old-${release}`, [], { binary: (await buildRelease(release)).binary });
  const result = await ops.attempt("shop", versioned(1), "--to", "*", "--batch", "1");
  expect([result.code, await ops.version("z1"), (await ops.status("shop")).state]).toEqual([1, 1, "done"]);
  const causes = [
    /bare.*Start it with --trust/,
    new RegExp(`other.*does not trust the key ${key.publicKey}`),
    ...RELEASES_1_0.map((release) => new RegExp(`old-${release}.*too old.*Upgrade it`)),
  ];
  const ran = await ops.run("export default () => 1;", "--to", "*");
  for (const cause of causes) for (const { stdout } of [result, ran]) expect(stdout).toMatch(cause);

  writeFileSync(keys, key.publicKey);
  await mustRestpipe(["reload", "--dir", other.dir]);
  await ops.reaches("shop", { other: "current" });
});

test("a client that trusts a key runs what it had beside an older server, which the commands name", async () => {
  const { server, clients, key, ops } = await startTrusting();
  await ops.deploy("shop", versioned(1), "--to", "web1");
  await server.kill("SIGTERM");
  const old = await startServer([], {
    dir: server.dir,
    port: server.port,
    binary: (await buildRelease(RELEASES_1_0.at(-1))).binary,
  });
  await clients[0].healthy();
  expect(await old.json("/client/web1/version")).toBe(1);
  expect((await operator(old, key).attempt("shop", versioned(2))).stderr).toContain("That front has no deployments");
});

test("keys are changed through the pipe, and what the old one signed stops with it", async () => {
  const [server, old, next] = await Promise.all([startServer(), makeKey(), makeKey()]);
  const dir = await server.issue("web1");
  const keys = join(dir, "trusted-keys");
  writeFileSync(keys, `${old.publicKey}\n`);
  const client = await startClient(server, "web1", ["--trust", `@${keys}`], { dir });
  const [before, after] = [operator(server, old), operator(server, next)];
  await before.deploy("shop", versioned(1), "--to", "web1");
  await before.deploy("stale", `export const get_stale = () => 1;`, "--to", "web1");
  const script = project(`export default (ctx, path, ...keys) => Bun.write(path, keys.join("\\n"));`);
  expect((await before.run(script, "--to", "web1", "--", keys, old.publicKey, next.publicKey)).code).toBe(0);
  expect((await after.command("deploy", "shop")).stderr).toContain(`was signed with another key, ${old.publicKey}`);
  expect((await after.command("deploy", "shop", "--trust", old.publicKey)).code).toBe(0);
  expect((await after.run(script, "--to", "web1", "--", keys, next.publicKey)).code).toBe(0);
  expect((await before.run(script, "--to", "web1")).lines[0].exception.message).toContain("does not trust the key");
  await after.reaches("stale", { web1: "failed" });
  await client.kill();
  await client.start();
  expect([await after.version("web1"), (await server.call("/client/web1/stale")).status]).toEqual([1, 404]);

  for (const mistake of ["", next.publicKey.slice(0, -1)]) {
    expect((await after.run(script, "--to", "web1", "--", keys, mistake)).code).toBe(0);
    await client.kill();
    await client.start();
    expect([await after.version("web1"), (await client.json("/_/status")).degraded.join()]).toEqual([
      1,
      expect.stringContaining("the keys that it last had"),
    ]);
  }
});

test("a token that can deploy does that from another machine, and nothing else; no other token can", async () => {
  const { server, key, clients } = await startTrusting(["web1", "web2"], {
    serverFlags: ["--allow", JSON.stringify({ from: "*", to: "*", handlers: "*" })],
  });
  const create = async (...words) => (await mustRestpipe(["token", "create", ...words, "--dir", server.dir])).trim();
  const [ci, wide] = [await create("ci", "--can", "deploy"), await create("wide")];
  const as = (token, ...words) =>
    restpipe([...words, "--http", `127.0.0.1:${server.http}`], {
      env: { RP_HTTP_TOKEN: token, RP_SIGN: readFileSync(key.file, "utf8") },
    });
  const leak = join(tempDir(), "leak");
  const handler = project(
    versioned(
      1,
      `require("node:fs").appendFileSync("${leak}", JSON.stringify([process.env.RP_SIGN, process.env.RP_HTTP_TOKEN]));`,
    ),
  );
  const [deploy, run] = [
    ["deploy", "shop", handler, "--to", "web1", "--settle", "0"],
    ["run", project("export default () => 7;"), "--to", "web1"],
  ];
  for (const words of [deploy, run, ["deployments"], ["undeploy", "shop"]])
    expect((await as(wide, ...words)).stderr).toContain("outside the scope of the token wide");
  const bearer = (token) => ({ method: "POST", body: "{}", headers: { authorization: `Bearer ${token}` } });
  expect((await server.call("/client/web1/@run", bearer(wide))).exception.message).toContain("outside the scope");
  expect((await clients[1].call("/client/web1/@run", { method: "POST", body: "{}" })).exception.message).toContain(
    "access rules",
  );
  expect([(await as(ci, ...deploy)).code, JSON.parse((await as(ci, ...run)).stdout).data]).toEqual([0, 7]);
  expect(readFileSync(leak, "utf8")).toBe("[null,null][null,null]");
  expect((await as(ci, "call", "/client/web1/version")).stderr).toContain("outside the scope");
  expect(await mustRestpipe(["token", "list", "--dir", server.dir])).toMatch(/ci +valid +- +- .* deploy/);
  await mustRestpipe(["token", "revoke", "ci", "--dir", server.dir]);
  await eventually(async () => (await as(ci, "undeploy", "shop")).stderr.includes("revoked"));
});

test("a backup has the deployments, and a hub that was restored to an older one takes nothing away", async () => {
  const { server, clients, key, ops } = await startTrusting();
  await ops.deploy("shop", versioned(1), "--to", "web*");
  const [backup, hostBackup] = ["hub.tgz", "host.tgz"].map((name) => join(tempDir(), name));
  await mustRestpipe(["backup", backup, "--dir", server.dir]);
  await ops.deploy("shop", versioned(2));
  await ops.deploy("later", `export const get_later = () => "here";`, "--to", "web*");
  await mustRestpipe(["backup", hostBackup, "--dir", clients[0].dir]);

  // In place, the later deployments stay.
  await server.kill();
  await mustRestpipe(["restore", backup, "--dir", server.dir]);
  await server.start();
  const web2 = await startClient(server, "web2", key.trust);
  await ops.reaches("shop", { web1: "current", web2: "current" });
  expect(await ops.version("web2")).toBe(2);

  await Promise.all([server.kill(), web2.kill(), clients[0].kill()]);
  for (const [file, dir] of [
    [backup, server.dir],
    [hostBackup, clients[0].dir],
  ]) {
    rmSync(dir, { recursive: true });
    await mustRestpipe(["restore", file, "--dir", dir]);
  }
  await server.start();
  await clients[0].start();
  await startClient(server, "web3", key.trust);
  expect((await ops.reaches("shop", { web1: "failed", web3: "current" })).hosts[0].cause).toContain("does not go back");
  expect([await ops.version("web1"), await ops.version("web3"), await server.json("/client/web1/later")]).toEqual([
    2,
    1,
    "here",
  ]);
  expect((await ops.command("deploy", "shop")).stderr).toContain("The server may have been restored");
  expect(await ops.command("deploy", "shop", "--revision", (await ops.status("shop")).revision)).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("would go back: web1"),
  });
  expect((await ops.command("deployments")).stderr).toContain("Hosts also run later");
  await ops.deploy("shop", versioned(3));
  expect((await ops.command("undeploy", "later")).stdout).toContain("1 host(s) have dropped it");
  expect([await ops.version("web1"), (await server.call("/client/web1/later")).status]).toEqual([3, 404]);
});
