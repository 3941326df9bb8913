import { Database } from "bun:sqlite";
import { expect, test } from "bun:test";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { AuditStore } from "../../src/audit/store.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { startTrusting, versioned } from "../harness/deploy.ts";
import { ndjson } from "../harness/http.ts";
import { HANDLER, later, post, startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustRestpipe, restpipe, startRestpipe, tempDir } from "../harness/process.ts";

const ANN = { env: { SUDO_USER: "ann" } };
const trailOf = async (server, ...flags) =>
  JSON.parse(await mustRestpipe(["audit", "--json", "--dir", server.dir, ...flags])).entries;
const linesOf = async (...how) =>
  (await trailOf(...how)).map(({ by, action, client, outcome }) => [by, action, client ?? "-", outcome].join(" "));

test("the trail says who did what, and holds no secret, query or body", async () => {
  const { server, ops, key } = await startTrusting(["web1"], { clientFlags: HANDLER });
  const as = async (...words) => (await mustRestpipe([...words, "--dir", server.dir], ANN)).trim();
  const invite = JSON.parse(await as("ca", "invite", "pos-*", "--approve", "--server", server.address, "--json"));
  const pos = await startClient(server, "", ["--join", invite.token, "--name", "pos-1"], {
    dir: tempDir(),
    via: null,
    connect: false,
  });
  await eventually(async () => (await server.json("/_/clients")).pending);
  await as("ca", "approve", "pos-1");
  await pos.kill();
  await as("label", "web1", "role=web");
  const token = await as("token", "create", "ci", "--to", "role=web", "--handlers", "post_note,get_time,post_throw");
  const headers = { "x-restpipe-token": token };
  await server.call("/client/web1/time", { headers });
  await server.call("/client/web1/note//a?password=s3cret", post("s3cret", headers));
  await server.call("/client/role=web/throw//error", post("s3cret", headers));
  await server.call("/client/web1/notes", { headers });
  await server.call("/_/audit", { headers });
  const { id } = JSON.parse(await as("call", "--defer", "-d", "s3cret", "/client/web*/note//b")).job;
  await as("jobs", id, "--follow");
  await ops.deploy("shop", versioned(1), "--to", "web1");
  await ops.run("export default () => 1", "--to", "web1", "--", "s3cret");
  for (const words of [
    ["undeploy", "shop"],
    ["reload"],
    ["token", "revoke", "ci"],
    ["ca", "revoke", "web1"],
    ["ca", "forget", "pos-1"],
  ])
    await as(...words);
  await server.call("/client/web1/time", { headers });
  await server.logged("web1 disconnected");

  const [joined, signed] = [`invite:${invite.id} join pos-1`, `key:${key.publicKey}`];
  expect(await linesOf(server)).toEqual(
    expect.arrayContaining([
      ...[
        "invite -",
        "approve pos-1",
        "label web1",
        "token-create -",
        "job -",
        "job-outcome web1",
        "undeploy -",
        "reload -",
        "token-revoke -",
        "revoke web1",
        "forget pos-1",
      ].map((each) => `user:ann ${each} ok`),
      ...["connect", "deploy-outcome", "disconnect"].map((action) => `client:web1 ${action} web1 ok`),
      ...[`${joined} pending`, `${joined} ok`, `${signed} deploy - ok`, `${signed} run - ok`],
      expect.stringMatching(/^user:\w+ run-outcome web1 ok$/),
    ]),
  );
  expect(await linesOf(server, "--by", "ci")).toEqual(
    ["call web1 ok", "call web1 failed", "deny web1 denied", "deny - denied", "deny - denied"].map(
      (each) => `token:ci ${each}`,
    ),
  );
  expect(
    (await trailOf(server, "--client", "WEB1")).findLast(({ action }) => action === "disconnect").detail,
  ).toContain("revoked");
  const all = JSON.stringify(await trailOf(server, "--since", "1h"));
  for (const secret of ["s3cret", token, invite.token]) expect(all).not.toContain(secret);
  expect(await trailOf(server, "--since", "2999-01-01")).toEqual([]);
  expect([await as("jobs"), await as("events")]).toEqual([
    expect.stringContaining("user:ann"),
    expect.stringContaining("user:ann"),
  ]);
  // Only who can read the state directory is believed about who they are.
  await server.issue("web2");
  expect((await server.json("/client/web*/x", later(undefined, { "x-restpipe-user": "user:ann" }))).job.owner).toBe(
    "front",
  );
});

