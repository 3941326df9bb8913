import { expect, test } from "bun:test";
import { cpSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fakeClock } from "../harness/clock.ts";
import { randomBytes } from "../harness/http.ts";
import { HANDLER, later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustExec, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";

const refused = async (server, dir) =>
  (await startClient(server, "", [], { dir, connect: false })).logged("has been revoked");

/** A server whose directory has gone back to before web1 was revoked and issued again, twice. */
async function afterRestore(env) {
  const server = await startServer();
  const oldest = await server.issue("web1");
  await server.kill("SIGTERM");
  const copy = tempDir();
  cpSync(server.dir, copy, { recursive: true });
  const since = [];
  for (const _ of [1, 2]) {
    await mustRestpipe(["ca", "revoke", "web1", "--dir", server.dir], { env });
    since.push(await server.issue("web1"));
  }
  rmSync(server.dir, { recursive: true });
  cpSync(copy, server.dir, { recursive: true });
  return { server, oldest, since };
}

test.each([0, 200])(
  "after a restore, `ca revoke` covers what was issued since, with the clock then %d days ahead",
  async (days) => {
    const { server, oldest, since } = await afterRestore(fakeClock(days * 86_400).env);
    expect(await server.ca("revoke", "web1")).toContain("Revoked");
    await server.start();
    for (const dir of [oldest, ...since]) await refused(server, dir);
    await startClient(server, "web1");
    await refused(server, since[1]);
  },
);

test("a restored server learns of lost revocations from the first newer certificate, and can revoke that", async () => {
  const { server, oldest, since } = await afterRestore();
  await server.start();
  const client = await startClient(server, "", [], { dir: since[1] });
  for (const dir of [oldest, since[0]]) await refused(server, dir);
  await server.ca("revoke", "web1");
  await client.logged("has been revoked");
});

test("a backup of a busy server holds every event accepted before it, its revocations and its invites", async () => {
  const server = await startServer(HANDLER);
  const [web1, thief, token] = [await server.issue("web1"), await server.issue("thief"), await server.invite("web2")];
  await server.ca("revoke", "thief");
  writeFileSync(join(server.dir, "handler-data.txt"), "kept");
  const accepted = [];
  let busy = true;
  const senders = [1, 2, 3, 4].map(async () => {
    while (busy)
      accepted.push((await server.json("/client/web1/size", later({ method: "POST", body: randomBytes(40_000) }))).id);
  });
  await eventually(() => accepted.length > 500);
  const [before, file, dir] = [[...accepted], join(tempDir(), "backup.tar.gz"), join(tempDir(), "restored")];
  await mustRestpipe(["backup", file, "--dir", server.dir]);
  busy = false;
  await Promise.all(senders);
  expect(statSync(file).mode & 0o777).toBe(0o600);
  expect(await mustExec(["tar", "-tzf", file])).toContain("outbox.server.db\n");
  expect(await restpipe(["restore", file, "--dir", server.dir])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Stop it first"),
  });
  await server.kill();

  await mustRestpipe(["restore", file, "--dir", dir]);
  expect([statSync(join(dir, "ca.key.pem")).mode & 0o777, readFileSync(join(dir, "handler-data.txt"), "utf8")]).toEqual(
    [0o600, "kept"],
  );
  const restored = await startServer(HANDLER, { dir, port: server.port });
  const queued = new Set((await restored.json("/_/events?limit=10000")).events.map(({ id }) => id));
  expect(before.filter((id) => !queued.has(id))).toEqual([]);
  await refused(restored, thief);
  await startClient(restored, "web2", ["--join", token], { dir: tempDir(), via: null });
  await startClient(restored, "", HANDLER, { dir: web1 });
  await restored.settled(before[0]);
  expect(await restored.json(`/_/events/${before[0]}/reply`)).toBe(40_000);
});

test("a restore keeps what it replaces and the revocations made since, and a bad file changes nothing", async () => {
  const server = await startServer();
  const [web1, file] = [await server.issue("web1"), join(tempDir(), "backup")];
  await mustRestpipe(["backup", file, "--dir", server.dir]);
  await server.ca("revoke", "web1");
  await server.kill("SIGTERM");
  const names = readdirSync(server.dir).sort();
  const bad = tempDir({ cut: readFileSync(file).subarray(0, -600), text: "not an archive", empty: "" });
  for (const name of ["cut", "text", "empty", "absent"]) {
    const { code, stderr } = await restpipe(["restore", join(bad, name), "--dir", server.dir]);
    expect([code, stderr, readdirSync(server.dir).sort()]).toEqual([
      1,
      expect.stringMatching(/^Cannot restore .*(it is|no such file)/),
      names,
    ]);
  }
  const [aside] = /\/\S*before-restore\.\w+/.exec(await mustRestpipe(["restore", file, "--dir", server.dir]));
  expect(readdirSync(aside).sort()).toEqual(names);
  await refused(await server.start(), web1);
});

