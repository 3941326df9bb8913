import { expect, test } from "bun:test";
import { cpSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { LIMITS } from "../../src/base/limits.ts";
import { openPage } from "../harness/browser.ts";
import { fakeClock } from "../harness/clock.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { makeKey, operator, versioned } from "../harness/deploy.ts";
import { askToJoin, ca, joinWith, listOf, nameOf, newKey, rowsOf } from "../harness/joining.ts";
import { post, startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort, mustRestpipe, restpipe, startRestpipe, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASES } from "../harness/released.ts";

test("50 clients start from one copied directory and one token, and each ends with its own name and the deployment", async () => {
  const [server, key] = [await startServer(), await makeKey()];
  const ops = operator(server, key);
  await ops.deploy("till", versioned(1), "--to", "role=pos");
  const image = tempDir({ token: await server.invite("pos-*", "--uses", "50", "--label", "role=pos") });
  const start = (dir, ...flags) =>
    startRestpipe([
      "client",
      "--dir",
      join(dir, "state"),
      "--join",
      `@${dir}/token`,
      "--http",
      "off",
      ...key.trust,
      ...flags,
    ]);
  // Whoever built the image started the client once, with no network, which leaves a key.
  const builder = start(image, "--server", "127.0.0.1:1");
  await builder.logged("Cannot join");
  await builder.kill();
  const root = tempDir();
  for (let n = 0; n < 50; n++) {
    cpSync(image, join(root, String(n)), { recursive: true });
    start(join(root, String(n)));
  }
  const current = async () => (await ops.status("till")).hosts.filter(({ state }) => state === "current");
  await eventually(async () => (await current()).length === 50 || Bun.sleep(200), "50 hosts", 55_000);
  const rows = await rowsOf(server);
  const [invite] = await listOf(server, "invites");
  expect(new Set(rows.map(({ name }) => name)).size).toBe(50);
  expect(rows).toMatchObject(
    Array(50).fill({ name: expect.stringMatching(/^pos-\w{6}$/), labels: { role: "pos" }, invite: invite.id }),
  );
  expect(invite).toMatchObject({ name: "pos-*", state: "used", used: 50, uses: 50 });
}, 120_000);

test("uses are counted exactly when 200 hosts ask at once, through both servers of a cluster and a crash", async () => {
  const servers = await startServers(2, (await startNats()).flags);
  const token = await servers[0].invite("pos-*", "--uses", "190");
  const names = [];
  const join = async (n, key = newKey()) => {
    for (; ; await Bun.sleep(300)) {
      const result = await askToJoin(servers[n % 2], token, key);
      // Every fifth loses its first answer.
      if (result?.name && n % 5 === 0 && !names[n]) names[n] = result.name;
      else if (result && !result.temporary) return { ...result, same: [result.name, undefined].includes(names[n]) };
    }
  };
  const all = Promise.all(Array.from({ length: 200 }, (_, n) => join(n)));
  await eventually(async () => (await listOf(servers[0], "invites"))[0].used >= 40);
  await servers[0].kill();
  await servers[0].start();
  const results = await all;
  expect(new Set(results.flatMap(({ name }) => name || [])).size).toBe(190);
  expect(results.flatMap(({ refusal }) => refusal || [])).toEqual(
    Array(10).fill("all 190 uses of the token have been taken"),
  );
  expect(results.filter(({ same }) => !same)).toEqual([]);
  for (const server of servers)
    await eventually(
      async () => (await rowsOf(server)).length === 190 && (await listOf(server, "invites"))[0].used === 190,
    );
});

test("a host takes --name, else its hostname, else a random one, and never a name that is known", async () => {
  const server = await startServer();
  await Promise.all([
    server.issue("pos-1"),
    server.invite("pos-2"),
    server.issue("pos-3"),
    server.issue("pos-hub", "--role", "server"),
  ]);
  await server.ca("revoke", "pos-3");
  const token = await server.invite("pos-*", "--label", "role=pos");
  const ask = (more) => askToJoin(server, token, newKey(), more);
  expect([await ask({ name: "POS-7" }), await ask({ hostname: "Pos-8.shop.example" })]).toMatchObject([
    { name: "pos-7" },
    { name: "pos-8" },
  ]);
  for (const name of ["pos-1", "pos-2", "pos-3", "pos-hub", "pos-7"]) {
    expect((await ask({ name })).refusal).toContain(`${name} is taken`);
    expect((await ask({ hostname: name })).name).toMatch(/^pos-\w{6}$/);
  }
  for (const name of ["db1", "pos-a,role=db", "pos-*"])
    expect((await ask({ name })).refusal).toContain("does not fit pos-*");
  expect((await askToJoin(server, await server.invite("*"), newKey(), { hostname: "server" })).name).toMatch(
    /^[a-z]\w{5}$/,
  );
  expect((await listOf(server, "invites"))[1]).toMatchObject({ used: 7, uses: 100 });

  const [own, named] = [
    await joinWith(server, await server.invite("*")),
    await joinWith(server, token, ["--name", "pos-9"]),
  ];
  expect([await nameOf(own), await nameOf(named)]).toEqual([hostname().toLowerCase().split(".")[0], "pos-9"]);
  expect(await restpipe(["client", "--dir", tempDir(), "--join", token, "--name", "db1"])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("does not fit"),
  });
  const old = await joinWith(server, token, [], { binary: (await buildRelease(RELEASES[0])).binary });
  expect(await nameOf(old)).toMatch(/^pos-\w{6}$/);
});

