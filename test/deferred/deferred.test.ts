import { Database } from "bun:sqlite";
import { describe, expect, test } from "bun:test";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { rawRequest } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import {
  DIRECTIONS,
  HANDLER,
  IN_PROCESS,
  later,
  post,
  startClient,
  startPair,
  startServer,
  towards,
} from "../harness/nodes.ts";
import { protocol1Shim } from "../harness/peer.ts";
import { eventually, linesOf, mustExec, mustRestpipe, tempDir, tool } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const GET = { method: "GET" };
const marks = (notes) => notes.filter((note) => /^m\d/.test(note));

describe.each(DIRECTIONS)("%s", (direction) => {
  const pair = shared(() => startPair([...HANDLER, "--max-body", "1MiB"], { through: (port) => startLink(port) }));
  const way = towards(pair, direction);
  const state = async (id) => (await way.from.json(`/_/events/${id}`)).state;

  test("an event is accepted with 202, and its reply is what the direct call would have given", async () => {
    for (const path of ["value//response", "value//reply", "bytes//300000", "throw//error", "nothing"]) {
      const direct = await way.call(path);
      const { status, headers, json } = await way.call(path, later(GET));
      expect([status, headers.get("preference-applied"), headers.get("location"), json.state]).toEqual([
        202,
        "respond-async",
        `/_/events/${json.id}`,
        "queued",
      ]);
      const settled = await way.from.settled(json.id);
      expect(settled).toMatchObject({ state: direct.exception ? "failed" : "done", attempts: 1, code: direct.code });
      expect(Date.parse(settled.expiresAt) - Date.parse(settled.acceptedAt)).toBe(86_400_000);
      const reply = await way.from.call(`/_/events/${json.id}/reply`);
      const seen = (each) => [
        each.status,
        each.code,
        each.exception?.message ?? each.text,
        each.headers.getSetCookie(),
      ];
      expect(seen(reply)).toEqual(seen(direct));
    }
  });

  test("the handler gets the body, the query, the headers and the event's id", async () => {
    const { id } = await way.json("request?a=1", later(GET, { "x-mine": "kept" }));
    const wait = { headers: { prefer: "wait=60" } };
    const seen = await way.from.json(`/_/events/${id}/reply`, wait);
    expect(seen).toMatchObject({ id, query: { a: "1" }, headers: { "x-mine": "kept" } });
    expect(seen.headers.prefer).toBeUndefined();
    const echo = await way.json("echo", later(post({ a: 1 })));
    expect(await way.from.json(`/_/events/${echo.id}/reply`, wait)).toEqual(["application/json", { a: 1 }]);
  });

  test("a body that stalls is 504 and not-sent, as in a direct call", async () => {
    const headers = ["Host: localhost", "Prefer: respond-async", "X-Event-Timeout: 0.2", "Content-Length: 200000"];
    const { pathname } = new URL(way.url("note//stalled"));
    const { status, text } = await rawRequest(way.from.http, pathname, { method: "POST", headers, body: "a start" });
    expect([status, text]).toEqual([504, expect.stringMatching(/x-event-delivery: not-sent/i)]);
  });

  test("an Idempotency-Key gives the same event, and with another request 409", async () => {
    const send = (path, body) => way.call(path, later(post(body), { "idempotency-key": "k1" }));
    const answers = await Promise.all(Array.from({ length: 10 }, () => send("note//keyed", 1)));
    expect(new Set(answers.map(({ json }) => json.id)).size).toBe(1);
    await way.from.settled(answers[0].json.id);
    expect((await send("note//keyed", 1)).json).toMatchObject({ id: answers[0].json.id, state: "done" });
    expect([(await send("note//keyed", 2)).status, (await send("note//other", 1)).status]).toEqual([409, 409]);
    expect((await way.json("notes")).filter((note) => note === "keyed")).toHaveLength(1);
  });

  test("only a queued event can be cancelled, an overdue one expires, and neither runs", async () => {
    const running = await way.json("wait//head", later(GET));
    await way.noted("waiting head");
    const cancelled = await way.json("note//cancelled", later());
    const expired = await way.json("note//expired", later(undefined, { "x-event-ttl": "0.1" }));
    const last = await way.json("note//last", later());
    const cancel = (id) => way.from.call(`/_/events/${id}`, { method: "DELETE" });
    expect([(await cancel(cancelled.id)).json.state, (await cancel(running.id)).status]).toEqual(["cancelled", 409]);
    expect([(await way.from.settled(expired.id)).state, await state(running.id)]).toEqual(["expired", "delivering"]);
    expect((await way.from.call(`/_/events/${last.id}/reply`)).status).toBe(409);
    expect(await way.from.metric("outbox_events")).toBe(2);
    expect(await way.from.metric("outbox_oldest_age_seconds")).toBeGreaterThan(0.1);
    await way.call("open//head");
    await way.from.settled(last.id);
    expect((await way.json("notes")).filter((note) => /^(cancelled|expired|last)$/.test(note))).toEqual(["last"]);
    expect(await way.from.call(`/_/events/${cancelled.id}/reply`)).toMatchObject({ status: 410, delivery: "not-sent" });
    expect(await way.from.metric("outbox_events")).toBe(0);
  });

  test("a redelivery joins the run in progress", async () => {
    const { id } = await way.json("wait//joined", later(GET));
    await way.noted("waiting joined");
    pair.link.cut();
    await eventually(async () => (await way.from.json(`/_/events/${id}`)).attempts === 2);
    await way.call("open//joined");
    expect((await way.from.settled(id)).state).toBe("done");
    expect((await way.json("notes")).filter((note) => note.includes("joined"))).toEqual([
      "waiting joined",
      "finished joined",
    ]);
  });

  test("bad input is refused, and nothing is queued", async () => {
    const statuses = [
      await way.call("size", later({ method: "POST", body: Buffer.alloc(2 ** 20 + 1) })),
      await way.call("note//x", later(undefined, { "x-event-ttl": "soon" })),
      await way.from.call("/_/events/unknown"),
      await way.from.call("/_/events?state=odd"),
    ].map(({ status }) => status);
    expect([...statuses, await way.from.metric("outbox_events")]).toEqual([413, 400, 404, 400, 0]);
  });
});