test("a client that joins in a server's directory leaves that server's files alone", async () => {
  const [local, hub] = [await startServer(), await startServer()];
  const files = () =>
    ["ca.crt.pem", "restpipe.server.crt.pem"].map((name) => readFileSync(join(local.dir, name), "utf8"));
  const before = files();
  const client = await startClient(hub, "edge", ["--join", await hub.invite("edge")], { dir: local.dir, via: null });
  expect(files()).toEqual(before);
  for (const node of [local, client]) await node.kill("SIGTERM").then(() => node.start());
  await client.healthy();
  await startClient(local, "web1");
  await (await startClient(local, "", [], { dir: await hub.issue("stranger"), connect: false })).logged(
    "not issued by a CA",
  );
});

test("a restore gives no access back that a label or a revoked token took away, and refuses a client's backup for a CA", async () => {
  const server = await startServer();
  const run = (...words) => mustRestpipe([...words, "--dir", server.dir]);
  const [file, foreign, client] = [
    join(tempDir(), "hub.tgz"),
    join(tempDir(), "web1.tgz"),
    await server.issue("web1", "--label", "env=dev"),
  ];
  await run("token", "create", "dev");
  await run("backup", file);
  await run("label", "web1", "env=prod");
  await run("token", "revoke", "dev");
  await server.kill("SIGTERM");
  await mustRestpipe(["backup", foreign, "--dir", client]);
  expect(await restpipe(["restore", foreign, "--dir", server.dir])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("another node's"),
  });
  expect(await run("restore", file)).toContain("labels, tokens, invites and deployments are kept");
  expect((await run("label", "web1")) + (await run("token", "list"))).toMatch(/web1 +env=prod\n.*\ndev +revoked/);
});

test("what was cancelled after a backup stays cancelled, and restore counts what is still to be delivered", async () => {
  const server = await startServer();
  const [web1, file] = [await server.issue("web1"), join(tempDir(), "backup.tar.gz")];
  const run = (...args) => mustRestpipe([...args, "--dir", server.dir]);
  const { job } = await server.json("/client/web*/note//job", later());
  const single = await server.json("/client/web1/note//single", later());
  const kept = await server.json("/client/web1/note//kept", later());
  await run("backup", file);
  for (const path of [`jobs/${job.id}`, `events/${single.id}`]) await server.call(`/_/${path}`, { method: "DELETE" });
  await server.kill();
  expect(await run("restore", file)).toContain("1 deferred event(s) were queued");
  await startClient(await server.start(), "web1", HANDLER, { dir: web1 });
  await server.settled(kept.id);
  expect((await server.json("/client/web1/notes")).filter((note) => /^(job|single|kept)$/.test(note))).toEqual([
    "kept",
  ]);
  expect(await server.json(`/_/jobs/${job.id}`)).toMatchObject({ state: "cancelled", counts: { cancelled: 1 } });
});

test("a restore over a lost or damaged ledger says that revoked access comes back", async () => {
  const server = await startServer();
  await server.issue("web1");
  await server.kill("SIGTERM");
  const file = join(tempDir(), "backup.tar.gz");
  await mustRestpipe(["backup", file, "--dir", server.dir]);
  writeFileSync(join(server.dir, "ledger.db"), randomBytes(8192));
  expect((await restpipe(["ca", "list", "--dir", server.dir])).stderr).toContain("`restpipe restore`");
  for (const dir of [server.dir, tempDir()])
    expect(await mustRestpipe(["restore", file, "--dir", dir])).toContain("revoke them again");
  expect(await mustRestpipe(["restore", file, "--dir", server.dir])).not.toContain("revoke them again");
});

test("backup names the directory that is missing, and writes no keys to a file named -", async () => {
  const [{ dir }, absent] = [await startServer(), join(tempDir(), "absent")];
  for (const [file, from, fault] of [
    [join(absent, "backup.tgz"), dir, `no directory ${absent}.`],
    [join(tempDir(), "backup.tgz"), absent, `no directory ${absent}.`],
    ["-", dir, "cannot be piped"],
  ])
    expect((await restpipe(["backup", file, "--dir", from])).stderr).toContain(fault);
});