test("with --approve a host waits, shows with its address and key, and may then replace a known name", async () => {
  const server = await startServer();
  const old = await startClient(server, "pos-1");
  const token = await server.invite("pos-*", "--approve", "--uses", "2");
  const fresh = await joinWith(server, token, ["--name", "pos-1"], { connect: false });
  const [, fingerprint] = await fresh.logged(/ca approve pos-1.* fingerprint=(\w+)/);
  const [{ id, used }] = await listOf(server, "invites");
  const waiting = { name: "pos-1", state: "pending", address: "127.0.0.1", fingerprint, invite: id };
  expect([await rowsOf(server), (await listOf(server, "list"))[1], used]).toMatchObject([
    [{ state: "connected" }, waiting],
    waiting,
    0,
  ]);
  for (const words of [["clients"], ["ca", "list"]])
    expect(await mustRestpipe([...words, "--dir", server.dir])).toMatch(new RegExp(`pending.*${id}.*${fingerprint}`));
  const { page } = await openPage(`${server.url}/_/`);
  await page.locator("#pending tr", { hasText: new RegExp(`pos-1.*127.0.0.1.*${id}.*${fingerprint}`) }).waitFor();

  const [rival, stranger] = [newKey(), newKey()];
  await askToJoin(server, token, rival, { name: "pos-1" });
  expect((await ca(server, "approve", "pos-1")).stderr).toContain("Say which with --key");
  expect(await server.ca("approve", "pos-1", "--key", fingerprint)).toContain("It replaces the host");
  await Promise.all([fresh.healthy(), old.logged("has been revoked")]);
  expect((await askToJoin(server, token, rival, { name: "pos-1" })).pending).toBe("pos-1");
  const { pending } = await askToJoin(server, token, stranger);
  expect(await server.ca("revoke", pending)).toContain("Turned down 1 host(s)");
  expect(await askToJoin(server, token, stranger)).toMatchObject({
    refusal: expect.stringContaining("turned this host down"),
  });
  expect([(await listOf(server, "invites"))[0].used, await server.metric("pending_hosts")]).toEqual([1, 1]);
});

test("pending hosts are bounded, expire, and keep no other host out", async () => {
  const clock = fakeClock();
  const server = await startServer([], { env: clock.env });
  const token = await server.invite("pos-*", "--approve", "--ttl", "86400");
  const apply = (key = newKey()) =>
    eventually(() => askToJoin(server, token, key).then((result) => !result.refusal.includes("pause") && result));
  for (let n = 0; n < LIMITS.pendingHosts; n += 16) await Promise.all(Array.from({ length: 16 }, () => apply()));
  expect([await apply(), await server.metric("pending_hosts")]).toMatchObject([
    { refusal: expect.stringContaining("which is the most"), temporary: true },
    LIMITS.pendingHosts,
  ]);
  await joinWith(server, await server.invite("web1"));
  clock.set(LIMITS.pendingSeconds + 1);
  expect([(await apply()).pending, await server.metric("pending_hosts")]).toEqual([expect.stringMatching(/^pos-/), 1]);
});

