import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import * as fc from "fast-check";
import { outsideCa } from "../harness/certificates.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { everythingIn } from "../harness/disk.ts";
import { labelled } from "../harness/fleet.ts";
import { curl, rawRequest } from "../harness/http.ts";
import { HANDLER, later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, exec, fixture, linesOf, mustExec, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";
import { serveTcp } from "../harness/tcp.ts";

const MASTER = "the-fronts-own";
const bearing = (token, init = {}) => ({ ...init, headers: { ...init.headers, authorization: `Bearer ${token}` } });
const token = async (server, ...words) => (await mustRestpipe(["token", ...words, "--dir", server.dir])).trim();

/** Every method notes its run, with the node and the token, and the names of those outside the scope start with "secret". */
function handlerFor(name, notes) {
  const methods = ["get_open", "post_open", "get_open_secret", "get_secret", "post_secret", "delete_open"];
  const source = `import { appendFileSync } from "node:fs";
    export default Object.fromEntries(${JSON.stringify(methods)}.map((method) => [method, (ctx) => {
      appendFileSync("${notes}", "${name} " + method + " " + ctx.peer.tokenName + "\\n");
      return "ran";
    }]));`;
  return ["--handler", join(tempDir({ "handler.ts": source }), "handler.ts")];
}

test("no request lets a token reach or list anything outside its scope, on any server of a cluster", async () => {
  const notes = join(tempDir(), "notes");
  let connections = 0;
  const tcp = await serveTcp((socket) => socket.end(String(++connections)));
  const flags = [...(await startNats()).flags, "--wait", "0.05"];
  const servers = await startServers(2, flags);
  const { binary } = await buildRelease();
  const mounts = [
    "--forward",
    `shell=tcp://127.0.0.1:${tcp}`,
    "--files",
    `vault=${tempDir({ "key.txt": "hidden-file" })}`,
  ];
  const homes = { web1: 0, web2: 1, webold: 0, "hidden-a": 0, "hidden-b": 1 };
  for (const [name, home] of Object.entries(homes)) {
    const old = name === "webold";
    await startClient(servers[home], name, [...handlerFor(name, notes), ...(old ? [] : mounts)], {
      dir: await servers[0].issue(name),
      ...(old && { binary }),
    });
  }
  await servers[0].issue("hidden-off");
  await labelled(servers[0], "hidden-*", "zone=hidden-zone");
  await labelled(servers[0], "web*", "role=web");
  await eventually(async () => (await servers[1].json("/_/clients?clients=role=web")).matched === 3);
  const scoped = await token(
    servers[0],
    "create",
    "ci",
    "--to",
    "role=web",
    "--handlers",
    "get_open",
    "--handlers",
    "post_open",
  );
  const rival = await token(servers[1], "create", "rival");
  const foreign = [];
  for (const server of servers) {
    await server.call("/client/hidden-a/missing");
    for (const init of [later({}, { "idempotency-key": "k" }), bearing(rival, later({}, { "idempotency-key": "k" }))])
      foreign.push((await server.json("/client/hidden-off/secret", init)).id);
    const { job, events } = await server.json("/client/hidden-o*/secret", bearing(rival, later({})));
    foreign.push(job.id, events[0].id);
  }

  const one = fc.constantFrom;
  const target = one(
    ...Object.keys(homes),
    "HIDDEN-A",
    "hidden%2Da",
    "hidden-off",
    "127.0.0.1",
    "localhost",
    "[::ffff:127.0.0.1]",
    "server",
    "*",
    "h*",
    "*-*",
    "zone=*",
    "role!=web",
    "role=web",
    "any:*",
    "any:zone=*",
    "any:web*",
    "web1,*",
    "web1/../hidden-a",
  );
  const noun = one(
    "open",
    "open/secret",
    "open_secret",
    "open.secret",
    "open//secret",
    "open%2Fsecret",
    "open/",
    "secret",
    "open/../secret",
    "open/%2e%2e/secret",
    "open\\..\\secret",
    "shell",
    "vault/key.txt",
    "open//../vault/key.txt",
    "secre",
    "",
  );
  const path = fc.oneof(
    {
      weight: 4,
      arbitrary: fc
        .tuple(one("/client/", "/client/", "/_/connect/client/", "/_/../client/"), target, noun)
        .map(([start, to, rest]) => `${start}${to}/${rest}`),
    },
    fc
      .tuple(
        one(
          "/_/clients/",
          "/_/clients?clients=",
          "/_/clients?search=",
          "/_/openapi.json?clients=",
          "/_/targets?noun=open&path=&clients=",
          "/_/targets?noun=secret&clients=",
          "/_/events?target=",
        ),
        target,
      )
      .map((parts) => parts.join("")),
    fc
      .tuple(one("/_/events/", "/_/jobs/"), one("", ...foreign), one("", "/reply", "/resume"))
      .map((parts) => parts.join("")),
    one(
      ...(await servers[0].call("/_/nothing")).exception.message.match(/(?<=[:,] )\/_\/[\w.]*\w/g),
      "/_/confirm",
      "/_/backup",
      "/server/secret",
    ),
  );
  const header = one(
    "Prefer: respond-async",
    "Idempotency-Key: k",
    "X-Event-Batch: 1",
    "X-Restpipe-Peer: server",
    "X-Event-Order: name",
    "X-Restpipe-Token-Name: rival",
  );
  const statuses = new Set();
  await fc.assert(
    fc.asyncProperty(
      one(...servers),
      one("GET", "GET", "POST", "HEAD", "DELETE"),
      path,
      fc.uniqueArray(header, { maxLength: 2 }),
      async (server, method, typed, more) => {
        const { status, text } = await rawRequest(server.http, typed, {
          method,
          headers: ["Host: localhost", `X-Restpipe-Token: ${scoped}`, "Content-Length: 0", ...more],
        });
        statuses.add(status);
        // What the caller typed may come back to it, as the call of its own event or in a refusal.
        const said = text.replace(
          /"call":"[^"]*"|"target":"[^"]*[*:=][^"]*"|handler \w+|(matches|selector) .*|"__metrics_path__":"[^"]*"/g,
          "",
        );
        expect(
          said.match(new RegExp(`hidden|secret|vault|shell|rival|${foreign.join("|")}`, "i"))?.[0],
        ).toBeUndefined();
      },
    ),
    { numRuns: Number(process.env.RUNS ?? 4000), seed: Number(process.env.SEED ?? 1) },
  );
  for (const server of servers) {
    await eventually(async () =>
      (await server.json("/_/events?limit=10000", bearing(scoped))).events.every(
        ({ state, target }) => state !== "delivering" && (state !== "queued" || target.startsWith("any:")),
      ),
    );
    expect(new Set((await server.json("/_/events?target=hidden-off")).events.map(({ state }) => state))).toEqual(
      new Set(["queued"]),
    );
  }
  expect([[...new Set(linesOf(notes))].sort(), connections]).toEqual([
    ["web1", "web2", "webold"].flatMap((name) =>
      ["get_open", "post_open"].map((method) => `${name} ${method} ${name === "webold" ? undefined : "ci"}`),
    ),
    0,
  ]);
  expect(statuses.isSupersetOf(new Set([200, 202, 403, 404]))).toBe(true);
}, 240_000);

test("a missing, wrong, expired, revoked and out-of-scope token each get their own message, and none is stored or logged", async () => {
  const server = await startServer(["--http-token", MASTER, "--access-log"]);
  await startClient(server, "web1", ["--handler", fixture("described.ts")]);
  const [good, brief, gone] = [
    await token(server, "create", "Dash", "--handlers", "get_*"),
    await token(server, "create", "brief", "--ttl", "0.1"),
    await token(server, "create", "gone"),
  ];
  await token(server, "revoke", "gone");
  expect(await server.json("/client/web1/peer", bearing(good))).toMatchObject({
    name: "server",
    tokenName: "dash",
    authorization: null,
  });
  expect(
    await server.json("/client/web1/peer", { headers: { "x-restpipe-token": good, authorization: "Basic abc" } }),
  ).toMatchObject({ authorization: "Basic abc" });
  expect((await server.json("/client/web1/peer", bearing(MASTER))).tokenName).toBeUndefined();
  for (const lapsed of [gone, brief])
    await eventually(async () => (await server.call("/_/status", bearing(lapsed))).status === 401);
  const answers = await Promise.all(
    [{}, bearing(`${good}x`), bearing(brief), bearing(gone), bearing(good)].map((init) =>
      server.call("/client/web1/deploy", { ...init, method: "POST" }),
    ),
  );
  expect(answers.map(({ status, exception }) => `${status} ${exception.message}`)).toEqual(
    [
      /^401 .*needs its token/,
      /^401 .*does not know/,
      /^401 .*brief expired at/,
      /^401 .*gone has been revoked/,
      /^403 .*scope of the token dash/,
    ].map(expect.stringMatching),
  );
  await server.logged("sent .*token=dash");
  expect(JSON.parse(await token(server, "list", "--json")).map(({ name, state }) => `${name} ${state}`)).toEqual([
    "brief expired",
    "dash valid",
    "gone revoked",
  ]);
  for (const text of [server.process.stderr, everythingIn(server.dir).toString("latin1")])
    expect(text.includes(good.slice(4))).toBe(false);
  expect(
    await restpipe(["call", "-X", "POST", "/client/web1/tree", "--dir", server.dir, "--http-token", good]),
  ).toMatchObject({ code: 1, stderr: expect.stringContaining("scope") });
  for (const [words, fault] of [
    [["dash"], "already"],
    [["x", "--to", "role="], "has no value"],
    [["x", "--to", "web1,web2"], "repeat --to"],
    [["x", "--handlers", "deploy"], "starts with its verb"],
  ])
    expect((await restpipe(["token", "create", ...words, "--dir", server.dir])).stderr).toContain(fault);
});

test("revoking a token ends its stream and its queued events, and a new token of that name inherits nothing", async () => {
  const server = await startServer();
  await startClient(server, "web1", [
    "--handler",
    join(
      tempDir({
        "h.ts": "export async function* get_endless() { for (;;) yield await Bun.sleep(20).then(() => 'x'); }",
      }),
      "h.ts",
    ),
  ]);
  await server.issue("web2");
  const first = await token(server, "create", "ci");
  const defer = (text) => server.json("/client/web2/time", bearing(text, later({}, { "idempotency-key": "k" })));
  const { id } = await defer(first);
  expect((await defer(first)).id).toBe(id);
  const stream = (await server.fetch("/client/web1/endless", bearing(first))).text().then(
    () => "whole",
    () => "cut",
  );
  await token(server, "revoke", "ci");
  expect([await stream, await server.settled(id)]).toMatchObject(["cut", { state: "failed", status: 403 }]);
  const second = await token(server, "create", "ci");
  expect([(await server.call(`/_/events/${id}`, bearing(second))).status, (await defer(second)).id === id]).toEqual([
    404,
    false,
  ]);
});

test("the front speaks HTTPS, takes a new certificate without cutting a stream, and the commands can call it", async () => {
  const ca = await outsideCa();
  const issue = (name) => ca.issue(name, { purpose: "server", san: "DNS:hub.example.com,DNS:localhost" });
  const [old, next] = [await issue("old"), await issue("next")];
  const dir = tempDir({ crt: old.tls.cert, key: old.tls.key });
  const tls = ["--http-crt", join(dir, "crt"), "--http-key", join(dir, "key")];
  const server = await startServer([...tls, "--http-token", MASTER]);
  await startClient(server, "web1", HANDLER);
  await server.logged(`The front is on https://127.0.0.1:${server.http}`);
  const url = `https://localhost:${server.http}`;
  const get = (...args) => curl("--cacert", ca.crt, "-H", `Authorization: Bearer ${MASTER}`, ...args);
  expect(JSON.parse(await mustExec(get(`${url}/_/openapi.json`))).servers).toEqual([{ url }]);
  const waiting = exec(get(`${url}/client/web1/wait//gate`));
  await eventually(async () =>
    (await mustExec(get(`${url}/_/metrics`))).includes('calls_in_flight{direction="sent"} 1'),
  );
  writeFileSync(join(dir, "key"), next.tls.key);
  writeFileSync(join(dir, "crt"), next.tls.cert);
  await eventually(async () => (await exec(get("-v", `${url}/_/health`))).stderr.includes("CN=next"));
  await mustExec(get(`${url}/client/web1/open//gate`));
  expect((await waiting).code).toBe(0);
  const call = (flags, env) => restpipe(["call", "/client/web1/time/utc", "--http-token", MASTER, ...flags], { env });
  for (const flags of [
    ["--dir", server.dir],
    ["--http", url, "--http-crt", ca.crt],
    ["--http", server.http, ...tls.slice(0, 2)],
  ])
    expect(await call(flags)).toMatchObject({ code: 0, stdout: '"utc"' });
  expect((await call(["--http", url], { NODE_EXTRA_CA_CERTS: ca.crt })).code).toBe(0);
  expect(await call(["--http", url])).toMatchObject({ code: 1, stderr: expect.stringContaining("--http-crt") });
});
