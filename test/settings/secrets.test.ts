import { expect, test } from "bun:test";
import { cpSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync, inflateRawSync } from "node:zlib";
import { startNats, startServers } from "../harness/cluster.ts";
import { makeKey, operator, startTrusting } from "../harness/deploy.ts";
import { startLyingFront } from "../harness/liar.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";
import { secret, setter, showing } from "../harness/settings.ts";

const VALUE = "sk_live_51Hx9unguessable";

/** The files under these directories that hold the text, as it is or deflated, as a block is. */
function filesHolding(text, ...dirs) {
  const paths = dirs.flatMap((dir) => readdirSync(dir, { recursive: true }).map((name) => join(dir, name)));
  const holds = (path) => {
    const bytes = readFileSync(path);
    return (path.includes("/blocks/") ? inflateRawSync(bytes) : bytes).includes(text);
  };
  return paths.filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile() && holds(path));
}

async function startShop(names) {
  const fleet = await startTrusting(names);
  const settings = setter(fleet.server, fleet.ops);
  await fleet.ops.deploy("shop", showing(), "--to", "*");
  await settings.sealable(...names);
  return { ...fleet, ...settings };
}

test("a secret reaches its app through a cluster, and is on no disk, in no backup, log, trail, cause or process list", async () => {
  const [nats, key] = await Promise.all([startNats(), makeKey()]);
  const servers = await startServers(2, [...nats.flags, "--log-level", "debug"]);
  const flags = [...key.trust, "--log-level", "debug"];
  const client = await startClient(servers[1], "w1", flags, { dir: await servers[0].issue("w1") });
  const ops = operator(servers[0], key);
  const { set, attempt, env, pid, sealable } = setter(servers[0], ops);
  const leaky = `console.log("it is", process.env.PAYKEY, JSON.stringify({ key: process.env.PAYKEY }));
    export const post_fail = () => { throw new Error("with " + process.env.PAYKEY); };
    export const get_inherited = () => Bun.spawnSync(["/bin/sh", "-c", "echo $PAYKEY"]).stdout.toString().trim();`;
  await ops.deploy("shop", showing(1, leaky), "--to", "*");
  await sealable("w1");
  const outputs = [await set("shop", "PLAIN=plainly-visible", ...secret("PAYKEY", `${VALUE}\n`))];
  expect([await env("w1", "PAYKEY"), await servers[0].json("/client/w1/inherited")]).toEqual([VALUE, VALUE]);

  outputs.push(await attempt("shop", ...secret("BAD", `${VALUE}2`)));
  expect(outputs[1].stdout).toContain("no good: ********");
  const script = "export default () => { console.log(process.env.PAYKEY); throw new Error(process.env.PAYKEY); };";
  outputs.push(await ops.run(script, "--to", "w1", "--with", "shop"));
  expect(outputs[2].lines[0].output).toContain("********");
  const queued = await servers[0].json("/client/w1/fail", { method: "POST", headers: { prefer: "respond-async" } });
  expect((await servers[0].settled(queued.id)).state).toBe("failed");
  expect((await servers[0].call(`/_/events/${queued.id}/reply`)).exception.message).toBe("with ********");
  const backup = join(tempDir(), "hub.tar.gz");
  await mustRestpipe(["backup", backup, "--dir", servers[0].dir]);
  outputs.push(
    await ops.command("audit"),
    await ops.command("set", "shop"),
    await ops.command("set", "shop", "--json"),
  );

  const dirs = [...servers, ...nats.nodes, client].map(({ dir }) => dir);
  expect(filesHolding("plainly-visible", servers[1].dir)).not.toBeEmpty();
  expect(filesHolding(VALUE, ...dirs)).toEqual([]);
  expect(client.process.stderr).toContain("it is ********");
  const app = await pid("w1");
  const texts = [
    ...[...outputs, ...servers.map(({ process }) => process), client.process].map(
      ({ stdout, stderr }) => stdout + stderr,
    ),
    ...["environ", "cmdline"].map((name) => readFileSync(`/proc/${app}/${name}`, "latin1")),
    gunzipSync(readFileSync(backup)).toString("latin1"),
  ];
  expect(texts.filter((text) => text.includes(VALUE))).toEqual([]);
});

