import { Database } from "bun:sqlite";
import { expect, test } from "bun:test";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { outsideCa } from "../harness/certificates.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { startTrusting, versioned } from "../harness/deploy.ts";
import { joinWith } from "../harness/joining.ts";
import { HANDLER, later, post, startClient, startServer } from "../harness/nodes.ts";
import {
  BINARY,
  eventually,
  mustExec,
  mustRestpipe,
  restpipe,
  startRestpipe,
  tempDir,
  tool,
} from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";
import { openState } from "../harness/state.ts";

const tokenOf = async (server, name, ...scope) =>
  (await mustRestpipe(["token", "create", name, ...scope, "--dir", server.dir])).trim();

/** The commands of someone on another machine, who has only an address and a token. */
function remote(server, token, more = {}) {
  const env = { RP_HTTP: `127.0.0.1:${server.http}`, ...(token && { RP_HTTP_TOKEN: token }), ...more };
  const attempt = (...words) => restpipe(words, { env });
  const run = (...words) => mustRestpipe(words, { env });
  return { attempt, run, json: async (...words) => JSON.parse(await run(...words, "--json")) };
}

async function addNames(dir, count) {
  const { names, ledger } = await openState(dir);
  names.merge(Array.from({ length: count }, (_, n) => ({ name: `n${n}`, role: "client", generation: 0, granted: 0 })));
  ledger.close();
}

const bearer = (token) => ({ "x-restpipe-token": token });
const MANY_LABELS = Array.from({ length: 32 }, (_, n) => `k${n}=v`);

test("an operator with an admin token runs the fleet from another machine, and the trail names the token", async () => {
  const server = await startServer(["--http-token", "own"]);
  const { run, json } = remote(server, await tokenOf(server, "laptop", "--can", "admin"));

  const invite = await json("ca", "invite", "pos-*", "--approve", "--label", "role=pos", "--server", server.address);
  const till = await joinWith(server, invite.token, ["--name", "pos-1"], { connect: false });
  await eventually(async () => (await json("ca", "list")).some(({ state }) => state === "pending"));
  await run("ca", "approve", "pos-1");
  await till.healthy();
  const dir = join(tempDir(), "web1");
  await run("ca", "issue", "web1", "--out", dir, "--label", "role=web");
  await startClient(server, "web1", [], { dir });
  expect((await json("label", "role=pos|web", "zone=eu")).clients).toEqual([
    { name: "pos-1", labels: { role: "pos", zone: "eu" } },
    { name: "web1", labels: { role: "web", zone: "eu" } },
  ]);
  expect((await json("ca", "move", "--server", server.address)).moved).toEqual(["pos-1", "web1"]);
  await run("token", "create", "ci", "--can", "deploy");
  await run("token", "revoke", "ci");
  await run("ca", "invite", "web1", "--replace", "--server", server.address);
  await run("ca", "revoke", "--invite", invite.id, "--admitted");
  await run("ca", "forget", "pos-1");
  await run("ca", "revoke", "web1");

  expect((await json("token", "list")).map(({ name, state }) => `${name} ${state}`)).toEqual([
    "ci revoked",
    "laptop valid",
  ]);
  expect((await json("ca", "invites")).map(({ state, by }) => `${state} ${by}`)).toEqual([
    "revoked laptop",
    "revoked laptop",
  ]);
  await eventually(async () =>
    Bun.deepEquals(
      (await json("clients")).clients.map(({ state }) => state),
      ["revoked"],
    ),
  );
  const { entries } = await json("audit", "--by", "laptop");
  expect(new Set(entries.map(({ by, action }) => `${by} ${action}`))).toEqual(
    new Set(
      [
        "invite",
        "approve",
        "issue",
        "label",
        "move",
        "token-create",
        "token-revoke",
        "invite-revoke",
        "revoke",
        "forget",
      ].map((action) => `token:laptop ${action}`),
    ),
  );
});

const PRIVILEGED = {
  reading: ["GET names", "GET ca", "GET labels"],
  others: [
    "GET invites",
    "GET tokens",
    "POST tokens",
    "POST tokens/t/revoke",
    "POST labels",
    "POST addresses",
    "POST backups",
    "POST invites/0123456789ab/revoke",
    ...["certificate", "approve", "revoke", "forget"].map((step) => `POST names/nobody/${step}`),
  ],
};

async function deniedOf(server, headers) {
  const lines = Object.values(PRIVILEGED).flat();
  const statuses = [];
  for (const [method, path] of lines.map((line) => line.split(" ")))
    statuses.push((await server.call(`/_/${path}`, { method, headers })).status);
  return lines.filter((_, at) => statuses[at] === 403);
}

