import { expect, test } from "bun:test";
import { appendFileSync, copyFileSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fingerprintOfFleet } from "../../src/deploy/statement.ts";
import { readIssuer } from "../../src/identity/ca/files.ts";
import { defaultPaths } from "../../src/identity/identity.ts";
import { outsideCa } from "../harness/certificates.ts";
import { makeKey, operator, project, startTrusting } from "../harness/deploy.ts";
import { later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";
import { forge, issuerIn, rotator } from "../harness/rotation.ts";
import { secret, setter, showing } from "../harness/settings.ts";

const keyIn = (dir, role = "client") => readFileSync(join(dir, `restpipe.${role}.key.pem`), "utf8");
const caOf = (server) => readIssuer(defaultPaths("server", server.dir));

test("a fleet changes its CA twice under calls, and keeps its apps, secrets, labels and what was signed before", async () => {
  const { server, key, clients, add, ops } = await startTrusting(["w1", "w2"]);
  const [ca, settings] = [rotator(server, key), setter(server, ops)];
  await ops.deploy("shop", showing(1), "--to", "*");
  await ops.deploy("shop", showing(2));
  await settings.sealable("w1", "w2");
  await settings.set("shop", ...secret("PAY", "sk_live_1234"));
  await ops.command("label", "w1", "shop=s1");
  const { fleet } = await ca.status();
  const before = {
    pid: await settings.pid("w1"),
    issuer: issuerIn(clients[0].dir),
    keys: [keyIn(clients[0].dir), keyIn(server.dir, "server")],
  };
  const statuses = new Set();
  let calling = true;
  const calls = (async () => {
    while (calling) statuses.add((await server.call("/client/w1/version")).status);
  })();

  expect(await ca.begin()).toContain("3 have moved: server, w1, w2");
  expect(issuerIn(clients[0].dir)).not.toBe(before.issuer);
  await add("w3");
  await ca.reaches({ w3: "done" });
  await settings.sealable("w3");
  await settings.set("shop", "--reseal", "--yes");
  await ops.reaches("shop", { w3: "current" });
  expect(await ca.run("--finish")).toContain("4 trust only the new CA");
  calling = false;
  await calls;
  expect([[...statuses], await settings.pid("w1")]).toEqual([[200], before.pid]);
  for (const now of [keyIn(clients[0].dir), keyIn(server.dir, "server")]) expect(before.keys).not.toContain(now);
  const stored = readdirSync(clients[0].dir).filter((name) => /\.(pem|json|copy)$/.test(name));
  for (const name of stored)
    expect(readFileSync(join(clients[0].dir, name), "utf8")).not.toContain(before.keys[0].split("\n")[1]);

  expect(await ca.begin()).toContain("4 have moved");
  await ca.run("--finish");
  await add("w4");
  await settings.sealable("w4");
  await settings.set("shop", "--reseal", "--yes");
  await ops.reaches("shop", { w4: "current" });
  expect([await ops.version("w4"), await settings.env("w4", "PAY"), await settings.env("w1", "PAY")]).toEqual([
    2,
    "sk_live_1234",
    "sk_live_1234",
  ]);
  expect((await ops.command("deploy", "shop", "--rollback", "--settle", "0", "--fleet", fleet)).code).toBe(0);
  expect([await ops.version("w1"), (await server.json("/_/clients/w1")).labels]).toEqual([1, { shop: "s1" }]);
  expect((await ops.command("audit")).stdout).toMatch(
    /rotate .*begun, signed by rpk1_[\s\S]*rotate .*finished, with latecomers until/,
  );
});

test("a thief of the old CA's key moves no name, and after the finish opens nothing and fools no host", async () => {
  const { server, key, clients, add } = await startTrusting(["w1", "off"]);
  const [ca, stolen] = [rotator(server, key), caOf(server)];
  await clients[1].kill();
  await ca.begin();
  const thief = await add("off", [], { dir: await forge(stolen, "off") });
  await ca.reaches({ off: "failed" });
  expect((await ca.attempt("--finish")).stdout).toContain("The ledger does not know this key of off");
  await ca.run("--finish", "--yes");
  await thief.logged("The ledger does not know this key of off");
  appendFileSync(join(thief.dir, "ca.crt.pem"), readFileSync(join(server.dir, "ca.crt.pem")));
  await thief.logged("was not issued by a CA that the server trusts");
  expect(await server.connected()).toEqual(["w1"]);

  await server.kill();
  const impostor = await startServer([], { dir: await forge(stolen, "server", "server"), port: server.port });
  await clients[0].logged("the server's certificate was not issued by a CA that the client trusts");
  expect(await impostor.connected()).not.toContain("w1");
});

test("a host takes a new CA only on a key that it trusts, unless it trusts none, and one that is too old is named", async () => {
  const { server, key, add } = await startTrusting(["w1"]);
  const [ca, other] = [rotator(server, key), await makeKey()];
  const picky = await startClient(server, "picky", other.trust);
  await startClient(server, "open");
  await add("old", [], { binary: (await buildRelease(RELEASE_1_1)).binary });
  const invite = await server.invite("till-*");
  const before = issuerIn(picky.dir);
  const { code, stdout } = await ca.attempt("--sign", key.file);
  expect([code, issuerIn(picky.dir)]).toEqual([1, before]);
  for (const line of [
    "have moved: open, server, w1",
    "1 are too old to move",
    `picky\n    It does not trust the key ${key.publicKey}`,
    "(till-*)",
  ])
    expect(stdout).toContain(line);
  expect((await ca.attempt("--finish")).stderr).toContain("old, picky would be left behind");

  expect((await ca.attempt("--sign", other.file)).stderr).toContain("add --yes");
  await ca.run("--sign", other.file, "--yes");
  await ca.reaches({ picky: "done", old: "too-old" });
  await ca.run("--finish", "--yes");
  await eventually(async () => String(await server.connected()) === "open,picky,w1");
  const joining = await restpipe(["client", "--dir", tempDir(), "--join", invite, "--http", "off"]);
  expect([joining.code, await server.ca("invites")]).toEqual([1, expect.stringMatching(/till-\* +revoked/)]);
  const fromElsewhere = ["deploy", "shop", project(showing(1)), "--to", "picky", "--settle", "0", "--sign", other.file];
  await mustRestpipe([...fromElsewhere, "--dir", server.dir]);
});

test("a host that was off throughout comes back with its queued events, unless it is revoked, forgotten or too late", async () => {
  const { server, key, clients, ops } = await startTrusting(["revoked", "forgotten", "late"]);
  const ca = rotator(server, key);
  const joined = await startClient(server, "", ["--join", await server.invite("joined"), ...key.trust], {
    dir: tempDir(),
    via: null,
  });
  await ops.deploy("shop", showing(1), "--to", "*");
  await Promise.all([...clients, joined].map((each) => each.kill()));
  const { id } = await server.json("/client/joined/version", later({ method: "GET" }));
  expect(await ca.begin()).toContain("4 are absent: forgotten, joined, late, revoked");
  await server.ca("revoke", "revoked");
  expect(await ca.run("--finish", "--yes")).toContain("Hosts that have not moved may do so until");
  await server.ca("forget", "forgotten");
  expect((await ca.attempt("--sign", key.file)).stderr).toContain("joined, late can still come back");

  await joined.start();
  await ca.reaches({ joined: "done" });
  expect([(await server.settled(id)).state, await ops.version("joined")]).toEqual(["done", 1]);
  for (const client of clients.slice(0, 2)) await (await client.start()).logged("The ledger does not know this key");
  await ca.run("--finish", "--latecomers", "0");
  await (await clients[2].start()).logged("The time for latecomers is over");
  expect(await server.connected()).toEqual(["joined"]);
});

test("--abort returns everyone, also a host that is away, and a key that the ledger lacks needs --accept", async () => {
  const { server, key, clients, add } = await startTrusting(["w1", "w2"]);
  const ca = rotator(server, key);
  const files = (dir) =>
    ["restpipe.client.key.pem", "restpipe.client.crt.pem", "ca.crt.pem"].map((name) =>
      readFileSync(join(dir, name), "utf8"),
    );
  const before = clients.map(({ dir }) => files(dir));
  await ca.begin();
  await clients[1].kill();
  expect(await ca.run("--abort")).toMatch(/2 are on the old CA: server, w1\n1 are absent: w2/);
  await clients[1].start();
  await ca.reaches({ w2: "done" });
  expect(clients.map(({ dir }) => files(dir))).toEqual(before);
  expect(readdirSync(server.dir).filter((name) => name.startsWith("ca.next"))).toEqual([]);

  await ca.begin();
  await add("w3", [], { dir: await forge(caOf(server), "w3") });
  await ca.reaches({ w1: "done", w3: "failed" });
  await ca.run("--accept", "w3");
  await ca.reaches({ w3: "done" });
});

test("with an outside CA it refuses, and points to the recipe", async () => {
  const server = await startServer([], { dir: await (await outsideCa()).dirFor("server", "hub") });
  const { code, stderr } = await rotator(server).attempt("--sign", (await makeKey()).file);
  expect([code, stderr]).toEqual([1, expect.stringContaining('"Change an outside CA" in docs/new-ca.md')]);
});

test("after the recipe for an outside CA, settings can be changed and a deployment signed anew, also from another machine", async () => {
  const [first, second, key] = [await outsideCa("First"), await outsideCa("Second"), await makeKey()];
  const server = await startServer([], { dir: await first.dirFor("server", "hub") });
  const client = await startClient(server, "w1", key.trust, { dir: await first.dirFor("client", "w1") });
  const ops = operator(server, key);
  const settings = setter(server, ops);
  await ops.deploy("shop", showing(1), "--to", "*");
  await settings.set("shop", "TAX=6");
  await ops.deploy("shop", showing(2));
  await settings.set("shop", "TAX=7");
  const trust = async (...authorities) => {
    const bundle = authorities.map(({ crt }) => readFileSync(crt, "utf8")).join("");
    for (const { dir } of [client, server]) writeFileSync(join(dir, "ca.crt.pem"), bundle);
    await eventually(async () => (await server.json("/_/scripts")).fleet.length === authorities.length);
    return ["--fleet", fingerprintOfFleet((await server.json("/_/scripts")).fleet)];
  };
  expect((await ops.command("deploy", "shop", ...(await trust(first, second)))).code).toBe(0);
  await settings.set("shop", "--reseal");
  for (const [role, name, node] of [
    ["client", "w1", client],
    ["server", "hub", server],
  ]) {
    await node.kill("SIGTERM");
    const fresh = await second.dirFor(role, name);
    for (const part of ["key", "crt"])
      copyFileSync(...[fresh, node.dir].map((dir) => join(dir, `restpipe.${role}.${part}.pem`)));
    await node.start();
  }
  const fleet = await trust(second);
  await client.healthy();
  await settings.set("shop", "TAX=8", ...fleet);
  const elsewhere = { env: { RP_SIGN: key.file, XDG_STATE_HOME: tempDir() } };
  await mustRestpipe(["set", "shop", "TAX=9", "--settle", "0", "--dir", server.dir], elsewhere);
  await mustRestpipe(["deploy", "shop", "--dir", server.dir], elsewhere);
  await eventually(async () => (await settings.env("w1", "TAX")) === "9");
});