test("a secret comes from a file or stdin and never from the command line, and a file read again exposes none", async () => {
  const { server, key, attempt, set, env, list } = await startShop(["w1"]);
  const typed = await attempt("shop", "--secret", `PAYKEY=${VALUE}`);
  expect([typed.code, typed.stderr.includes(VALUE)]).toEqual([2, false]);
  expect((await attempt("shop", ...secret("PAYKEY", "\n"))).stderr).toContain("is empty");
  const pem = "-----BEGIN X-----\nabc\n-----END X-----\n";
  await mustRestpipe(["set", "shop", "--secret", "PEM", "--settle", "0", "--dir", server.dir, "--sign", key.file], {
    stdin: Buffer.from(pem),
  });
  expect(await env("w1", "PEM")).toBe(pem);

  const file = join(tempDir({ ".env": `TAX=1\nPAYKEY=${VALUE}\n` }), ".env");
  await set("shop", "--from", file, "--secret", "PAYKEY");
  expect((await set("shop", "--from", file)).stdout).toContain("they change on 0 of 1 host(s)");
  expect((await list("shop")).entries.map(({ key, value }) => [key, value])).toEqual([
    ["PEM", null],
    ["TAX", "1"],
    ["PAYKEY", null],
  ]);
  const exposed = await attempt("shop", `PAYKEY=${VALUE}`);
  expect([exposed.code, exposed.stdout.includes(VALUE), await env("w1", "PAYKEY")]).toEqual([1, false, VALUE]);
});

test("a host that turns up later waits and says why, until any machine with the key reseals; a host has only its own entries", async () => {
  const { server, key, ops, clients, add, set, env, pid, sealable } = await startShop(["w1", "w2"]);
  await set("shop", ...secret("PAYKEY", VALUE));
  await set("shop", "OWN=only-for-w2", "--to", "w2");
  expect(filesHolding("only-for-w2", clients[0].dir)).toEqual([]);
  await add("w3");
  await sealable("w3");
  await eventually(async () => (await ops.host("shop", "w3")).cause?.includes("Run `restpipe set shop --reseal`"));
  await set("shop", "TAX=1");
  expect(await ops.host("shop", "w3")).toMatchObject({ state: "waiting", revision: null });

  const before = await pid("w1");
  const elsewhere = { env: { RP_SIGN: readFileSync(key.file, "utf8") } };
  const { code, stdout } = await restpipe(["set", "shop", "--reseal", "--dir", server.dir], elsewhere);
  expect([code, stdout]).toEqual([0, expect.stringContaining("Sealed for the first time to 1 host(s): w3")]);
  await ops.reaches("shop", { w3: "current" });
  expect([await env("w3", "PAYKEY"), await pid("w1")]).toEqual([VALUE, before]);
});

test("a revoked host gets nothing new, and one that is let in again, or copied, has a new key that the plan names", async () => {
  const { server, key, ops, clients, set, attempt, env, sealable } = await startShop(["w1", "w2"]);
  await set("shop", ...secret("PAYKEY", VALUE));
  const keyOf = (dir) => JSON.parse(readFileSync(join(dir, "deployments/sealing.json"), "utf8")).key;
  const stolen = keyOf(clients[1].dir);
  await clients[1].kill();
  await server.ca("revoke", "w2");
  expect(JSON.parse((await set("shop", "--json", ...secret("PAYKEY", "another"))).stdout).hosts).toHaveLength(1);
  await eventually(() => filesHolding(keyOf(clients[0].dir), join(server.dir, "blocks")).length > 1);
  expect(filesHolding(stolen, join(server.dir, "blocks"))).toHaveLength(1);

  for (const name of ["w2", "w3"]) {
    const dir = join(tempDir(), name);
    cpSync(clients[1].dir, dir, { recursive: true });
    cpSync(await server.issue(name), dir, { recursive: true });
    await startClient(server, name, key.trust, { dir });
    await eventually(() => keyOf(dir) !== stolen);
  }
  await sealable("w3");
  await eventually(async () =>
    (await attempt("shop", "--reseal", "--dry-run")).stdout.includes("the changed key of w2"),
  );
  expect((await attempt("shop", "--reseal")).stderr).toContain("add --yes");
  await set("shop", "--reseal", "--yes");
  await ops.reaches("shop", { w2: "current", w3: "current" });
  expect(await env("w2", "PAYKEY")).toBe("another");
});

