import { expect, test } from "bun:test";
import { readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { startNats, startServers } from "../harness/cluster.ts";
import { makeKey, operator, project, startTrusting } from "../harness/deploy.ts";
import { startLiar, startLyingFront } from "../harness/liar.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustExec, mustRestpipe, restpipe, tempDir, tool } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";
import { setter, showing } from "../harness/settings.ts";

const BAD = showing("bad", 'throw new Error("no good");');

/** `change` is `deploy shop` with no file. */
function tracksOf(ops) {
  const attempt = (...flags) => ops.command("deploy", "shop", "--settle", "0", "--timeout", "60", ...flags);
  return {
    attempt,
    async change(...flags) {
      const result = await attempt(...flags);
      expect([result.code, result.stdout + result.stderr]).toEqual([0, expect.any(String)]);
      return result;
    },
    versions: (...hosts) => Promise.all(hosts.map(ops.version)),
    tracks: async () => (await ops.status("shop")).hosts.map(({ track }) => track),
    history: async () => JSON.parse((await ops.command("deployments", "shop", "--history", "--json")).stdout).history,
  };
}

async function startShop(names) {
  const fleet = await startTrusting(names);
  await fleet.ops.deploy("shop", showing(1), "--to", "*");
  return { ...fleet, ...tracksOf(fleet.ops), settings: setter(fleet.server, fleet.ops) };
}

test("a canary reaches only its hosts, follows their labels, and is promoted with no restart of those", async () => {
  const { ops, add, change, versions, tracks, settings } = await startShop(["w1", "w2", "w3"]);
  await settings.set("shop", "TAX=7");
  await ops.command("label", "w1", "shop=s1");
  const others = await settings.pid("w3");
  expect((await ops.deploy("shop", showing(2), "--canary", "shop=s1")).stdout).toContain(
    "To shop=s1: 1 connected (w1)",
  );
  expect([await versions("w1", "w2"), await tracks()]).toEqual([
    [2, 1],
    ["canary", "stable", "stable"],
  ]);
  expect(await settings.env("w1", "TAX")).toBe("7");

  await ops.command("label", "w1", "shop=s2");
  await add("w4");
  await ops.command("label", "w2|w4", "shop=s1");
  await eventually(async () => String(await versions("w1", "w2", "w3", "w4")) === "1,2,1,2");
  expect(await settings.pid("w3")).toBe(others);

  await ops.reaches("shop", { w2: "current", w4: "current" });
  const canary = await settings.pid("w2");
  await change("--promote", "--batch", "1");
  expect([await versions("w1", "w2", "w3"), await settings.pid("w2")]).toEqual([[2, 2, 2], canary]);
  expect(await tracks()).toEqual(Array(4).fill("stable"));
  await change("--rollback");
  expect(await versions("w1", "w2")).toEqual([1, 1]);
});

test("a failing canary stops only itself, needs --yes to be promoted, and is aborted", async () => {
  const { ops, add, attempt, change, versions } = await startShop(["c1", "c2", "w1"]);
  const failed = await ops.attempt("shop", BAD, "--canary", "c*", "--batch", "1");
  expect([failed.code, failed.stderr]).toEqual([1, expect.stringContaining("`restpipe deploy shop --abort`")]);
  expect((await ops.status("shop")).tracks.map(({ state }) => state)).toEqual(["done", "stopped"]);
  await Promise.all([add("c3"), add("w2")]);
  await eventually(async () => String(await versions("c3", "w2")) === "1,1");
  expect((await attempt("--promote")).stdout).toContain("The canary is failing");

  expect((await ops.deploy("shop", showing(2))).stdout).toMatch(
    /does not reach the 3 host.s. of the canary on c\*.*which stays/,
  );
  expect([await versions("c1", "w1"), (await ops.status("shop")).tracks[1].state]).toEqual([[1, 2], "stopped"]);
  await change("--abort");
  expect(await versions("c1", "c2", "c3")).toEqual([2, 2, 2]);
  expect((await attempt("--abort")).stderr).toContain("shop has no canary to abort");

  expect((await ops.deploy("shop", showing(3), "--canary", "shop=none")).stdout).toContain(
    "No host of shop matches shop=none",
  );
  expect((await attempt("--promote")).stdout).toContain("No host has run the canary");
  await change("--promote", "--yes");
  expect(await versions("w1")).toEqual([3]);
});

test("a pin beats the canary, outlives the revisions that a server keeps, and lifts no stop", async () => {
  const { ops, add, attempt, change, versions, tracks, history } = await startShop(["s1", "s9", "w1"]);
  await change("--pin", "s9*");
  for (const version of [2, 3, 4, 5, 6]) await ops.deploy("shop", showing(version));
  expect((await ops.deploy("shop", showing(7), "--canary", "s*")).stdout).toMatch(
    /overlaps the pin on s9\*.*on s9. The pin wins/,
  );
  await add("s90");
  await ops.reaches("shop", { s90: "current" });
  expect([await versions("s1", "s9", "s90", "w1"), await tracks()]).toEqual([
    [7, 1, 1, 6],
    ["canary", "pinned", "pinned", "stable"],
  ]);

  const [fourth, second] = [4, 2].map(async (version) => (await history()).at(-version - 1));
  const { revision } = await fourth;
  const missed = await attempt("--pin", "s90", "--revision", (await second).revision);
  expect([(await second).kept, missed.stderr]).toEqual([false, expect.stringContaining(revision)]);
  expect((await change("--pin", "s90", "--revision", revision.slice(0, 6))).stdout).toContain("This pin wins there");
  expect(await versions("s9", "s90")).toEqual([1, 4]);

  await add("w2");
  await ops.reaches("shop", { w2: "current" });
  await ops.attempt("shop", BAD, "--batch", "1");
  await change("--pin", "nobody", "--revision", revision);
  expect(await ops.status("shop")).toMatchObject({ state: "stopped", failures: 1 });
  expect(await ops.states("shop")).toMatchObject({ w1: "failed", w2: "waiting", s1: "current" });
  await change("--rollback", "--revision", revision);
  expect((await attempt("--unpin", "s9")).stderr).toContain("It has: s9*; s90; nobody");
  await change("--unpin", "s9*");
  expect(await versions("s9", "s90", "w1")).toEqual([7, 4, 4]);
});

test("a command that would move hosts where its author may not mean says so first", async () => {
  const { ops, attempt, change, versions } = await startShop(["c1", "c2", "w1", "w2"]);
  const refusal = async (...flags) => {
    const { stdout, stderr } = await attempt(...flags);
    expect(stderr).toContain("add --yes");
    return stdout;
  };
  await ops.deploy("shop", showing(2), "--canary", "c*");
  const canary = (await ops.host("shop", "c1")).revision;
  expect(await refusal("--pin", "c1")).toContain(`c1 would leave the revision ${canary}`);
  expect(await refusal("--canary", "typo*")).toContain("The canary on c1, c2, since no host matches");

  await change("--pin", "c1", "--yes");
  expect((await change("--unpin", "c1")).stdout).toMatch(/c1 will go to the canary on c\*.*c1: current/s);
  expect(await versions("c1")).toEqual([2]);

  await ops.attempt("shop", BAD, "--batch", "1");
  expect(await refusal("--pin", "w2")).toContain("has stopped, and the pin would hold its hosts on that revision");
  expect(await refusal("--abort")).toContain("First run `restpipe deploy shop --rollback`");
  await change("--rollback");
  await change("--abort");
  expect(await versions("c1", "c2", "w1", "w2")).toEqual([1, 1, 1, 1]);

  await ops.attempt("shop", BAD, "--canary", "c1");
  expect(await refusal(project(BAD))).toContain("The canary is failing");
});

test("a restored server brings back no canary or pin that has been ended since its backup", async () => {
  const { server, key, ops, clients, change } = await startShop(["w1", "w2"]);
  await ops.deploy("shop", showing(2), "--canary", "w1");
  await change("--pin", "w2");
  const [backup, dir] = ["hub.tar.gz", "server"].map((name) => join(tempDir(), name));
  await mustRestpipe(["backup", backup, "--dir", server.dir]);
  await change("--abort");
  await change("--unpin", "w2");
  await ops.deploy("shop", showing(3));
  await server.kill();
  await mustRestpipe(["restore", backup, "--dir", dir]);
  const restored = operator(await startServer([], { dir, port: server.port }), key);
  await Promise.all(clients.map((client) => client.healthy()));

  const fromElsewhere = ["deploy", "shop", project(showing(4)), "--dry-run", "--sign", key.file, "--dir", dir];
  await eventually(async () =>
    (await restpipe(fromElsewhere, { env: { XDG_STATE_HOME: tempDir() } })).stdout.includes(
      "would be put on the canary on w1",
    ),
  );
  expect((await restored.deploy("shop", showing(4), "--yes")).stdout).toContain("ended since stay ended");
  expect(await tracksOf(restored).versions("w1", "w2")).toEqual([4, 4]);
});

test("the history says who deployed what and why, from which commit, and how it ended; so does the audit trail", async () => {
  const { server, key, ops, change, history } = await startShop(["w1", "w2"]);
  const file = project(showing(2));
  const git = (...words) =>
    mustExec([tool("git"), "-C", dirname(file), "-c", "user.name=x", "-c", "user.email=x@example.com", ...words]);
  for (const words of [["init"], ["add", "."], ["commit", "-m", "x"]]) await git(...words);
  const commit = (await git("rev-parse", "HEAD")).trim();
  const deploy = (...flags) =>
    mustRestpipe(["deploy", "shop", file, "--settle", "0", "--sign", key.file, "--dir", server.dir, ...flags], {
      env: { PATH: process.env.PATH },
    });
  await deploy("--canary", "w1", "-m", "new receipt");
  await change("--promote");
  writeFileSync(file, BAD);
  await deploy("--canary", "w1").catch(() => {});
  await change("--abort", "-m", "it crashed");
  await ops.command("undeploy", "shop");
  expect(await history()).toMatchObject([
    { action: "abort", message: "it crashed", outcome: null },
    { action: "canary", to: "w1", commit: null, outcome: "stopped, then aborted" },
    { action: "promote", commit, outcome: "done, then undeployed" },
    {
      action: "canary",
      commit,
      message: "new receipt",
      key: key.publicKey,
      sender: expect.stringMatching(/^user:/),
      outcome: "done, then promoted",
    },
    { action: "deploy", to: "*", outcome: "done, then replaced" },
  ]);
  expect((await ops.command("audit")).stdout).toMatch(/a canary, to w1, sent by .*: new receipt/);
});

test("in a cluster the canary's calls, errors and restarts stand beside the rest, and the tracks come back with a backup", async () => {
  const [nats, key] = await Promise.all([startNats(), makeKey()]);
  const servers = await startServers(2, nats.flags);
  const start = async (name, at) => startClient(servers[at], name, key.trust, { dir: await servers[0].issue(name) });
  const [, w2] = await Promise.all([start("w1", 1), start("w2", 0)]);
  const [ops, other] = servers.map((server) => operator(server, key));
  await ops.deploy("shop", showing(1), "--to", "*");
  await ops.version("w2");
  const flawed =
    'export const get_fail = () => { throw new Error("x"); };\nexport const post_exit = () => process.exit(1);';
  await ops.deploy("shop", showing(2, flawed), "--canary", "w1");
  await servers[0].call("/client/w1/exit", { method: "POST" });
  for (const path of ["w1/fail", "w1/version", "w1/version", "w2/version"]) await servers[0].call(`/client/${path}`);
  const { stdout } = await other.command("deployments", "shop");
  expect(stdout).toMatch(/stable +1 +0 +1 +0 +1 +0 .0.0%.\ncanary +1 +1 +1 +1 +4 +2 .50.0%./);
  expect(stdout).toMatch(/canary \w+, to w1:\nCLIENT.*\nw1 /);

  const [backup, dir] = ["hub.tar.gz", "server"].map((name) => join(tempDir(), name));
  await mustRestpipe(["backup", backup, "--dir", servers[0].dir]);
  await servers[0].kill();
  await mustRestpipe(["restore", backup, "--dir", dir]);
  const restored = operator(await startServer([], { dir, port: servers[0].port }), key);
  await w2.healthy();
  await tracksOf(restored).change("--promote", "--yes");
  await eventually(async () => (await restored.version("w2")) === 2);
});

test("a stolen server can move a host among the tracks that stand, and to none that it has heard the end of", async () => {
  const { server, key, ops, clients, versions } = await startShop(["w1", "w2"]);
  const front = startLyingFront(server);
  const through = (...words) =>
    restpipe(["deploy", "shop", "--settle", "0", "--http", `127.0.0.1:${front.port}`, "--sign", key.file, ...words]);
  const standing = async () => {
    const plan = await server.json("/_/deployments/shop/plan");
    return { plan, stable: plan.kept[0].signed, tracks: plan.tracks.map(({ signed }) => signed) };
  };
  await ops.deploy("shop", showing(2));
  await through("--pin", "w2", "--revision", (await ops.status("shop")).previous);
  await ops.deploy("shop", showing(3), "--canary", "role=test");
  const before = await standing();
  await through("--abort");
  const after = await standing();
  expect(await versions("w1", "w2")).toEqual([2, 1]);

  front.lies.answer = (path, plan) => (path.includes("/plan") ? { ...plan, tracks: [] } : undefined);
  expect((await through("--pin", "w1")).stderr).toContain("does not give the canary and the pins that were signed");
  expect((await through(project(showing(4)))).stdout).toContain("What would be lost:\n  The canary and the pins");
  front.lies.answer = (path) => (path.includes("/plan") ? before.plan : undefined);
  expect((await through("--pin", "w1")).stdout).toContain("The server gives them as they were before");
  expect(await standing()).toMatchObject({ stable: after.stable });

  const sequence = JSON.parse(after.stable.text).sequence;
  await eventually(() =>
    clients.every(({ dir }) => readFileSync(join(dir, "deployments/shop/state.json"), "utf8").includes(sequence)),
  );
  await clients[0].kill();
  const liar = await startLiar(server.dir);
  await startClient(server, "w1", key.trust, { dir: clients[0].dir, via: liar.port });
  for (const old of [before.stable, ...before.tracks])
    expect(await liar.give("shop", old)).toMatch(/does not go back|for other hosts/);
  expect(await liar.give("shop", after.tracks[0])).toContain("signed for other hosts: w2");
  expect(await liar.version()).toBe(2);
});

test("a 1.1.0 host follows its track or fails with the fix, and a 1.1.0 signer undoes no pin", async () => {
  const { server, key, ops, add, change, versions } = await startShop([]);
  const { binary } = await buildRelease(RELEASE_1_1);
  await add("old", [], { binary });
  await ops.command("label", "old", "shop=s1");
  await ops.deploy("shop", showing(2), "--canary", "shop=s1");
  expect(await versions("old")).toEqual([2]);
  await ops.command("label", "old", "shop=s2");
  await eventually(async () =>
    (await ops.host("shop", "old")).cause?.includes("Run `restpipe deploy shop` with no file"),
  );
  await change();
  expect(await versions("old")).toEqual([1]);

  const words = ["deploy", "shop", project(showing(3)), "--sign", key.file, "--dir", server.dir];
  expect((await restpipe(words, { binary })).stderr).toContain("has a canary or a pin");
});
