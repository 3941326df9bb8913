import { describe, expect, test } from "bun:test";
import http from "node:http";
import { join } from "node:path";
import { backdate, outsideCa } from "../harness/certificates.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { label, labelled } from "../harness/fleet.ts";
import { listen, ndjson, randomBytes, sha256 } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { HANDLER, later, startClient, startPair, startServer } from "../harness/nodes.ts";
import { eventually, freePort, linesOf, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";
import { shared } from "../harness/shared.ts";
import { serveEcho, through } from "../harness/tcp.ts";

const reached = async (node, selector, init) =>
  ndjson((await node.call(`/client/${selector}/me`, init)).text)
    .map(({ client }) => client)
    .sort();
const named = (server, name, args = [], options = {}) =>
  startClient(server, name, [...HANDLER, ...args], { env: { ME: name }, ...options });

describe("with labelled clients", () => {
  const world = shared(async () => {
    const rules = [
      { from: "role=web,env!=test", to: "role=db", handlers: ["get_me", "post_note"] },
      { from: "env!=test", to: "server", handlers: ["*"] },
    ];
    const server = await startServer([...HANDLER, "--allow", JSON.stringify(rules)]);
    const labels = {
      web1: "role=web,env=prod",
      web2: "Role=Web,env=test",
      web3: "role=web",
      db1: "role=db,env=prod-eu",
    };
    const clients = {};
    for (const [name, own] of Object.entries(labels))
      clients[name] = await named(server, name, [], { dir: await server.issue(name, "--label", own) });
    await server.invite("db2", "--label", "role=db", "--label", "env=prod");
    return { server, ...clients };
  });

  test.each([
    ["role=web", ["web1", "web2", "web3"]],
    ["ROLE=WEB,env=prod", ["web1"]],
    ["role=web,env!=test", ["web1"]],
    ["env=prod*", ["db1", "web1"]],
    ["web*,env=*", ["web1", "web2"]],
    ["env!=prod*", ["web2"]],
    ["role%3Dweb%2C%20*2", ["web2"]],
    ["constructor=*", []],
  ])("%s reaches %j", async (selector, names) => {
    expect(await reached(world.server, selector)).toEqual(names);
  });

  test.each([
    ["role=", "has no value"],
    ["=web", "label's key"],
    ["role==web", "label's value"],
    ["role=web,", "empty term"],
    ["web1,web2", "none has two names"],
    ["any:", "empty term"],
    ["any:any:web1", "may only stand first"],
    ["!web1,role=web", "is not NAME"],
  ])("%s is 400, on either front and deferred too", async (selector, fault) => {
    for (const node of [world.server, world.web1])
      for (const init of [undefined, later()])
        expect(await node.call(`/client/${selector}/me`, init)).toMatchObject({
          status: 400,
          delivery: "not-sent",
          exception: { message: expect.stringContaining(fault) },
        });
  });

  test("a rule opens to no client that lacks the label, and a client's fan-out shows only what it may call", async () => {
    const { web1, web2, web3 } = world;
    const statuses = (path) => Promise.all([web1, web2, web3].map(async (node) => (await node.call(path)).status));
    expect([await statuses("/server/me"), await statuses("/client/db1/me")]).toEqual([
      [200, 403, 403],
      [200, 403, 403],
    ]);
    expect([await reached(web1, "env=*"), await statuses("/client/role=db/me")]).toEqual([["db1"], [200, 403, 403]]);
    expect((await web1.call("/client/any:env=*/me")).headers.get("x-event-client")).toBe("db1");
    const { events, job } = await web1.json("/client/role=*/note//later", later());
    expect([events.map(({ target }) => target), job.state]).toEqual([["db1", "db2"], "running"]);
    expect((await web1.settled(events[0].id)).state).toBe("done");
    expect((await web2.call("/client/role=db/note//later", later())).status).toBe(403);
  });

  test("the list and the command show labels, and filter by them", async () => {
    const names = async (query) => (await world.server.json(`/_/clients?${query}`)).clients.map(({ name }) => name);
    expect([await names("clients=role=db"), await names("search=env=prod"), await names("search=prod-e")]).toEqual([
      ["db1", "db2"],
      ["db2", "web1"],
      ["db1"],
    ]);
    expect(await mustRestpipe(["clients", "role=web,env=test", "--dir", world.server.dir])).toMatch(
      /LABELS\nweb2 .* env=test,role=web\n$/,
    );
  });

  test.each([
    [["web1", "role"], 2, "KEY=VALUE to set it"],
    [["web1", "role=a b"], 2, "label's value"],
    [["web1", `role=${"x".repeat(64)}`], 2, "up to 63"],
    [["web1", "a=1", "a=2"], 2, "given twice"],
    [["web1", ...Array.from({ length: 31 }, (_, n) => `k${n}=v`)], 2, "would have 33 labels"],
    [["wbe1", "a=1"], 1, "Did you mean web1"],
    [["server", "a=1"], 1, "No client is named"],
  ])("label %j is refused, and changes nothing", async (words, code, message) => {
    expect(await restpipe(["label", ...words, "--dir", world.server.dir])).toMatchObject({
      code,
      stderr: expect.stringContaining(message),
    });
    expect(await label(world.server, "web1")).toContain("web1  env=prod,role=web\n");
  });
});

test("a label changes who is reached while they stay connected, and survives a renewal and a restart", async () => {
  const { server, client } = await startPair();
  await labelled(server, "web1", "role=web", "old=yes");
  await labelled(server, "web1", "role=db", "old-");
  expect([await reached(server, "role=web"), await reached(server, "role=db"), await reached(server, "old=*")]).toEqual(
    [[], ["web1"], []],
  );
  await backdate(server.dir, client.dir, "client", "web1", 200);
  await client.logged("Renewed the certificate");
  await server.kill();
  await server.start();
  await eventually(async () => (await reached(server, "role=db")).length === 1);
});

test("a name from an outside CA wins over its reading as a selector", async () => {
  const ca = await outsideCa();
  const server = await startServer([], { dir: await ca.dirFor("server", "hub") });
  for (const name of ["role=web", "web1"]) await named(server, name, [], { dir: await ca.dirFor("client", name) });
  await labelled(server, "web1", "role=web");
  expect([await server.json("/client/role=web/me"), await reached(server, "role=w*")]).toEqual(["role=web", ["web1"]]);
});

describe("any:", () => {
  test("takes turns among idle clients, avoids a busy one, and waits when none matches", async () => {
    const server = await startServer();
    for (const name of ["web1", "web2", "db1"]) await named(server, name);
    const picks = async (count) => {
      const names = [];
      while (names.length < count) {
        const { json, headers } = await server.call("/client/any:web*/me");
        expect(headers.get("x-event-client")).toBe(json);
        names.push(json);
      }
      return names.sort();
    };
    expect(await picks(4)).toEqual(["web1", "web1", "web2", "web2"]);
    const held = server.call("/client/web1/wait//held");
    await eventually(async () => (await server.json("/client/web1/notes")).includes("waiting held"));
    expect(await picks(3)).toEqual(["web2", "web2", "web2"]);
    await server.call("/client/web1/open//held");
    await held;
    const waiting = server.json("/client/any:role=db/me");
    await eventually(async () => (await server.metric("calls_waiting")) === 1);
    await label(server, "db1", "role=db");
    expect(await waiting).toBe("db1");
  });

  test("moves a call, an upload, a site's visitor and a connection past a service that is down, and no call that may have run", async () => {
    const [site, port, down] = [freePort(), freePort(), freePort()];
    const exposed = ["--expose", `${site}=/client/any:web*,role=web/app,tcp://${port}=/client/any:role=web/raw`];
    const server = await startServer(exposed);
    const app = await listen(http.createServer((request, response) => request.pipe(response)));
    const forwards = (first, second) => [
      "--forward",
      `app=http://127.0.0.1:${first}`,
      "--forward",
      `raw=tcp://127.0.0.1:${second}`,
    ];
    const env = { NOTES: join(tempDir(), "notes") };
    await named(server, "web1", forwards(down, down), { env });
    await named(server, "web2", forwards(app, await serveEcho()), { env });
    await labelled(server, "web*", "role=web");
    const body = randomBytes(3_000_000);
    for (let n = 0; n < 4; n++) {
      const response = await server.fetch("/client/any:role=web/app/", { method: "PUT", body });
      expect([response.headers.get("x-event-client"), sha256(await response.bytes())]).toEqual(["web2", sha256(body)]);
    }
    for (let n = 0; n < 4; n++) {
      const visit = await fetch(`http://127.0.0.1:${site}/`, { method: "POST", body: "hello" });
      expect([await visit.text(), visit.headers.get("x-event-client")]).toEqual(["hello", null]);
    }
    for (let n = 0; n < 4; n++)
      expect(await through(port, "spoken first")).toMatchObject({ how: "end", text: "spoken first" });
    expect(await server.call("/client/any:role=web/crash", { method: "POST" })).toMatchObject({
      status: 502,
      delivery: "unknown",
    });
    expect(linesOf(env.NOTES).filter((note) => note === "crash")).toHaveLength(1);
  });

  test("deferred, it waits for a match, and goes again only to the client that may have run it", async () => {
    const server = await startServer();
    const { id } = await server.json("/client/any:web*/wait//once", later({}));
    const env = { NOTES: join(tempDir(), "notes") };
    const link = await startLink(server.port);
    const first = await named(server, "web1", [], { env, via: link.port });
    await eventually(() => linesOf(env.NOTES).includes("waiting once"));
    await named(server, "web2", [], { env });
    await server.kill();
    link.refusing = true;
    await server.start();
    await eventually(async () => (await server.connected()).includes("web2"));
    link.refusing = false;
    await first.healthy();
    await server.call("/client/web1/open//once");
    expect(await server.settled(id)).toMatchObject({ state: "done", client: "web1" });
    expect((await server.call(`/_/events/${id}/reply`)).headers.get("x-event-client")).toBe("web1");
    expect(linesOf(env.NOTES).filter((note) => note === "waiting once")).toHaveLength(1);
  });
});

test("in a cluster, labels set on either server merge, and selectors, any: and jobs see every server's clients", async () => {
  const nats = await startNats();
  const [one, two] = await startServers(2, nats.flags);
  await named(one, "web1");
  await named(two, "web2", [], { dir: await one.issue("web2", "--label", "role=web") });
  await label(one, "web1", "role=web");
  await label(two, "web1", "env=prod");
  for (const server of [one, two]) {
    await eventually(async () => (await reached(server, "role=web")).length === 2);
    expect(await reached(server, "role=web,env=prod")).toEqual(["web1"]);
  }
  const held = one.call("/client/web1/wait//held");
  await eventually(async () => (await one.json("/client/web1/notes")).includes("waiting held"));
  for (const server of [one, two, one, two]) expect(await server.json("/client/any:role=web/me")).toBe("web2");
  await one.call("/client/web1/open//held");
  await held;
  const { job } = await one.json("/client/role=web/me", later({}, { "x-event-batch": "1" }));
  expect(await two.json(`/_/jobs/${job.id}`, { headers: { prefer: "wait=60" } })).toMatchObject({
    state: "done",
    counts: { done: 2 },
  });
  await two.kill();
  await label(one, "web1", "role-");
  await two.start();
  await eventually(async () => (await two.json("/_/clients?clients=role=web")).matched === 1);
});

test("an older server is refused a rollout, which it would send to all at once", async () => {
  const server = await startServer(["--allow", '{"from":"*","to":"*","handlers":["*"]}'], {
    binary: (await buildRelease()).binary,
  });
  const client = await named(server, "web1");
  for (const [selector, headers] of [
    ["web*", { "x-event-batch": "1" }],
    ["web*,env=prod", {}],
  ])
    expect(await client.call(`/client/${selector}/me`, { headers })).toMatchObject({
      status: 501,
      delivery: "not-sent",
    });
  const { job } = await client.json("/client/web*/me", later({}, { "x-event-batch": "1" }));
  expect((await client.json(`/_/jobs/${job.id}`, { headers: { prefer: "wait=60" } })).counts.done).toBe(1);
});