test("the front's own token, a front with none and the released rights gain nothing", async () => {
  const all = Object.values(PRIVILEGED).flat();
  const [open, guarded] = await Promise.all([startServer(), startServer(["--http-token", "own"])]);
  const released = await tokenOf(guarded, "old", "--to", "*", "--can", "deploy,invite,audit,metrics");
  expect(await deniedOf(open, { "x-restpipe-user": "user:root" })).toEqual(all);
  for (const token of ["own", released]) {
    expect(await deniedOf(guarded, bearer(token))).toEqual(all);
    const replacing = post({ name: "web1", server: guarded.address, replace: true }, bearer(token));
    expect((await guarded.call("/_/invites", replacing)).status).toBe(400);
  }
  expect(await deniedOf(guarded, bearer(await tokenOf(guarded, "viewer", "--can", "read")))).toEqual(PRIVILEGED.others);
  expect(await deniedOf(guarded, bearer(await tokenOf(guarded, "boss", "--can", "admin")))).toEqual([]);
  expect(await remote(guarded, "own").attempt("token", "list")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("token create NAME --can admin"),
  });
});

test("a token that can read sees every client, job and deployment, and neither it nor an admin calls anything", async () => {
  const { server, ops } = await startTrusting(["web1"]);
  await ops.deploy("shop", versioned("private"), "--to", "*");
  const { job } = await server.json("/client/web*/version", later({}));
  const [{ id: event }] = (await server.json("/_/events")).events;
  await server.settled(event);
  for (const right of ["read", "admin"]) {
    const token = await tokenOf(server, right, "--can", right);
    const { json } = remote(server, token);
    expect((await json("clients")).clients).toMatchObject([
      { name: "web1", certificateExpires: expect.stringMatching(/^2/) },
    ]);
    expect((await json("describe", "web1")).offers.map(({ noun }) => noun)).toContain("version");
    expect((await json("jobs")).jobs).toMatchObject([{ id: job.id }]);
    expect(JSON.stringify([await json("jobs", job.id), await json("events")])).not.toContain("private");
    expect(await json("deployments", "shop")).toMatchObject({ state: "done" });
    const statusOf = async (method, path) => (await server.call(path, { method, headers: bearer(token) })).status;
    expect([
      await statusOf("GET", "/client/web1/version"),
      await statusOf("GET", "/client/web*/version"),
      await statusOf("GET", `/_/events/${event}/reply`),
      await statusOf("POST", `/_/jobs/${job.id}/retry`),
      await statusOf("DELETE", `/_/jobs/${job.id}`),
      await statusOf("DELETE", "/_/deployments/shop"),
    ]).toEqual([403, 403, 404, 404, 404, right === "read" ? 403 : 200]);
  }
});

test("grants are never crossed", async () => {
  const server = await startServer();
  const handler = join(tempDir({ "h.ts": "export const get_a = () => 1, post_restart = () => 2;" }), "h.ts");
  for (const name of ["web1", "web2"]) await startClient(server, name, ["--handler", handler]);
  const token = await tokenOf(server, "oncall", "--grant", "*:get_*", "--grant", "web1:post_restart,post_other");
  const call = (method, path, more) =>
    server.call(`/client/${path}`, { method, headers: { ...bearer(token), ...more } });
  const calls = [
    ["GET", "web1/a"],
    ["GET", "web2/a"],
    ["POST", "web1/restart"],
    ["POST", "web2/restart"],
  ];
  expect(await Promise.all(calls.map(async (each) => (await call(...each)).status))).toEqual([200, 200, 200, 403]);
  expect((await call("POST", "web*/restart")).text).toMatch(/^\{"client":"web1"[^\n]*\n$/);
  expect((await call("POST", "web2/restart", { prefer: "respond-async" })).status).toBe(403);
  expect(await mustRestpipe(["token", "list", "--dir", server.dir])).toContain("*:get_* web1:post_restart,post_other");
  for (const [grant, words] of [
    ["web1", "is not SELECTOR:HANDLER"],
    ["web1:restart", "starts with its verb"],
    ["@os=linux:get_*", "reads a fact"],
  ])
    expect(await restpipe(["token", "create", "bad", "--grant", grant, "--dir", server.dir])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(words),
    });
});

