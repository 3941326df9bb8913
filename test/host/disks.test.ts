import { expect } from "bun:test";
import { smallDisk } from "../harness/disk.ts";
import { testAsRoot } from "../harness/hosts.ts";
import { randomBytes } from "../harness/http.ts";
import { HANDLER, later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";

const degraded = async (node) => (await node.json("/_/status")).degraded.join("\n");
const send = (server, size) => server.call("/client/web1/size", later({ method: "POST", body: randomBytes(size) }));
const noStacks = (node) => expect(node.process.stderr).not.toMatch(/SQLiteError|Unhandled|Uncaught|^\s+at /m);

testAsRoot.each([
  ["full", "SIGTERM"],
  ["full", "SIGKILL"],
  ["read-only", "SIGTERM"],
  ["read-only", "SIGKILL"],
])("on a %s disk, after %s, a server starts, honours revocations, says so, and recovers", async (fault, signal) => {
  const disk = await smallDisk();
  const server = await startServer(HANDLER, { dir: disk.dir });
  const [web1, thief, token] = [await server.issue("web1"), await server.issue("thief"), await server.invite("web2")];
  await server.ca("revoke", "thief");
  const queued = (await send(server, 1000)).json;
  await server.kill(signal);
  await disk[fault].start();
  await server.start();
  await startClient(server, "", HANDLER, { dir: web1 });
  expect((await server.call("/client/web1/time/utc")).status).toBe(200);
  await (await startClient(server, "", [], { dir: thief, connect: false })).logged("has been revoked");
  expect(await restpipe(["health", "--dir", disk.dir])).toMatchObject({ code: 0, stdout: "The server is healthy.\n" });
  const doctor = () => restpipe(["doctor", "server", "--dir", disk.dir, "--listen", server.address]);
  const named = new RegExp(`(Cannot write to|cannot grow).*${fault}`);
  for (const said of [await degraded(server), server.process.stderr]) expect(said).toMatch(named);
  await eventually(async () => named.test((await doctor()).stdout));
  expect((await send(server, 1000)).delivery).toBe("not-sent");
  const joining = await startClient(server, "web2", ["--join", token], { dir: tempDir(), via: null, connect: false });

  await disk[fault].end();
  await eventually(
    async () => !(await degraded(server)),
    () => server.process.stderr,
  );
  await joining.healthy();
  expect([(await server.settled(queued.id)).state, (await send(server, 1000)).status]).toEqual(["done", 202]);
  await server.ca("revoke", "web2");
  await joining.logged("has been revoked");
  await eventually(async () => (await doctor()).code === 0);
  noStacks(server);
});

testAsRoot.each([
  [300_000, false],
  [5000, false],
  [300_000, true],
])(
  "an outbox of %d-byte events that has filled the disk (with a log file's help: %p) drains, and gives the space back",
  async (size, helped) => {
    const disk = await smallDisk(size < 10_000 ? "6m" : "24m");
    const server = await startServer(HANDLER, { dir: disk.dir });
    const [dir, empty, ids] = [await server.issue("web1"), disk.free(), []];
    for (let refusals = 0; refusals < 3; ) {
      const { status, json, delivery } = await send(server, size);
      if (status === 202) ids.push(json.id);
      else {
        expect([status, delivery]).toEqual([507, "not-sent"]);
        refusals++;
      }
    }
    expect(ids.length * size).toBeGreaterThan(empty / 5);
    if (helped) await disk.full.start();
    await startClient(server, "", HANDLER, { dir });
    await server.settled(ids.at(-1));
    expect((await server.json("/_/events?state=done&limit=10000")).events).toHaveLength(ids.length);
    await eventually(() => disk.free() > (ids.length * size) / 2);
    await eventually(
      async () => !(await degraded(server)),
      () => server.process.stderr,
    );
    expect((await send(server, size)).status).toBe(202);
    noStacks(server);
  },
);

testAsRoot("an outbox that the release made gives its space back too", async () => {
  const disk = await smallDisk("64m");
  const old = await startServer(HANDLER, { dir: disk.dir, binary: (await buildRelease()).binary });
  const dir = await old.issue("web1");
  for (let n = 0; n < 20; n++) await send(old, 1_000_000);
  await old.kill("SIGTERM");
  const before = disk.free();
  await startClient(await startServer(HANDLER, { dir: disk.dir }), "", HANDLER, { dir });
  await eventually(() => disk.free() > before + 15e6);
});

testAsRoot(
  "a receiver whose disk is full answers direct calls, and its deferred events wait at their sender",
  async () => {
    const disk = await smallDisk("4m");
    const server = await startServer();
    await server.ca("issue", "web1", "--out", disk.dir);
    await disk.full.start();
    const client = await startClient(server, "", HANDLER, { dir: disk.dir });
    const { id } = (await send(server, 10)).json;
    await client.logged("Deferred delivery is off|New deferred events are refused");
    expect([
      (await server.call("/client/web1/time/utc")).status,
      (await server.json(`/_/events/${id}`)).finishedAt,
    ]).toEqual([200, null]);
    disk.full.end();
    expect((await server.settled(id)).state).toBe("done");
    noStacks(client);
  },
);