test("a server that swaps a host's key, or the settings themselves, gets no secret and no signature", async () => {
  const { server, key, set, list } = await startShop(["w1", "w2"]);
  await set("shop", "A=1");
  const first = await server.json("/_/deployments/shop/settings/plan");
  await set("shop", "A=2");
  const front = startLyingFront(server);
  const through = (...words) =>
    restpipe(["set", "shop", "--settle", "0", "--http", `127.0.0.1:${front.port}`, "--sign", key.file, ...words]);

  front.lies.answer = (path, plan) => (path.includes("/plan") ? { ...plan, kept: first.kept } : undefined);
  expect((await through("B=1")).stdout).toContain("was sent from here after it");
  front.lies.answer = (path, plan) => (path.includes("/plan") ? { ...plan, kept: [] } : undefined);
  expect((await through("B=1")).stdout).toContain("though some were sent from here");
  expect(front.statements).toEqual([]);

  front.lies.answer = undefined;
  front.lies.claims = ({ claims: [own, other] }) => ({ claims: [{ ...own, key: other.key }, own] });
  const { stdout } = await through(...secret("PAYKEY", VALUE));
  expect(stdout).toContain("Not sealed to w1, w2, since the key that the server gives is not signed");
  expect((await list("shop")).rollout.hosts.map(({ state }) => state)).toEqual(["waiting", "waiting"]);
});

test("secrets pass to a new signing key", async () => {
  const [server, old, next] = await Promise.all([startServer(), makeKey(), makeKey()]);
  const add = (name) => startClient(server, name, [...old.trust, ...next.trust]);
  const [before, after] = [old, next].map((key) => setter(server, operator(server, key)));
  await add("w1");
  await operator(server, old).deploy("shop", showing(), "--to", "*");
  await before.sealable("w1");
  await before.set("shop", ...secret("PAYKEY", VALUE));

  expect((await after.attempt("shop", "A=1")).stderr).toContain("signed with another key");
  await after.set("shop", "A=1", ...old.trust);
  expect(await after.env("w1", "PAYKEY")).toBe(VALUE);
  await add("w2");
  await after.sealable("w2");
  expect((await after.attempt("shop", "--reseal")).stderr).toContain("Add --old-key FILE");
  await after.set("shop", "--old-key", old.file);
  await after.set("shop", "--reseal");
  await operator(server, next).reaches("shop", { w2: "current" });
  expect(await after.env("w2", "PAYKEY")).toBe(VALUE);
});

test("settings and secrets come back with a backup, and one that is behind takes nothing away unasked", async () => {
  const { server, key, clients, set } = await startShop(["w1"]);
  await set("shop", "A=1", ...secret("PAYKEY", VALUE));
  const backup = join(tempDir(), "hub.tar.gz");
  await mustRestpipe(["backup", backup, "--dir", server.dir]);
  await set("shop", "A=2");
  await server.kill();
  const dir = join(tempDir(), "server");
  await mustRestpipe(["restore", backup, "--dir", dir]);
  const restored = await startServer([], { dir, port: server.port });
  const ops = operator(restored, key);
  const again = setter(restored, ops);
  await clients[0].healthy();
  await ops.reaches("shop.settings", { w1: "failed" });
  expect(await again.env("w1", "A")).toBe("2");
  expect((await again.attempt("shop", "B=1")).stdout).toContain("1 host(s) have later settings than this server knows");

  await startClient(restored, "w2", key.trust);
  await again.sealable("w2");
  await again.set("shop", "A=2", "--reseal", "--yes");
  await ops.reaches("shop", { w1: "current", w2: "current" });
  expect(await again.env("w2", "PAYKEY")).toBe(VALUE);
});

test("a 1.1.0 host fails with the fix, runs nothing without its settings, and stops nobody", async () => {
  const { ops, add, attempt, env } = await startShop(["w2"]);
  await add("w1", [], { binary: (await buildRelease(RELEASE_1_1)).binary });
  await ops.reaches("shop", { w1: "current" });
  expect((await attempt("shop", "A=0", "--to", "w2")).code).toBe(0);
  for (const [name, change] of [
    ["shop", "A=1"],
    ["restpipe", "logLevel=debug"],
  ]) {
    const { code, stdout } = await attempt(name, change, "--batch", "1");
    expect([code, stdout]).toEqual([
      1,
      expect.stringMatching(/w1: failed: .*Upgrade it to 1.2.0[\s\S]*1 current, 1 failed/),
    ]);
  }
  await ops.attempt("shop", showing(2), "--batch", "1");
  expect([await ops.version("w1"), await ops.version("w2"), await env("w2", "A")]).toEqual([1, 2, "0"]);
  expect((await ops.host("shop", "w1")).cause).toContain("too old for settings");
  const { lines } = await ops.run("export default () => 1;", "--to", "w1", "--with", "shop");
  expect(lines[0].exception.message).toContain("Upgrade it");
});
