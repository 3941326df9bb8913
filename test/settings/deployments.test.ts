import { expect, test } from "bun:test";
import { join } from "node:path";
import { gated, makeKey, operator, startTrusting, versioned } from "../harness/deploy.ts";
import { eventually, freePort, startRestpipe, tempDir } from "../harness/process.ts";
import { setter, showing } from "../harness/settings.ts";

async function startShop(names, code = showing()) {
  const fleet = await startTrusting(names);
  await fleet.ops.deploy("shop", code, "--to", "*");
  return { ...fleet, ...setter(fleet.server, fleet.ops) };
}

test("a change restarts only the hosts whose values change, and the listing says where each value is from", async () => {
  const { ops, set, list, env, pid } = await startShop(["w1", "w2", "w3"]);
  await ops.command("label", "w1", "shop=s1");
  await set("shop", "TAX=0.19", "NOTE=two words");
  expect([await env("w1", "TAX"), await env("w3", "NOTE")]).toEqual(["0.19", "two words"]);

  const before = await Promise.all(["w1", "w2", "w3"].map(pid));
  const { stdout } = await set("shop", "TAX=0.07", "--to", "shop=s1");
  expect(stdout).toContain("they change on 1 of 3 host(s)");
  expect(stdout).toContain("TAX=0.07, in place of 0.19, on 1 host(s): w1");
  // The value is the one that it has already, though from another entry.
  await set("shop", "TAX=0.19", "--to", "w2");
  const after = await Promise.all(["w1", "w2", "w3"].map(pid));
  expect(after.map((each) => before.includes(each))).toEqual([false, true, true]);

  // An entry with no selector loses though it is later, and of two with selectors the later wins.
  await set("shop", "TAX=0.2");
  await set("shop", "TAX=0.05", "--to", "w1|w2");
  expect(await Promise.all(["w1", "w2", "w3"].map((host) => env(host, "TAX")))).toEqual(["0.05", "0.05", "0.2"]);
  expect((await list("shop", "--client", "w1")).entries).toContainEqual({
    key: "TAX",
    to: "w1|w2",
    value: "0.05",
    secret: false,
    beats: [null, "shop=s1"],
  });
  await set("shop", "TAX-", "--to", "w1|w2");
  await set("shop", "NOTE-");
  expect([await env("w1", "TAX"), await env("w2", "TAX"), await env("w1", "NOTE")]).toEqual(["0.07", "0.19", null]);
  expect((await ops.command("set", "shop")).stdout).toMatch(
    /TAX +shop=s1 +0.07\n[\s\S]*The rollout is done: 3 current/,
  );
  expect((await ops.command("audit")).stdout).toMatch(/set .* shop \w+: NOTE, sent by/);
});

test("entries stand: they may precede the first deploy, and reach a host that joins or is labelled later", async () => {
  const { server, ops, add } = await startTrusting(["w1"]);
  const { set, env } = setter(server, ops);
  expect((await set("shop", "NEEDED=yes")).stdout).toContain("There is no deployment named shop yet");
  await set("shop", "TAX=0.07", "--to", "shop=s1");
  await ops.deploy("shop", showing(1, 'if (!process.env.NEEDED) throw new Error("not set");'), "--to", "w*");

  await add("w2");
  await ops.reaches("shop", { w2: "current" });
  expect([await env("w2", "NEEDED"), await env("w2", "TAX")]).toEqual(["yes", null]);
  await ops.command("label", "w2", "shop=s1");
  await eventually(async () => (await env("w2", "TAX")) === "0.07");
  await ops.command("label", "w2", "shop=s2");
  await eventually(async () => (await env("w2", "TAX")) === null);

  await ops.command("undeploy", "shop");
  await ops.deploy("shop", showing(2), "--to", "w*");
  expect(await env("w1", "NEEDED")).toBe("yes");
});

test("bad values stop in their batch, the hosts keep what they had, and a host starts with them when there is no server", async () => {
  const gate = gated();
  gate.open();
  const code = versioned(1, `export const get_env = (ctx, post, name) => process.env[name] ?? null;\n${gate.code}`);
  const local =
    "export default class { static options = { get_tax: { local: true } }; get_tax() { return process.env.TAX; } }";
  const { server, ops, clients, set, attempt, env } = await startShop(["w1", "w2", "w3", "w4"], code);
  await set("shop", "TAX=0.19");
  gate.fail("w1");
  const tried = gate.tried().length;
  const failed = await attempt("shop", "TAX=9", "--batch", "1");
  expect([failed.code, gate.tried().slice(tried)]).toEqual([1, ["w1"]]);
  expect(failed.stdout).toContain("w1: failed: check_hook threw");
  expect(failed.stderr).toContain("`restpipe set shop --rollback`");
  expect([await env("w1", "TAX"), await env("w2", "TAX")]).toEqual(["0.19", "0.19"]);
  expect(await ops.host("shop", "w1")).toMatchObject({ state: "failed", cause: expect.stringContaining("not on w1") });
  expect((await server.json("/_/status")).degraded.join()).toContain("shop.settings has stopped");

  await ops.command("set", "shop", "--resume");
  expect([await env("w1", "TAX"), await env("w4", "TAX")]).toEqual(["0.19", "9"]);
  await set("shop", "--rollback");
  expect([await env("w1", "TAX"), await env("w4", "TAX")]).toEqual(["0.19", "0.19"]);

  await ops.deploy("shop", local, "--yes");
  await server.kill();
  await clients[0].kill("SIGKILL");
  await clients[0].start();
  expect(await clients[0].json("/self/tax")).toBe("0.19");
});