test("a token's OpenAPI document has the routes that it may use", async () => {
  const server = await startServer();
  const ownPaths = async (headers) => {
    const { paths } = await server.json("/_/openapi.json", { headers });
    return Object.entries(paths).flatMap(([path, verbs]) =>
      Object.keys(verbs).map((verb) => `${verb.toUpperCase()} ${path}`),
    );
  };
  const expected = (lines) =>
    lines.map((line) =>
      line
        .replace(" ", " /_/")
        .replace(/nobody|\bt\b/, "{name}")
        .replace("0123456789ab", "{id}"),
    );
  expect(await ownPaths({})).toEqual([]);
  expect(await ownPaths(bearer(await tokenOf(server, "viewer", "--can", "read")))).toEqual(
    expected(PRIVILEGED.reading),
  );
  expect((await ownPaths(bearer(await tokenOf(server, "boss", "--can", "admin")))).sort()).toEqual(
    expected([...Object.values(PRIVILEGED).flat(), "POST invites"]).sort(),
  );
});

test("a backup comes over HTTPS or loopback, is whole and private, and is refused in the clear", async () => {
  const { key, crt } = await (await outsideCa()).issue("hub", { purpose: "server", san: "IP:127.0.0.1" });
  const server = await startServer();
  await server.issue("web1");
  const token = await tokenOf(server, "laptop", "--can", "admin");
  const file = join(tempDir(), "hub.tar.gz");
  const forwarded = (proto) => ({
    method: "POST",
    headers: { ...bearer(token), "x-forwarded-for": "192.0.2.7", "x-forwarded-proto": proto },
  });
  expect((await server.call("/_/backups", forwarded("http"))).exception.message).toContain("plain HTTP");
  expect((await server.call("/_/backups", forwarded("https"))).status).toBe(200);
  expect(await restpipe(["backup", file, "--http", "192.0.2.7:1", "--http-token", token])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("not fetched over plain HTTP"),
  });
  expect(existsSync(file)).toBe(false);

  await server.kill("SIGTERM");
  await server.start(["--http-crt", crt, "--http-key", key]);
  await remote(server, token, { RP_HTTP_CRT: crt }).run("backup", file);
  expect([statSync(file).mode & 0o777, readdirSync(server.dir).filter((name) => name.startsWith("."))]).toEqual([
    0o600,
    [],
  ]);
  const dir = join(tempDir(), "restored");
  await mustRestpipe(["restore", file, "--dir", dir]);
  expect(await mustRestpipe(["ca", "list", "--dir", dir])).toMatch(/^web1 +client +valid/m);
  expect(await mustRestpipe(["audit", "--dir", server.dir])).toMatch(/token:laptop +backup/);
});

test("a command on the hub needs no token, whatever RP_HTTP says, and whether the server runs, is stuck or is down", async () => {
  const server = await startServer(["--http-token", "own"]);
  for (const name of ["a", "b", "c", "d"]) await server.issue(name);
  const env = { RP_HTTP: `0.0.0.0:${server.http}`, RP_HTTP_TOKEN: "own" };
  const revoke = (name, ...more) => mustRestpipe(["ca", "revoke", name, ...more], { env });
  await revoke("a", "--dir", server.dir);
  await mustRestpipe(["ca", "revoke", "b"], { env: { ...env, RP_DIR: server.dir } });
  server.process.signal("SIGSTOP");
  await revoke("c", "--dir", server.dir);
  await server.kill();
  await revoke("d", "--dir", server.dir);
  expect((await mustRestpipe(["ca", "list", "--dir", server.dir])).match(/revoked/g)).toHaveLength(4);
  await server.start();
  expect((await mustRestpipe(["audit", "--dir", server.dir])).match(/user:\S+ +revoke/g)).toHaveLength(4);
});

test("while its server runs, a command does not open the ledger", async () => {
  const server = await startServer();
  await server.issue("web1");
  const trace = join(tempDir(), "trace");
  for (const words of [
    ["label", "web1", "a=b"],
    ["ca", "list"],
    ["token", "create", "t"],
    ["ca", "revoke", "web1"],
  ])
    await mustExec(
      [tool("strace"), "-f", "-A", "-o", trace, "-e", "trace=open,openat", BINARY, ...words, "--dir", server.dir],
      { bare: true },
    );
  expect(readFileSync(trace, "utf8")).toContain("restpipe.server.node.json");
  expect(readFileSync(trace, "utf8")).not.toContain("ledger.db");
});

/** Resolves once a large change of labels is being written. */
function halfWritten(dir) {
  return eventually(() => {
    using ledger = new Database(join(dir, "ledger.db"), { readonly: true });
    return ledger.query("SELECT 1 FROM registers WHERE kind = 'label' AND name LIKE 'k0 %'").get();
  });
}