test("events wait for an absent client across a crash, go in order, and hold up no other client", async () => {
  const server = await startServer();
  const dir = await server.issue("web1");
  await startClient(server, "web2", HANDLER);
  const ids = [];
  for (let n = 0; n < 20; n++) ids.push((await server.json(`/client/web1/note//m${n}`, later())).id);
  expect((await server.settled((await server.json("/client/web2/note//m0", later())).id)).state).toBe("done");
  expect((await server.call("/client/nobody/note//x", later())).status).toBe(404);
  await server.kill();
  await server.start();
  expect(await server.json(`/_/events/${ids[0]}`)).toMatchObject({ state: "queued", attempts: 0, target: "web1" });
  await startClient(server, "", HANDLER, { dir });
  await server.settled(ids.at(-1));
  expect(marks(await server.json("/client/web1/notes"))).toEqual(ids.map((_, n) => `m${n}`));
});

test("a fan-out makes one event for each known match, absent ones too, and revocation applies at delivery", async () => {
  const { server } = await startPair();
  for (const name of ["web2", "db1"]) await server.issue(name);
  const { status, json } = await server.call("/client/web*/note//m1", later());
  expect([status, json.events.map(({ target }) => target)]).toEqual([202, ["web1", "web2"]]);
  expect((await server.settled(json.events[0].id)).state).toBe("done");
  await server.ca("revoke", "web2");
  expect(await server.settled(json.events[1].id)).toMatchObject({ state: "failed", status: 403, attempts: 0 });
  expect((await server.call("/client/mail*/note//m1", later())).status).toBe(404);
});

test("a client's event for another client is held to the rules that stand when it is delivered", async () => {
  const rule = (handler) => `[[allow]]\nfrom = "web1"\nto = "web*"\nhandlers = ["${handler}"]\n`;
  const config = join(tempDir({ "c.toml": rule("*") }), "c.toml");
  const server = await startServer(["--config", config]);
  const client = await startClient(server, "web1");
  const dir = await server.issue("web2");
  const denied = await client.json("/client/web2/note//m1", later());
  const [allowed] = (await client.json("/client/web2*/peer", later(GET))).events;
  writeFileSync(config, rule("get_*"));
  server.process.signal("SIGHUP");
  await server.logged("Reloaded");
  await startClient(server, "", HANDLER, { dir });
  expect(await client.settled(denied.id)).toMatchObject({ state: "failed", status: 403 });
  await client.settled(allowed.id);
  expect((await client.json(`/_/events/${allowed.id}/reply`)).name).toBe("web1");
  expect(marks(await server.json("/client/web2/notes"))).toEqual([]);
});

test("a reply that was lost comes from the receiver's record, even after the receiver restarts", async () => {
  const env = { NOTES: join(tempDir(), "notes") };
  const { server, client, link } = await startPair(HANDLER, { through: (port) => startLink(port), env });
  const released = join(tempDir(), "released");
  const { id } = await server.json(`/client/web1/subprocess//${encodeURIComponent(released)}`, later(GET));
  await eventually(() => linesOf(env.NOTES).includes("subprocess"));
  link.refusing = true;
  link.cut();
  writeFileSync(released, "");
  expect(await client.kill("SIGTERM")).toBe(0);
  link.refusing = false;
  await client.start();
  expect((await server.settled(id)).state).toBe("done");
  expect(await server.json(`/_/events/${id}/reply`)).toBe(0);
  expect(linesOf(env.NOTES).filter((note) => note === "subprocess")).toHaveLength(1);
});

