import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { entriesFor } from "../../src/config/table.ts";
import { labelled, makeFleet } from "../harness/fleet.ts";
import { listen, ndjson, randomBytes, sha256 } from "../harness/http.ts";
import { DIRECTIONS, HANDLER, later, post, startClient, startPair, startServer, towards } from "../harness/nodes.ts";
import { BINARY, eventually, linesOf, mustRestpipe, ROOT, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASES } from "../harness/released.ts";
import { shared } from "../harness/shared.ts";

const LARGE = randomBytes(3_000_000);
const ALLOW_ALL = ["--allow", JSON.stringify({ from: "*", to: ["server", "*"], handlers: ["*"] })];

const expectAll = (old, current) => {
  expect(old.length).toBeGreaterThan(0);
  expect(old.filter((each) => !current.includes(each))).toEqual([]);
};

/** Every path into a JSON value. */
const shapeOf = (value, path = "") =>
  typeof value === "object" && value !== null
    ? Object.entries(value).flatMap(([key, each]) => shapeOf(each, `${path}.${Array.isArray(value) ? "" : key}`))
    : [path];

describe.each(RELEASES)("release %s", (commit) => {
  const release = shared(() => buildRelease(commit));

  test.each(["server", "client"])("pairs with today's build when it is the %s", async (oldRole) => {
    const binaryOf = (role) => (role === oldRole ? release.binary : BINARY);
    const service = await listen(http.createServer((request, response) => request.pipe(response)));
    const flags = [
      ...HANDLER,
      "--files",
      `files=${tempDir({ large: LARGE })}`,
      "--forward",
      `app=http://127.0.0.1:${service}`,
    ];
    const server = await startServer([...flags, ...ALLOW_ALL], { binary: binaryOf("server") });
    const joining = { binary: binaryOf("client"), dir: tempDir(), via: null };
    const client = await startClient(server, "web1", [...flags, "--join", await server.invite("web1")], joining);
    await startClient(server, "web2", flags, { binary: binaryOf("server") });
    for (const direction of DIRECTIONS) {
      const way = towards({ server, client }, direction);
      expect(await way.json("args//a%2Fb/c")).toEqual(["a/b", "c"]);
      expect(await way.call("throw//error")).toMatchObject({
        status: 500,
        code: 251,
        exception: { class: "QuotaError" },
      });
      expect(await way.json("hash", { method: "PUT", body: LARGE })).toBe(sha256(LARGE));
      expect(sha256(await (await way.fetch("files/large")).bytes())).toBe(sha256(LARGE));
      expect((await way.call("app/", { method: "POST", body: "echo" })).text).toBe("echo");
      const { id } = await way.json("echo", later(post(7)));
      expect(await way.from.settled(id)).toMatchObject({ state: "done", status: 200 });
    }
    expect(await client.json("/client/web2/peer")).toMatchObject({ name: "web1", role: "client" });
    expect(ndjson((await client.call("/client/web*/time/utc")).text).map(({ data }) => data)).toEqual(["utc", "utc"]);
    await server.ca("revoke", "web1");
    await client.logged("has been revoked");
  });

  test("its state opens whole: a revocation, an unused invite, results and queued events", async () => {
    const { binary } = release;
    const notes = join(tempDir(), "notes");
    const env = { NOTES: notes };
    const old = await startServer(HANDLER, { binary, env });
    const joined = await startClient(old, "web1", [...HANDLER, "--join", await old.invite("web1")], {
      binary,
      env,
      dir: tempDir(),
      via: null,
    });
    const [revoked, unused] = [await old.issue("thief"), await old.invite("web2")];
    await old.ca("revoke", "thief");
    const defer = (node, path, key) => node.json(path, later(undefined, { "idempotency-key": key }));
    const done = await old.settled((await defer(old, "/client/web1/note//done", "a")).id);
    await joined.kill("SIGKILL");
    await eventually(async () => !(await old.connected()).length);
    const queued = [
      await defer(old, "/client/web1/note//first", "b"),
      await defer(old, "/client/web1/note//second", "c"),
    ];
    const names = JSON.parse(await old.ca("list", "--json")).map(({ name, role }) => [name, role]);
    await old.kill("SIGKILL");
    await joined.start();
    const upward = await defer(joined, "/server/note//upward", "d");
    await joined.kill("SIGKILL");

    const server = await startServer(HANDLER, { dir: old.dir, port: old.port, env });
    expect(JSON.parse(await server.ca("list", "--json")).map(({ name, role }) => [name, role])).toEqual(names);
    expect(await server.json(`/_/events/${done.id}`)).toMatchObject(done);
    expect(await server.json(`/_/events/${done.id}/reply`)).toEqual({ noted: "done", id: done.id });
    expect((await defer(server, "/client/web1/note//first", "b")).id).toBe(queued[0].id);
    const client = await startClient(server, "web1", HANDLER, { dir: joined.dir, via: null, env });
    for (const [node, { id }] of [...queued.map((event) => [server, event]), [client, upward]])
      expect((await node.settled(id)).state).toBe("done");
    const ran = linesOf(notes).filter((note) => /^(done|first|second|upward)$/.test(note));
    expect([ran.filter((note) => note !== "upward"), ran.length]).toEqual([["done", "first", "second"], 4]);
    await labelled(server, "web1", "role=web");
    const scoped = (await mustRestpipe(["token", "create", "ci", "--to", "role=web", "--dir", server.dir])).trim();
    const asToken = { "x-restpipe-token": scoped };
    const { job } = await server.json("/client/role=web/time/utc", later({}, asToken));
    expect((await server.json(`/_/jobs/${job.id}`, { headers: { prefer: "wait=60" } })).state).toBe("done");
    expect((await server.call(`/_/events/${done.id}`, { headers: asToken })).status).toBe(404);
    await startClient(server, "web2", ["--join", unused], { dir: tempDir(), via: null });
    await (await startClient(server, "thief", [], { dir: revoked, connect: false })).logged("has been revoked");
  });

  if (commit !== "d323d6e")
    test("its jobs open whole: one that stopped knows what overtook it, and one that ran keeps its place", async () => {
      const old = await startServer([], { binary: release.binary });
      const fleet = await makeFleet(old, 3);
      await fleet.start();
      const jobOf = (node, { id }) => node.json(`/_/jobs/${id}`, { headers: { prefer: "wait=60" } });
      const send = async (path, headers) => (await old.json(path, later(undefined, headers))).job;
      fleet.set("fail-h000");
      const stopped = await jobOf(
        old,
        await send("/client/h*/deploy//8", { "x-event-batch": "1", "x-event-max-failures": "0" }),
      );
      const newer = await jobOf(old, await send("/client/*2/deploy//9"));
      fleet.clear("fail-h000");
      fleet.set("hold");
      const running = await send("/client/h*/deploy//10", { "x-event-batch": "1" });
      await eventually(() => fleet.started().length === 3);
      await old.kill("SIGKILL");
      const server = await startServer([], { dir: old.dir, port: old.port });
      expect(await jobOf(server, stopped)).toMatchObject({ ...stopped, newer: [{ id: newer.id, clients: ["h002"] }] });
      await eventually(async () => (await server.connected()).length === 3);
      fleet.clear("hold");
      expect([(await jobOf(server, running)).counts.done, fleet.peak()]).toEqual([3, 1]);
    });

  test("every command, flag and setting is still there, with its default", async () => {
    const help = (binary, words) => mustRestpipe([...words, "--help"], { binary });
    const commands = Array.from(
      (await help(release.binary, [])).matchAll(/^ *([a-z]+(?: [a-z]+)?) {2,}[A-Z]/gm),
      ([, name]) => name,
    );
    expect(commands.length).toBeGreaterThan(15);
    for (const command of [...commands, "service install client"]) {
      const flagsOf = async (binary) =>
        (await help(binary, command.split(" "))).match(/(?<= )--?[a-zA-Z][\w-]*|restpipe \w+/g);
      expectAll(await flagsOf(release.binary), await flagsOf(BINARY));
    }
    const table = await import(join(release.tree, "src/config/table.ts"));
    const lines = (entries) => entries.map(([name, setting]) => `${name} ${setting.default}`);
    for (const role of ["server", "client"]) expectAll(lines(table.entriesFor(role)), lines(entriesFor(role)));
  });

  test("every route, field, metric and export is still there", async () => {
    const dir = tempDir({
      "handler.ts": 'import * as api from "restpipe"; export const get_exports = () => Object.keys(api);',
    });
    const surfaceOf = async (binary) => {
      const pair = await startPair(["--handler", join(dir, "handler.ts")], { binary });
      const lines = await pair.client.json("/server/exports");
      for (const [role, node] of Object.entries({ server: pair.server, client: pair.client })) {
        await node.settled(
          (await node.json(role === "server" ? "/client/web1/missing" : "/server/missing", later())).id,
        );
        // A point has all its fields only once a second with a call in it has passed.
        await eventually(
          async () => (await node.json("/_/history")).minute?.some((point) => "median" in point) ?? true,
        );
        for (const path of (await node.call("/_/nothing")).exception.message.match(/(?<=[:,] )\/_\/\w*/g)) {
          const { status, json, text, headers } = await node.call(path);
          const metrics = path === "/_/metrics" ? text.match(/^# TYPE .*|^\w+(\{(direction|outcome|le)=.*\})?/gm) : [];
          // A path that took no GET may come to take one.
          const found = [
            status === 405 ? "application/json" : status,
            headers.get("content-type"),
            ...(json ? shapeOf(json) : []),
            ...metrics,
          ];
          lines.push(...found.map((each) => `${role} ${path} ${each}`));
        }
      }
      return lines;
    };
    const old = await surfaceOf(release.binary);
    expect(old).toEqual(
      expect.arrayContaining(["reply", "server /_/clients .clients..name", "client /_/metrics restpipe_pipes"]),
    );
    expectAll(old, await surfaceOf(BINARY));
    const declared = (root) => {
      const { types } = JSON.parse(readFileSync(join(root, "package.json"), "utf8")).exports["."];
      return readFileSync(join(root, types), "utf8").match(
        /^export (declare |abstract )*\w+ \w+|^ +(readonly )?\w+\??(?=[:(])/gm,
      );
    };
    expectAll(declared(release.tree), declared(ROOT));
  });
});
