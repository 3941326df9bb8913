import { expect, test } from "bun:test";
import { readdirSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fakeClock } from "../harness/clock.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { makeKey, operator, startTrusting, versioned } from "../harness/deploy.ts";
import { ndjson } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { IN_PROCESS, startClient, startServer } from "../harness/nodes.ts";
import { eventually, restpipe, startRestpipe, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";
import { secret, setter } from "../harness/settings.ts";

const TALKER = `export const get_say = (ctx, post, text) => console.log(text);
  export const get_warn = (ctx, post, text) => console.error(text);
  export const get_die = () => {
    for (let n = 0; n < 3000; n++) console.log("row " + n);
    console.error("my last words");
    process.kill(process.pid, "SIGKILL"); };
  export const get_child = () => void Bun.spawnSync(["/bin/echo", "from a subprocess"], { stdout: "inherit" });
  export const get_leak = () => console.log("key", process.env.PAYKEY);
  export const get_burst = () => { for (let n = 0; n < 300; n++) console.log("wide " + n + ".".repeat(8000)); };
  export const get_flood = async (ctx, post, count) => {
    for (let n = 0; n < count; n++) n % 1000 ? console.log("flood " + n + " ".repeat(100) + ".") : await Bun.sleep(1);
  };`;

const say = (server, host, text, how = "say") => server.call(`/client/${host}/${how}?text=${encodeURIComponent(text)}`);

async function logsOf(server, ...words) {
  const result = await restpipe(["logs", ...words, "--json", "--dir", server.dir]);
  const lines = result.stdout ? ndjson(result.stdout) : [];
  return { ...result, lines, messages: lines.map(({ message }) => message) };
}

const shows = (server, text, ...words) =>
  eventually(
    async () => (await logsOf(server, ...words)).messages.find((each) => each.includes(text)),
    `the line "${text}"`,
  );

async function startTalking(names, options) {
  const fleet = await startTrusting(names, options);
  await fleet.ops.deploy("shop", TALKER, "--to", "*");
  return fleet;
}

test("a group's lines are merged by time and filtered, and hosts that are absent, too old or off in time are named", async () => {
  const { server, clients, add, ops } = await startTalking(["w1", "w2", "w3"]);
  await add("w4", [], { binary: (await buildRelease(RELEASE_1_1)).binary });
  await add("w5", [], { env: fakeClock(3600).env });
  await add("w6", ["--log-keep", "0"]);
  await ops.reaches("shop", { w5: "current" });
  await clients[2].kill();
  for (const [at, host] of ["w1", "w5", "w2", "w1"].entries()) {
    await say(server, host, `Sale ${at}`, at === 2 ? "warn" : "say");
    await shows(server, `Sale ${at}`, host);
  }
  const { lines, stderr, code } = await logsOf(server, "w*", "--grep", "sale");
  expect(lines.map(({ client, message }) => `${client} ${message}`)).toEqual([
    "w1 Sale 0",
    "w5 Sale 1",
    "w2 Sale 2",
    "w1 Sale 3",
  ]);
  expect(lines[2]).toEqual({
    client: "w2",
    at: expect.stringMatching(/Z$/),
    level: "warn",
    deployment: "shop",
    message: "Sale 2",
  });
  for (const notice of [/Absent: w3/, /w4: .*too old/, /w5: Its clock is 3\d+ s ahead/, /w6: .*--log-keep 0/])
    expect(stderr).toMatch(notice);
  expect([code, (await logsOf(server, "w3")).code]).toEqual([0, 1]);

  expect((await logsOf(server, "w*", "--grep", "sale", "--level", "warn")).messages).toEqual(["Sale 2"]);
  const last = await logsOf(server, "w*", "--grep", "sale", "--limit", "2", "--since", "10m");
  expect([last.messages, last.stderr]).toEqual([
    ["Sale 2", "Sale 3"],
    expect.stringContaining("Only the last 2 lines"),
  ]);
  expect((await logsOf(server, "w1", "--deployment", "other")).messages).toEqual([]);
  expect((await logsOf(server, "w1", "--since", "0s")).messages).toEqual([]);
  await shows(server, "w1 connected", "server");
});

test("the log has a handler's last words and its subprocesses', outlives its node, and masks secrets", async () => {
  const { server, ops, clients } = await startTalking(["w1"]);
  const { set, sealable } = setter(server, ops);
  await sealable("w1");
  await set("shop", ...secret("PAYKEY", "sk_live_unguessable"));
  for (const noun of ["leak", "child", "die"]) await server.call(`/client/w1/${noun}`);
  const stored = join(clients[0].dir, "restpipe.client.log");
  await eventually(async () =>
    (await Promise.all(readdirSync(stored).map((name) => Bun.file(join(stored, name)).text())))
      .join()
      .includes("my last words"),
  );
  await clients[0].kill("SIGKILL");
  clients[0].process = startRestpipe([
    "client",
    "--dir",
    clients[0].dir,
    "--server",
    server.address,
    "--http",
    "off",
    "--log-level",
    "error",
  ]);
  await shows(server, "my last words", "w1");
  const { messages } = await logsOf(server, "w1", "--deployment", "shop", "--limit", "5000");
  expect(messages).toEqual(expect.arrayContaining(["key ********", "from a subprocess"]));
});

test("a handler in the node's own process is heard too, up to its exit", async () => {
  const server = await startServer();
  const handler = join(
    tempDir({ "handler.ts": 'export const get_quit = () => { console.log("bye", { a: 1 }); process.exit(3); };' }),
    "handler.ts",
  );
  const client = await startClient(server, "w1", ["--handler", handler], IN_PROCESS);
  await server.call("/client/w1/quit");
  await client.process.exited;
  expect(client.process.stdout).toContain("bye");
  await client.start();
  await shows(server, "bye { a: 1 }", "w1");
});

test("a flood stays within the quota, pushes out none of the node's lines, and says what it has dropped", async () => {
  const { server, clients } = await startTalking(["w1"], { clientFlags: ["--log-keep", "128KiB"] });
  await server.call("/client/w1/flood//30000");
  await shows(server, "flood 29999", "w1");
  const { messages } = await logsOf(server, "w1", "--limit", "100000");
  expect(messages.filter((each) => /^Connected to|so \d+ lines were dropped here/.test(each)).length).toBeGreaterThan(
    1,
  );
  await clients[0].kill("SIGTERM");
  const dir = join(clients[0].dir, "restpipe.client.log");
  expect(readdirSync(dir).reduce((sum, name) => sum + statSync(join(dir, name)).size, 0)).toBeWithin(
    32 * 1024,
    128 * 1024,
  );
  await clients[0].start();
  await shows(server, "is on revision", "w1");
});

test("a burst of long lines is kept whole", async () => {
  const { server } = await startTalking(["w1"]);
  await server.call("/client/w1/burst");
  await shows(server, "wide 299", "w1", "--limit", "1");
  expect((await logsOf(server, "w1", "--grep", "wide")).messages.map((each) => each.split(".")[0])).toEqual(
    Array.from({ length: 300 }, (_, n) => `wide ${n}`),
  );
});

test("with a disk that takes no log, it is read from memory", async () => {
  const [server, key] = await Promise.all([startServer(), makeKey()]);
  const dir = await server.issue("w1");
  writeFileSync(join(dir, "restpipe.client.log"), "no directory can be made here");
  await startClient(server, "w1", key.trust, { dir });
  await shows(server, "Connected to", "w1");
});

test("--follow goes through another server, a cut pipe, restarts and a new revision, and loses and repeats no line", async () => {
  const [nats, key] = await Promise.all([startNats(), makeKey()]);
  const servers = await startServers(2, nats.flags);
  const link = await startLink(servers[1].port);
  const client = await startClient(servers[1], "w1", key.trust, { dir: await servers[0].issue("w1"), via: link.port });
  const ops = operator(servers[0], key);
  const counter = `import { appendFileSync } from "node:fs";
    let timer;
    export const open_hook = () => { timer = setInterval(() => { const id = crypto.randomUUID(); appendFileSync("said", id + "\\n"); console.log("tick", id); }, 10); };
    export const close_hook = () => clearInterval(timer);`;
  const follower = startRestpipe(["logs", "w1", "--follow", "--grep", "tick", "--json", "--dir", servers[0].dir]);
  const heard = () => follower.stdout.match(/(?<=tick )[\w-]{36}/g) ?? [];
  const more = (count = heard().length) => eventually(() => heard().length > count + 20);
  await eventually(async () => (await ops.command("audit")).stdout.includes("followed"));
  await ops.deploy("shop", versioned(1, counter), "--to", "w1");
  await more();
  for (const accident of [
    () => link.cut(),
    () => client.kill("SIGTERM").then(() => client.start()),
    () => servers[0].kill("SIGTERM").then(() => servers[0].start()),
    () => ops.deploy("shop", versioned(2, counter)),
  ]) {
    await accident();
    await more();
  }
  await ops.command("undeploy", "shop");
  const said = (await Bun.file(join(client.dir, "deployments/shop/data/said")).text()).trim().split("\n");
  await eventually(() => heard().at(-1) === said.at(-1));
  expect(heard()).toEqual(said);
  expect(client.process.stderr + servers[0].process.stderr).not.toContain("the drain is over");
});

test("a token reads only its own hosts and calls nothing, no client reads any, and each reading is in the trail", async () => {
  const { server, ops, clients } = await startTalking(["w1", "w2"]);
  const tokenOf = async (...words) =>
    (await restpipe(["token", "create", ...words, "--dir", server.dir])).stdout.trim();
  const [own, admin, reader] = [
    await tokenOf("own", "--can", "logs", "--to", "w1"),
    await tokenOf("admin", "--can", "admin"),
    await tokenOf("reader", "--can", "read"),
  ];
  const as = (token, path) => server.call(path, { headers: { authorization: `Bearer ${token}` } });
  expect(new Set(ndjson((await as(own, "/_/logs?clients=*")).text).map(({ client }) => client))).toEqual(
    new Set(["w1"]),
  );
  const denied = [
    as(own, "/_/logs?clients=w2"),
    as(own, "/_/logs?clients=server"),
    as(own, "/client/w1/say?text=x"),
    as(reader, "/_/logs?clients=w1"),
  ];
  expect((await Promise.all(denied)).map(({ status }) => status)).toEqual([403, 403, 403, 403]);
  expect([
    (await as(admin, "/_/logs?clients=server")).status,
    (await clients[0].call("/_/logs?clients=w2")).status,
  ]).toEqual([200, 404]);
  expect((await ops.command("audit", "--by", "own")).stdout).toMatch(/token:own +logs +w1 +ok/);

  const following = await server.fetch("/_/logs?clients=w1&follow=1", { headers: { authorization: `Bearer ${own}` } });
  await restpipe(["token", "revoke", "own", "--dir", server.dir]);
  await expect(following.text()).rejects.toThrow();
});

test("a host's text stays text, and a long cause keeps its last line", async () => {
  const { server, ops } = await startTalking(["w1"]);
  await say(server, "w1", "\u001b[2Jgone\r2027-01-01T00:00:00.000Z w2 error forged");
  const traceback = `Traceback\\n${"  File x.py, line 1\\n".repeat(300)}KeyError: the point`;
  const failed = await ops.attempt(
    "shop",
    `${TALKER}\nexport const check_hook = () => { console.log("just before"); throw new Error("${traceback}"); };`,
  );
  expect(failed.stdout).toMatch(/w1: failed: check_hook threw Error: Traceback[\s\S]*KeyError: the point/);
  expect(failed.stderr).toMatch(/The last lines of w1:[\s\S]*For more, run: restpipe logs w1 --deployment shop/);
  expect((await shows(server, "KeyError", "w1", "--deployment", "shop")).match(/File x.py/g)).toHaveLength(300);

  const { stdout } = await restpipe(["logs", "w1", "--dir", server.dir]);
  expect(stdout).toContain("\\u001b[2Jgone\\u000d2027");
  expect(
    stdout
      .trimEnd()
      .split("\n")
      .filter((line) => !/^\S+Z w1 /.test(line)),
  ).toEqual([]);
});