test("an event that kills its receiver fails after its attempts, and the queue moves on", async () => {
  const { server, client } = await startPair([...HANDLER, "--outbox-attempts", "2"], IN_PROCESS);
  const fatal = await server.json("/client/web1/crash", later());
  const next = await server.json("/client/web1/note//m1", later());
  await client.process.exited;
  await client.start().catch(() => {});
  await client.process.exited;
  await client.start();
  expect(await server.settled(fatal.id)).toMatchObject({ state: "failed", attempts: 2, status: 502 });
  expect((await server.settled(next.id)).state).toBe("done");
});

test("a protocol 1 peer gets its events too", async () => {
  const { server, client } = await startPair(HANDLER, { through: protocol1Shim });
  for (const [node, path] of [
    [server, "/client/web1/note//m1"],
    [client, "/server/note//m1"],
  ]) {
    const { id } = await node.json(path, later());
    expect((await node.settled(id)).state).toBe("done");
    expect((await node.json(`/_/events/${id}/reply`)).noted).toBe("m1");
  }
});

test("past the quota an event is 507, and purged results free the space", async () => {
  const server = await startServer(["--outbox-quota", "1MiB", "--outbox-keep", "0.1"]);
  const dir = await server.issue("web1");
  const send = () => server.call("/client/web1/size", later({ method: "POST", body: Buffer.alloc(400_000) }));
  const answers = [await send(), await send(), await send()];
  expect(answers.map(({ status }) => status)).toEqual([202, 202, 507]);
  expect([answers[2].delivery, await server.metric("outbox_events")]).toEqual(["not-sent", 2]);
  await startClient(server, "", HANDLER, { dir });
  await eventually(async () => (await server.call(`/_/events/${answers[1].json.id}`)).status === 404);
  expect((await send()).status).toBe(202);
});

test("when the disk takes no more an event is 507, and none that was accepted is lost", async () => {
  const server = await startServer();
  const dir = await server.issue("web1");
  const limit = (bytes) => mustExec([tool("prlimit", "util-linux"), "--pid", server.process.pid, `--fsize=${bytes}:`]);
  const send = (n) => server.call(`/client/web1/note//m${n}`, later({ method: "POST", body: Buffer.alloc(100_000) }));
  await limit(1_000_000);
  const answers = [];
  while (answers.at(-1)?.status !== 507 && answers.length < 30) answers.push(await send(answers.length));
  expect(answers.pop()).toMatchObject({ status: 507, delivery: "not-sent" });
  await limit("unlimited");
  await startClient(server, "", HANDLER, { dir });
  await server.settled((await send(99)).json.id);
  expect(marks(await server.json("/client/web1/notes"))).toEqual([...answers.map((_, n) => `m${n}`), "m99"]);
});

test.each([
  ["damaged", (path) => writeFileSync(path, "this was never a database ".repeat(100))],
  ["newer", (path) => new Database(path).run("PRAGMA user_version = 99")],
])("a %s outbox is reported and left untouched, and direct calls go on", async (fault, spoil) => {
  const { server } = await startPair();
  await server.kill();
  const path = join(server.dir, "outbox.server.db");
  spoil(path);
  const before = readFileSync(path);
  await server.start();
  await server.logged(`Deferred delivery is off.*${fault}`);
  const refused = await server.call("/client/web1/note//m1", later());
  expect([refused.status, refused.delivery]).toEqual([503, "not-sent"]);
  expect(refused.exception.message).toContain(fault);
  expect(await server.json("/client/web1/time/utc")).toBe("utc");
  expect(readFileSync(path)).toEqual(before);
});

test("direct calls make no database, and `call --defer` and `events` use one", async () => {
  const { server, client } = await startPair();
  const databases = () =>
    [server, client].flatMap(({ dir }) => readdirSync(dir).filter((name) => /box\..*db$/.test(name)));
  await Promise.all([server.call("/client/web1/time/utc"), client.call("/server/time/utc")]);
  expect(databases()).toEqual([]);
  const front = ["--http", `127.0.0.1:${client.http}`];
  const { id } = JSON.parse(await mustRestpipe(["call", "--defer", "-X", "POST", "/server/note//m1", ...front]));
  await client.settled(id);
  expect(await mustRestpipe(["events", ...front])).toMatch(new RegExp(`^${id} +done +server +POST note//m1 +1 `, "m"));
  expect(JSON.parse(await mustRestpipe(["events", "--json", "--state", "queued", ...front]))).toEqual({ events: [] });
  expect(databases()).toEqual(["inbox.server.db", "outbox.client.db"]);
});