test("an invite is revoked by its id, alone or with all that it let in", async () => {
  const server = await startServer();
  const [token, other, single] = [
    await server.invite("pos-*"),
    await server.invite("pos-*", "--ttl", "4000"),
    await server.invite("web1", "--ttl", "5000"),
  ];
  const [first, second] = [
    await joinWith(server, token, ["--name", "pos-1"]),
    await joinWith(server, other, ["--name", "pos-2"]),
  ];
  const [{ id }, , unused] = await listOf(server, "invites");
  expect(await server.ca("revoke", "--invite", id)).toContain("The 1 client(s) that it let in stay");
  await server.ca("revoke", "--invite", unused.id);
  for (const each of [token, single])
    expect((await askToJoin(server, each)).refusal).toBe("the token has been revoked");
  expect(await server.connected()).toEqual(["pos-1", "pos-2"]);
  await server.ca("revoke", "--invite", id, "--admitted");
  await first.logged("has been revoked");
  expect(await server.connected()).toEqual([await nameOf(second)]);
  expect(await server.ca("revoke", "pos-2")).toContain("Its shared invite still works");
  for (const [words, message] of [
    [["revoke"], "Missing NAME"],
    [["revoke", "--invite", "0".repeat(12)], "no invite with the id"],
    [["invite", "web2", "--uses", "5", "--server", "hub"], "put a * in it"],
    [["invite", "a*b*", "--server", "hub"], "one *"],
    [["invite", "a*", "--replace", "--server", "hub"], "--replace is for one name"],
    [["approve", "nobody"], "No host waits"],
  ])
    expect((await ca(server, ...words)).stderr).toContain(message);
});

test("a provisioning script makes invites through any server, with a token that can do nothing else", async () => {
  const { flags } = await startNats();
  const [open, hub2] = await startServers(2, flags);
  const guarded = await startServer([...flags, "--http-token", "t0ken"], {
    dir: await open.issue("hub3", "--role", "server"),
  });
  const create = async (...words) => (await mustRestpipe(["token", "create", ...words, "--dir", open.dir])).trim();
  const [inviter, other] = [
    await create("terraform", "--can", "invite"),
    await create("wide", "--can", "deploy", "--to", "*"),
  ];
  const ask = (server, token, body) =>
    server.call(
      "/_/invites",
      post({ server: open.address, ...body }, token ? { authorization: `Bearer ${token}` } : {}),
    );
  await eventually(async () => (await ask(guarded, other, { name: "x" })).status === 403);
  expect((await ask(hub2, undefined, { name: "web1" })).exception.message).toContain(
    "A front that has no token makes no invites",
  );
  const { json } = await ask(guarded, inviter, { name: "web1", labels: { role: "web" }, ttl: 60 });
  await joinWith(open, json.token);
  expect(await rowsOf(open)).toMatchObject([{ name: "web1", labels: { role: "web" }, invite: json.id }]);
  expect([
    (await ask(guarded, inviter, { name: "web1" })).status,
    (await ask(guarded, "t0ken", { name: "pos-*", uses: 3, labels: ["role=pos"] })).status,
  ]).toEqual([409, 200]);
  for (const [body, message] of [
    [{ name: "a", use: 1 }, "uses"],
    [{ name: "server" }, "reserved"],
    [{ name: "a", labels: { "b c": "d" } }, "label"],
    [{}, "needs `name`"],
    [{ name: "a*", uses: 0 }, "whole number"],
  ])
    expect(await ask(guarded, inviter, body)).toMatchObject({
      status: 400,
      exception: { message: expect.stringContaining(message) },
    });
  expect((await guarded.call("/client/web1/time", { headers: { authorization: `Bearer ${inviter}` } })).status).toBe(
    403,
  );
});

test("a unit can be written before its token's file is there, and the client waits for the file", async () => {
  const unit = await restpipe(["service", "install", "client", "--print", "--join", "@/boot/restpipe-test.token"]);
  expect(unit).toMatchObject({ code: 0, stderr: expect.stringContaining("The service will wait for one") });
  const [server, boot] = [await startServer(), join(tempDir(), "boot")];
  const client = await joinWith(server, `@${boot}/token`, [], { connect: false });
  await client.logged("Waiting for a token in");
  expect((await restpipe(["doctor", "client", "--dir", client.dir])).stdout).toContain("the client waits for one");
  const token = await server.invite("pos-*");
  mkdirSync(boot);
  writeFileSync(join(boot, "token"), token.slice(0, 40));
  await client.logged("cut short");
  writeFileSync(join(boot, "token"), `${token}\r\n`);
  await client.healthy();
  expect([
    (await client.json("/_/status")).degraded,
    readdirSync(client.dir).filter((name) => name.includes("pending")),
  ]).toEqual([[], []]);
});