test("a change and its entry stand or fall together, with no server running, and through kill -9", async () => {
  const server = await startServer();
  await server.issue("web1");
  await server.kill();
  const label = (value) => restpipe(["label", "web1", `n=${value}`, "--dir", server.dir]);
  using ledger = new Database(join(server.dir, "ledger.db"));
  for (const kind of ["audit", "label"]) {
    ledger.run(
      `CREATE TRIGGER failing BEFORE INSERT ON registers WHEN new.kind = '${kind}' BEGIN SELECT raise(ABORT, 'no'); END`,
    );
    expect((await label(kind)).code).toBe(1);
    ledger.run("DROP TRIGGER failing");
  }
  expect(await mustRestpipe(["label", "web1", "--dir", server.dir])).not.toContain("n=");
  for (let n = 0; n < 4; n++) {
    await label(n);
    await server.start();
    await Bun.sleep(n * 15);
    await server.kill();
  }
  await server.start();
  expect((await trailOf(server)).flatMap(({ action, detail }) => (action === "label" ? detail : []))).toEqual([
    "n=0",
    "n=1",
    "n=2",
    "n=3",
  ]);
});

test("a backup has the trail, a restore keeps what came later, and a damaged trail stops nothing", async () => {
  const server = await startServer();
  const [archive, dir] = [join(tempDir(), "hub.tar.gz"), join(tempDir(), "hub")];
  await server.issue("early");
  await mustRestpipe(["backup", archive, "--dir", server.dir]);
  await server.issue("late");
  await trailOf(server);
  await server.kill("SIGTERM");
  const issued = async (node) =>
    (await trailOf(node)).flatMap(({ action, client, by }) =>
      action === "issue" ? client : action === "restore" ? by : [],
    );
  for (const each of [server.dir, dir]) await mustRestpipe(["restore", archive, "--dir", each], ANN);
  expect(await issued(await server.start())).toEqual(["early", "late", "user:ann"]);
  expect(await issued(await startServer([], { dir }))).toEqual(["early", "user:ann"]);

  await server.kill("SIGTERM");
  writeFileSync(join(server.dir, "audit.db"), "damaged".repeat(1000));
  await server.start();
  await startClient(server, "web1");
  expect([(await server.call("/_/audit")).status, (await server.json("/_/status")).degraded]).toEqual([
    503,
    [expect.stringContaining("audit trail")],
  ]);
  rmSync(join(server.dir, "audit.db"));
  expect(await issued(server)).toEqual(["web1"]);
});

test("it is bounded in age and size, and a flapping host or a busy token pushes out only its own", async () => {
  const store = await AuditStore.open(join(tempDir(), "audit.db"), 100);
  const add = (count, note) =>
    store.add(
      Array.from({ length: count }, (_, n) => ({ at: Date.now(), by: "front", detail: `${n}`, ...note })),
      false,
    );
  await add(3, { at: 1000, action: "label", client: "calm" });
  await add(5, { action: "connect", client: "calm" });
  await add(5, { action: "call", client: "calm", by: "token:rare" });
  for (let round = 0; round < 10; round++) {
    await add(200, { action: "connect", client: "flapping" });
    await add(200, { action: "deny", by: "token:busy" });
  }
  const count = (query) => store.read({ limit: 2000, ...query }).entries.length;
  expect([count({ client: "calm" }), count({ client: "flapping" }), count({ by: "busy" })]).toEqual([13, 95, 95]);
  expect(store.read({ limit: 1, client: "flapping" }).entries[0].detail).toBe("199");
  await store.purge(2000);
  expect(count({ client: "calm" })).toBe(10);
  await store.db.close();
});

test("any server of a cluster shows all, pages and follows without a gap or a repeat, and says who is missing", async () => {
  const [one, two] = await startServers(2, (await startNats()).flags);
  await startClient(two, "web1", [], { dir: await one.issue("web1") });
  const follower = startRestpipe(["audit", "--follow", "--json", "--client", "web1", "--dir", one.dir]);
  for (let n = 0; n < 6; n++) await mustRestpipe(["label", "web1", `n=${n}`, "--dir", [one, two][n % 2].dir]);
  const labels = (entries) => entries.flatMap(({ action, detail }) => (action === "label" ? detail : []));
  const wanted = [0, 1, 2, 3, 4, 5].map((n) => `n=${n}`);
  await eventually(() => labels(ndjson(follower.stdout)).length >= 6);
  expect(labels(ndjson(follower.stdout)).sort()).toEqual(wanted);
  const paged = [];
  for (let page = { more: true, next: "" }; page.more; paged.push(...page.entries))
    page = await two.json(`/_/audit?since=1h&limit=2&after=${page.next}`);
  expect([labels(paged), paged.length]).toEqual([wanted, (await trailOf(one)).length]);
  two.process.signal("SIGSTOP");
  expect(await restpipe(["audit", "--dir", one.dir])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("did not answer"),
  });
});