test("beside a large change of labels, a revocation and a small change are in force before that is", async () => {
  const server = await startServer();
  await startClient(server, "web1", HANDLER);
  await addNames(server.dir, 6000);
  const labelling = startRestpipe(["label", "n*", ...MANY_LABELS.slice(0, 31), "--dir", server.dir]);
  await halfWritten(server.dir);
  const matches = async (selector) => (await server.json(`/_/matches/client/${selector}/x`)).clients.length;
  await server.ca("revoke", "web1");
  await server.ca("forget", "n999");
  await mustRestpipe(["label", "n0", "role=web", "--dir", server.dir]);
  await eventually(async () => !(await server.connected()).length);
  expect([await matches("role=web"), await matches("k0=v"), labelling.running]).toEqual([1, 0, true]);
  expect([await labelling.exited, await matches("k0=v,k30=v"), await matches("role=web,k0=v")]).toEqual([0, 5999, 1]);
  await server.issue("n999");
  expect(await matches("n999,k0=v")).toBe(0);
});

test("a large change of labels that a crash cuts short is whole when the server is back", async () => {
  const server = await startServer();
  await addNames(server.dir, 2000);
  const labelling = restpipe(["label", "n*", ...MANY_LABELS, "--dir", server.dir]);
  await halfWritten(server.dir);
  await server.kill();
  expect(await labelling).toMatchObject({ code: 1, stderr: expect.stringContaining("may have been made") });
  await server.start();
  expect((await server.json("/_/matches/client/k0=v,k31=v/x")).clients).toHaveLength(2000);
  const { entries } = JSON.parse(await mustRestpipe(["audit", "--since", "1h", "--json", "--dir", server.dir]));
  expect(entries.filter(({ action }) => action === "label")).toHaveLength(2000);
});

test("a 1.1.0 command works beside today's server, and today's beside a 1.1.0 server", async () => {
  const { binary } = await buildRelease(RELEASE_1_1);
  for (const old of ["command", "server"]) {
    const server = await startServer([], old === "server" ? { binary } : {});
    const run = (...words) => mustRestpipe([...words, "--dir", server.dir], old === "command" ? { binary } : {});
    await joinWith(server, (await run("ca", "invite", "web1", "--server", server.address)).trim());
    await run("label", "web1", "role=web");
    const token = (await run("token", "create", "t", "--to", "role=web")).trim();
    const call = async () => (await server.call("/client/web1/time", { headers: bearer(token) })).status;
    expect([await call(), await run("ca", "move", "--server", server.address)]).toEqual([
      200,
      expect.stringContaining("have reached it"),
    ]);
    expect(await mustRestpipe(["ca", "list", "--dir", server.dir])).toMatch(/^web1 +client +valid/m);
    await run("token", "revoke", "t");
    await run("ca", "revoke", "web1");
    expect(await call()).toBe(401);
    await eventually(async () => !(await server.connected()).length);
    if (old === "server") expect((await remote(server).attempt("token", "list")).stderr).toContain("1.2.0 or later");
  }
}, 300_000);

test("any server of a cluster takes a command, and passes on what needs the CA's key", async () => {
  const nats = await startNats();
  const [first, second] = await startServers(2, nats.flags);
  const { run, json } = remote(second, await tokenOf(first, "laptop", "--can", "admin"));
  const invite = await json("ca", "invite", "web1", "--approve", "--server", first.address);
  const host = await joinWith(first, invite.token, [], { connect: false });
  await eventually(async () => (await first.metric("pending_hosts")) === 1);
  await run("ca", "approve", "web1");
  await host.healthy();
  await run("ca", "issue", "web2", "--out", join(tempDir(), "web2"));
  await run("ca", "revoke", "--invite", invite.id, "--admitted");
  await eventually(async () => !(await first.connected()).length);
  expect((await json("audit", "--by", "laptop")).entries.map(({ action }) => action)).toEqual([
    "invite",
    "approve",
    "issue",
    "invite-revoke",
    "revoke",
  ]);
});

test("help lists the commands by task", async () => {
  const help = await mustRestpipe(["--help"]);
  expect(help).toMatch(/^USAGE restpipe COMMAND \[FLAGS\]$/m);
  expect(help).toMatch(/^DEPLOY\n\n {2}keygen +\w.*\n {2}deploy /m);
  expect(await mustRestpipe(["token", "--help"])).toMatch(/\n {2}create +Print/);
});