test("values that only the next revision can run with go along with that", async () => {
  const { ops, attempt, env } = await startShop(["w1", "w2"]);
  expect((await attempt("shop", "BAD=for the old one", "--batch", "1")).code).toBe(1);
  const next =
    "export const get_env = (ctx, post, name) => process.env[name];\nexport const check_hook = () => !!process.env.BAD;";
  await ops.deploy("shop", next, "--yes");
  expect([await env("w1", "BAD"), await env("w2", "BAD")]).toEqual(["for the old one", "for the old one"]);
  await ops.reaches("shop", { w1: "current", w2: "current" });
});

test("a mistake is refused before anything is signed, with its fix", async () => {
  const { ops, set, attempt, list } = await startShop(["w1"]);
  await set("shop", "TAX=0.07", "--to", "w1");
  for (const [words, message] of [
    [["LD_PRELOAD=/x.so"], "LD_PRELOAD cannot be set"],
    [["BUN_OPTIONS=--preload x"], "BUN_OPTIONS cannot be set"],
    [["RP_LOG_LEVEL=debug"], "use `restpipe set restpipe`"],
    [["tax-rate=1"], "A variable's name is"],
    [["TAX"], "neither KEY=VALUE nor KEY-"],
    [["TAX-"], "It has entries for: --to w1"],
    [["A=1", "A=2"], "A is given twice"],
    [[`BIG=${"x".repeat(40_000)}`], "has over 32768 bytes"],
    [["A", "B", "C", "D", "E"].map((key) => `${key}=${"x".repeat(30_000)}`), "bytes for one host"],
    [Array.from({ length: 256 }, (_, at) => `K${at}=1`), "257 keys"],
    [["A=1", "--to", "@state=connected"], "cannot have @state"],
    [["A=1", "--client", "w1"], "write --to w1"],
  ]) {
    const { code, stderr } = await attempt("shop", ...words);
    expect([code > 0, stderr]).toEqual([true, expect.stringContaining(message)]);
  }
  expect((await attempt("shop", "A=1", "--dry-run")).stdout).toContain("A=1, on 1 host(s)");
  expect((await list("shop")).entries).toEqual([{ key: "TAX", to: "w1", value: "0.07", secret: false }]);
  expect((await ops.command("set", "shop", "--client", "nobody")).stderr).toContain("There is no client named nobody");
});

test("of two changes at once, neither is silently lost", async () => {
  const { attempt, list } = await startShop(["w1"]);
  const results = await Promise.all(["A", "B", "C"].map((key) => attempt("shop", `${key}=1`)));
  const kept = (await list("shop")).entries.map(({ key }) => key);
  for (const [at, key] of ["A", "B", "C"].entries())
    if (!kept.includes(key)) expect([results[at].code, results[at].stderr]).toEqual([1, expect.any(String)]);
  expect(kept).not.toBeEmpty();
});

test("--from, run --with and dev --env give the same variables", async () => {
  const { ops, set, add } = await startShop(["w1"]);
  const dir = tempDir({
    "prod.env": '\uFEFF# the shop\r\nexport GREETING="two\r\nlines" # so\r\n',
    "handler.ts": showing(),
  });
  await set("shop", "--from", join(dir, "prod.env"));
  await ops.command("deploy", "shop", "--to", "w1", "--settle", "0");
  await add("w2");
  const script = "export default () => process.env.GREETING ?? null;";
  const { lines } = await ops.run(script, "--to", "w*", "--with", "shop", "-H", "X-Event-Order: name");
  expect(lines[0]).toMatchObject({ client: "w1", data: "two\nlines" });
  expect(lines[1].exception.message).toContain("does not have the deployment shop");
  expect((await ops.run(script, "--to", "w1")).lines[0].data).toBeNull();

  const port = freePort();
  const flags = ["--handler", "handler.ts", "--env", "prod.env", "--server-http", port, "--client-http", "off"];
  const dev = startRestpipe(["dev", ...flags], { cwd: dir });
  await eventually(() => dev.stdout.includes("are connected"));
  const greeting = () => fetch(`http://127.0.0.1:${port}/client/localhost/env//GREETING`).then((each) => each.json());
  await eventually(async () => (await greeting()) === "two\nlines");
  await Bun.write(join(dir, "prod.env"), "GREETING=hello\n");
  await eventually(async () => (await greeting()) === "hello");
});

test("a rollback passes over settings that only changed nothing where they were taken, and a plan names a change that has failed", async () => {
  const { server, ops, set, attempt, env } = await startShop(["w1", "w2", "w3"]);
  await set("shop", "TAX=1");
  const stranger = await makeKey();
  await setter(server, operator(server, stranger)).attempt(
    "shop",
    "TAX=9",
    "--to",
    "w1",
    "--trust",
    (await ops.status("shop")).key,
  );
  await set("shop", "TAX=2", "--to", "w1", ...stranger.trust);
  await set("shop", "--rollback");
  expect(await env("w1", "TAX")).toBe("1");

  await attempt("shop", "BAD=1", "--to", "w1");
  expect((await attempt("shop", "TAX=3", "--to", "w3", "--dry-run")).stdout).toContain("The last change failed on w1");
});

test("a new host that has failed its revision for a value takes it once that is mended", async () => {
  const { ops, add, set } = await startShop(["w1"]);
  await set("shop", "BAD=1", "--to", "w2");
  await add("w2");
  await ops.reaches("shop", { w2: "failed" });
  await set("shop", "BAD-", "--to", "w2");
  await ops.reaches("shop", { w2: "current" });
});
