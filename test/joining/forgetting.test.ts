import { expect, test } from "bun:test";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { natsAdmin, startNats, startServers, together } from "../harness/cluster.ts";
import { makeKey, operator, versioned } from "../harness/deploy.ts";
import { label, labelled } from "../harness/fleet.ts";
import { ca, joinWith, listOf, nameOf, rowsOf } from "../harness/joining.ts";
import { HANDLER, later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustRestpipe, tempDir } from "../harness/process.ts";

const BLANK = { labels: {}, facts: {}, lastSeen: null, address: null, offers: null };
const isRefused = async (server, dir) =>
  (await startClient(server, "", [], { dir, connect: false })).logged("has been revoked");

test("after ca forget nothing of a name is left, its certificate stays refused, and a restore brings none of it back", async () => {
  const [server, key] = [await startServer(), await makeKey()];
  const ops = operator(server, key);
  const old = await startClient(server, "web1", [...HANDLER, ...key.trust]);
  await labelled(server, "web1", "role=web");
  await ops.deploy("shop", versioned(1), "--to", "role=web");
  await old.kill();
  const { id } = await server.json("/client/web1/note//old", later());
  const backup = join(tempDir(), "backup.tgz");
  await mustRestpipe(["backup", backup, "--dir", server.dir]);
  expect(await server.ca("forget", "web1")).toStartWith("Forgot web1.");

  for (const step of ["now", "restarted", "restored"]) {
    if (step !== "now") await server.kill();
    if (step === "restored") await mustRestpipe(["restore", backup, "--dir", server.dir]);
    if (step === "restored") await server.invite("web1");
    if (step !== "now") await server.start();
    expect([step, (await server.settled(id)).state]).toEqual([step, "cancelled"]);
    await isRefused(server, old.dir);
    if (step === "restored") break;
    expect([await rowsOf(server), (await listOf(server, "list")).length, (await ops.status("shop")).hosts]).toEqual([
      [],
      1,
      [],
    ]);
    expect((await server.call("/client/web1/time")).exception.class).toBe("UnknownClient");
  }
  expect(await server.json("/_/clients/web1")).toMatchObject(BLANK);
  await joinWith(server, await server.invite("web1", "--label", "role=db"), HANDLER);
  expect([(await server.json("/client/web1/notes")).includes("old"), (await rowsOf(server))[0].labels]).toEqual([
    false,
    { role: "db" },
  ]);
  expect((await ca(server, "forget", "server")).stderr).toContain("is a server");
});

test("a connected client that is forgotten is cut off, and leaves nothing as it goes", async () => {
  const server = await startServer();
  const client = await joinWith(server, await server.invite("pos-*"), ["--name", "pos-1"]);
  await server.ca("forget", "pos-1");
  await client.logged("has been revoked");
  expect(await rowsOf(server)).toEqual([]);
  await server.invite("pos-1");
  const fresh = await server.json("/_/clients/pos-1");
  expect([fresh, fresh.invite, fresh.history.connections]).toMatchObject([BLANK, undefined, []]);
});

test("a server that was down, or a bucket that was purged, does not bring a forgotten name back", async () => {
  const nats = await startNats();
  const servers = await startServers(3, nats.flags);
  const old = await startClient(servers[2], "", [], { dir: await servers[0].issue("web1", "--label", "role=web") });
  await eventually(async () => (await rowsOf(servers[1]))[0].facts.os);
  await Promise.all([servers[2].kill("SIGTERM"), old.kill()]);
  await servers[1].ca("forget", "web1");
  await label(servers[2], "web1", "late=yes");
  const { streams } = await natsAdmin(nats);
  await streams.purge("KV_restpipe");
  await servers[2].start();
  await together(servers);
  for (const server of servers) await eventually(async () => !(await rowsOf(server)).length);
  await isRefused(servers[2], old.dir);
  await eventually(() => streams.getMessage("KV_restpipe", { last_by_subj: "$KV.restpipe.label.late_0020web1" }));
  await servers[0].invite("web1", "--label", "role=db");
  for (const server of servers)
    await eventually(async () => Bun.deepEquals((await rowsOf(server))[0]?.labels, { role: "db" }));
});

test("an ephemeral host is forgotten once it has stayed away, and joins again by itself; a revoked one does not", async () => {
  const server = await startServer();
  const token = await server.invite("ci-*", "--ephemeral", "1", "--label", "role=ci");
  const [staying, leaving, banned] = await Promise.all([1, 2, 3].map(() => joinWith(server, token)));
  const [kept, gone, revoked] = await Promise.all([staying, leaving, banned].map(nameOf));
  await server.ca("revoke", revoked);
  await leaving.kill();
  const copy = join(tempDir(), "copy");
  cpSync(leaving.dir, copy, { recursive: true });
  const { id } = await server.json(`/client/${gone}/time`, later());
  expect((await server.settled(id)).state).toBe("cancelled");
  expect((await rowsOf(server)).map(({ name }) => name)).toEqual([kept, revoked].sort());
  await (await startClient(server, "", [], { dir: copy, connect: false })).logged("has been forgotten");

  await leaving.start();
  await leaving.healthy();
  expect((await rowsOf(server, await nameOf(leaving)))[0].labels).toEqual({ role: "ci" });
  expect([
    (await nameOf(leaving)) === gone,
    (await listOf(server, "invites"))[0].used,
    (await banned.call("/_/health")).status,
  ]).toEqual([false, 4, 503]);

  // Its own absence does not count against them.
  await server.kill();
  await Bun.sleep(1500);
  await server.start();
  await Promise.all([staying.healthy(), leaving.healthy()]);
  expect([await nameOf(staying), (await listOf(server, "invites"))[0].used]).toEqual([kept, 4]);
});

test("in a cluster an ephemeral host stays while any server has it, and then leaves no key in the bucket", async () => {
  const nats = await startNats();
  const servers = await startServers(2, nats.flags);
  const token = await servers[0].invite(
    "ci-*",
    "--ephemeral",
    "1",
    "--label",
    "role=ci",
    "--server",
    servers[1].address,
  );
  const [staying, leaving] = await Promise.all(
    ["ci-stays", "ci-goes"].map((name) => joinWith(servers[1], token, ["--name", name])),
  );
  const { streams } = await natsAdmin(nats);
  const keys = async (name) =>
    Object.keys((await streams.info("KV_restpipe", { subjects_filter: ">" })).state.subjects).filter((key) =>
      key.includes(name),
    );
  await eventually(async () => (await keys("ci-goes")).length === 4);
  await leaving.kill();
  await eventually(async () => !(await keys("ci-goes")).length || Bun.sleep(300), "the keys to go", 80_000);
  for (const server of servers) expect((await rowsOf(server)).map(({ name }) => name)).toEqual(["ci-stays"]);
  expect([staying.process.stderr.match(/Joined as/g).length, (await keys("ci-stays")).length]).toEqual([1, 4]);
  expect(servers.map(({ process }) => process.stderr).join()).not.toContain("can neither spread");
}, 120_000);
