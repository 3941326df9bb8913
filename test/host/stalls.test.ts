import { Database } from "bun:sqlite";
import { expect, test } from "bun:test";
import { statSync } from "node:fs";
import { join } from "node:path";
import { inSlices, pause } from "../../src/base/slices.ts";
import { largeJsonReply } from "../../src/event/large-json.ts";
import { makeKey, operator, versioned } from "../harness/deploy.ts";
import { HANDLER, later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustRestpipe, tempDir } from "../harness/process.ts";
import { openState } from "../harness/state.ts";
import { withWatchedSyncs } from "../harness/syncs.ts";

async function addNames(dir, count) {
  const state = await openState(dir);
  state.names.merge(
    Array.from({ length: count }, (_, n) => ({ name: `n${n}`, role: "client", generation: 0, granted: 0 })),
  );
  state.ledger.close();
}

test("a running hub makes every sync off its own thread", async () => {
  const [{ binary, syncs }, key] = [withWatchedSyncs(), await makeKey()];
  const server = await startServer([], { binary });
  const atStart =
    (await eventually(() => syncs().some((line) => line.includes("node.json")) && server.json("/_/audit"))) &&
    syncs().length;
  const token = await mustRestpipe(["ca", "invite", "web1", "--server", server.address, "--dir", server.dir]);
  await startClient(server, "", ["--join", token.trim(), ...HANDLER, ...key.trust], { dir: tempDir(), via: null });
  await server.settled((await server.json("/client/web1/time", later({}))).id);
  await operator(server, key).deploy("shop", versioned(1), "--to", "web1");
  await addNames(server.dir, 2000);
  await mustRestpipe(["label", "n*", "role=web", "--dir", server.dir]);
  await server.call("/client/n*/time", later({}));
  await server.json("/_/audit");
  await eventually(() => statSync(join(server.dir, "outbox.server.db-wal")).size === 0);
  const since = syncs().slice(atStart);
  for (const file of ["ledger.db-wal", "outbox.server.db-wal", "outbox.server.db>", "audit.db-wal"])
    expect(since.join()).toContain(file);
  expect(since.filter((line) => line.startsWith(`${server.process.pid} `))).toEqual([]);
});

test("while another process holds the ledger, calls go on, and a join waits for it", async () => {
  const server = await startServer();
  const [own, token] = [await server.issue("web1"), await server.invite("web2")];
  using ledger = new Database(join(server.dir, "ledger.db"));
  ledger.run("PRAGMA busy_timeout = 5000; BEGIN IMMEDIATE");
  await startClient(server, "web1", [], { dir: own });
  const joining = await startClient(server, "", ["--join", token], { dir: tempDir(), via: null, connect: false });
  for (let calls = 0; calls < 20; calls++, await Bun.sleep(30))
    expect((await server.call("/client/web1/time")).status).toBe(200);
  expect([await server.connected(), server.process.stderr]).toEqual([["web1"], expect.not.stringContaining("locked")]);
  ledger.run("COMMIT");
  await joining.healthy();
  expect(await server.metric("event_loop_lag_seconds")).toBeLessThan(4);
});

test("a server's own writes are moved out of the ledger's log by a worker", async () => {
  const server = await startServer(["--http-token", "t"]);
  const logged = () => statSync(join(server.dir, "ledger.db-wal")).size;
  let peak = 0;
  for (let n = 0; logged() >= peak; n++) {
    peak = logged();
    const body = JSON.stringify({ name: `n${n}`, server: server.address });
    expect(
      (await server.call("/_/invites", { method: "POST", body, headers: { "x-restpipe-token": "t" } })).status,
    ).toBe(200);
  }
  expect(peak).toBeLessThan(40_000_000);
});

test("a large change of labels takes effect at once for all, and before its command ends", async () => {
  const server = await startServer();
  await addNames(server.dir, 3000);
  const count = async () => (await server.json("/_/matches/client/a=1,h=1/x")).clients.length;
  let labelling = true;
  const done = mustRestpipe(["label", "n*", ...[..."abcdefgh"].map((key) => `${key}=1`), "--dir", server.dir]).then(
    () => {
      labelling = false;
    },
  );
  while (labelling) expect([0, 3000]).toContain(await count());
  await done;
  expect(await count()).toBe(3000);
});

test("many tasks, and one long one, let the loop turn", async () => {
  let [turns, running] = [0, true];
  const count = () => running && ++turns && setImmediate(count);
  count();
  const work = async () => {
    await pause();
    Bun.sleepSync(1);
  };
  await Promise.all(Array.from({ length: 100 }, work));
  for await (const _ of inSlices(Array(100), 1)) Bun.sleepSync(1);
  running = false;
  expect(turns).toBeGreaterThan(40);
  const value = { a: undefined, list: [{ hosts: Array.from({ length: 1001 }, (_, n) => ({ n })), none: [] }], b: '"' };
  expect(String((await largeJsonReply(value)).body)).toBe(JSON.stringify(value));
});