test("a name that is invited again warns, two live hosts under it are flagged, and --replace ends the old one", async () => {
  const server = await startServer(["--heartbeat", "1"]);
  const old = await joinWith(server, await server.invite("edge2", "--label", "role=edge"));
  await old.kill();
  const again = await ca(server, "invite", "edge2", "--server", server.address);
  expect(again.stderr).toContain("--replace");
  const fresh = await joinWith(server, again.stdout.trim());
  await old.start();
  await server.logged("Two live hosts have the name edge2");
  expect([
    await server.metric("duplicate_names"),
    (await restpipe(["clients", "--dir", server.dir])).stdout.match(/connected, duplicate/g).length,
  ]).toEqual([1, 2]);
  const { page } = await openPage(`${server.url}/_/`);
  await page.getByText("Two live hosts have the name edge2").waitFor();
  await fresh.kill();
  await eventually(async () => (await server.metric("duplicate_names")) === 0 && !(await rowsOf(server))[0].duplicate);

  const replacing = await ca(server, "invite", "edge2", "--replace", "--server", server.address);
  expect([replacing.stderr, (await server.call("/client/edge2/time")).status]).toEqual(["", 200]);
  const key = newKey();
  expect([
    await askToJoin(server, replacing.stdout.trim(), key),
    await askToJoin(server, replacing.stdout.trim(), key),
  ]).toMatchObject([{ name: "edge2" }, { name: "edge2" }]);
  await old.logged("has been revoked");
  expect((await askToJoin(server, replacing.stdout.trim())).refusal).toBe("the token has already been used");
  expect(await rowsOf(server)).toMatchObject([{ state: "absent", labels: { role: "edge" } }]);
});

test("two hosts with one name on two servers are flagged, and one that has only moved over is not", async () => {
  const servers = await startServers(2, (await startNats()).flags);
  const mover = await startClient(servers[0], "mover");
  mover.process.signal("SIGSTOP");
  const copy = join(tempDir(), "mover");
  cpSync(mover.dir, copy, { recursive: true });
  await startClient(servers[1], "", [], { dir: copy });
  for (const server of servers) await startClient(server, "", [], { dir: await servers[0].issue("twin") });
  await eventually(async () => (await rowsOf(servers[1], "twin")).every(({ duplicate }) => duplicate));
  await eventually(async () => (await rowsOf(servers[1], "mover")).length === 1);
  expect(
    servers
      .map(({ process }) => process.stderr)
      .join()
      .match(/(?<=Two live hosts have the name )\w+/g),
  ).toEqual(["twin"]);
});

test("an invite that is revoked unused takes its labels back, and one from a scoped token ends with that token", async () => {
  const server = await startServer();
  const first = await server.invite("lab1", "--label", "role=web");
  const mistake = await ca(server, "invite", "lab1", "--server", server.address, "--label", "role=admin,x=1");
  expect(mistake.stderr).toContain("role=web to admin");
  await server.ca("revoke", "--invite", (await listOf(server, "invites")).find(({ labels }) => labels.x).id);
  await joinWith(server, first);
  expect((await rowsOf(server, "lab1"))[0].labels).toEqual({ role: "web" });

  const token = (...words) => mustRestpipe(["token", ...words, "--dir", server.dir]);
  const authorization = `Bearer ${(await token("create", "prov", "--can", "invite")).trim()}`;
  const invite = (role) =>
    server.call("/_/invites", post({ name: "web7", server: server.address, labels: { role } }, { authorization }));
  const made = await eventually(async () => (await invite("web")).json.token);
  expect((await invite("db")).status).toBe(409);
  expect(await token("revoke", "prov")).toContain("and the 1 invite(s) that it made");
  expect((await askToJoin(server, made)).refusal).toContain("with the scoped token that made it");
  expect((await listOf(server, "invites")).find(({ name }) => name === "web7")).toMatchObject({
    state: "revoked",
    by: "prov",
  });
});

test("a host that cannot reach the server of its token takes the next token in its file, and doctor says what it waits for", async () => {
  const server = await startServer();
  const file = join(tempDir({ token: await server.invite("pos-*", "--server", `127.0.0.1:${freePort()}`) }), "token");
  await server.issue("pos-1", "--label", "till=2");
  const host = await joinWith(server, `@${file}`, ["--name", "pos-1"], { connect: false });
  await host.logged("Cannot join");
  writeFileSync(file, await server.invite("pos-*", "--approve"));
  await host.logged("waits for");
  expect(await restpipe(["doctor", "--dir", host.dir])).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("ca approve pos-1"),
  });
  expect((await rowsOf(server, "till=2")).map(({ state }) => state)).toEqual(["absent"]);
  const [, key] = /would revoke it.*--key (\w+)/s.exec((await ca(server, "approve", "pos-1")).stderr);
  await server.ca("approve", "pos-1", "--key", key);
  await host.healthy();
  expect((await host.json("/_/status")).degraded).toEqual([]);
});
