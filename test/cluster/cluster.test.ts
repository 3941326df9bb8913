import { describe, expect, test } from "bun:test";
import { X509Certificate } from "node:crypto";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { nkeys } from "@nats-io/transport-node";
import { backdate, outsideCa } from "../harness/certificates.ts";
import { load, startNats, startServers, together } from "../harness/cluster.ts";
import { ndjson, randomBytes, sha256, stalledReader } from "../harness/http.ts";
import { HANDLER, later, startClient, startServer } from "../harness/nodes.ts";
import { credentials } from "../harness/peer.ts";
import { eventually, linesOf, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const POST = { method: "POST" };
const ALLOW = ["--allow", JSON.stringify({ from: "web1", to: "web*", handlers: ["get_peer", "put_mirror"] })];

describe("three servers over three NATS nodes", () => {
  const cluster = shared(async () => {
    const nats = await startNats(3);
    const servers = await startServers(3, [...nats.flags, ...HANDLER, ...ALLOW]);
    const add = async (name, server, me = name) =>
      startClient(server, "", HANDLER, { dir: await servers[0].issue(name), env: { ME: me } });
    for (const [index, server] of servers.entries()) server.client = await add(`web${index + 1}`, server);
    return { servers, add };
  });
  const noted = (note) => eventually(async () => (await cluster.servers[1].json("/client/web2/notes")).includes(note));

  test("every front reaches every client, and knows an unknown name and a shared address", async () => {
    for (const server of cluster.servers) {
      for (const name of ["web1", "web2", "web3"]) expect(await server.json(`/client/${name}/me`)).toBe(name);
      expect((await server.call("/client/nobody/me")).status).toBe(404);
      expect((await server.call("/client/127.0.0.1/me")).status).toBe(409);
    }
  });

  test("bodies far past NATS's message limit stream both ways", async () => {
    const body = randomBytes(40 << 20);
    const response = await cluster.servers[0].fetch("/client/web2/mirror", { method: "PUT", body });
    expect(sha256(await response.bytes())).toBe(sha256(body));
  });

  test("a stalled reader holds back its source on another server, and frees it by leaving", async () => {
    const [near] = cluster.servers;
    const reader = stalledReader(near.http, "/client/web2/endless//far");
    const seen = [];
    await eventually(async () => {
      seen.push(await near.json("/client/web2/produced//far"));
      return seen.at(-1) > 0 && seen.at(-1) === seen.at(-20);
    });
    expect(seen.at(-1)).toBeLessThan(64e6);
    reader.destroy();
    await noted("freed far");
  });

  test("deadlines and cancellation cross servers", async () => {
    const [near] = cluster.servers;
    const late = await near.call("/client/web2/wait//late", { headers: { "x-event-timeout": "0.5" } });
    expect([late.status, late.delivery]).toEqual([504, "unknown"]);
    await noted("aborted late TimeoutError");
    const leaving = new AbortController();
    near.call("/client/web2/wait//left", { signal: leaving.signal }).catch(() => {});
    await noted("waiting left");
    leaving.abort();
    await noted("aborted left AbortError");
  });

  test("a relay between clients of different servers keeps its caller and its rules", async () => {
    const [{ client: web1 }, { client: web2 }] = cluster.servers;
    expect((await web1.json("/client/web3/peer")).name).toBe("web1");
    expect((await web1.call("/client/web3/mirror", { method: "PUT", body: "x".repeat(2e6) })).text).toHaveLength(2e6);
    expect([(await web1.call("/client/web3/me")).status, (await web2.call("/client/web3/peer")).status]).toEqual([
      403, 403,
    ]);
  });

  test("fan-out and the list of clients cover the cluster", async () => {
    const { text } = await cluster.servers[2].call("/client/web*/me", { headers: { "x-event-order": "name" } });
    expect(ndjson(text).map(({ data }) => data)).toEqual(["web1", "web2", "web3"]);
    const { clients } = await cluster.servers[1].json("/_/clients?search=web");
    expect(clients.map(({ name, state, server }) => [name, state, server.split("-")[0]])).toEqual([
      ["web1", "connected", "server"],
      ["web2", "connected", "hub2"],
      ["web3", "connected", "hub3"],
    ]);
  });

  test("a name with pipes on two servers runs each call once", async () => {
    const [first, second, third] = cluster.servers;
    const [dir, env] = [await first.issue("twin"), { NOTES: join(tempDir(), "notes") }];
    for (const server of [second, third]) await startClient(server, "", HANDLER, { dir, env });
    const marks = Array.from({ length: 60 }, (_, n) => `m${n}`);
    await Promise.all(marks.map((mark, n) => cluster.servers[n % 3].call(`/client/twin/note//${mark}`, POST)));
    await first.call("/client/tw*/note//m60", POST);
    expect(
      linesOf(env.NOTES)
        .filter((note) => /^m\d/.test(note))
        .sort(),
    ).toEqual([...marks, "m60"].sort());
  });

  test("a name that is special in a subject reaches only its own client", async () => {
    await cluster.add("a.b", cluster.servers[1]);
    await cluster.add("a_002eb", cluster.servers[2]);
    const ask = (name) => cluster.servers[0].call(`/client/${name}/me`);
    expect([(await ask("a.b")).json, (await ask("a_002eb")).json]).toEqual(["a.b", "a_002eb"]);
    for (const name of ["a.%3E", "%3E", "a%20b", "a.b%0D%0APING"]) expect((await ask(name)).status).toBe(404);
  });

  test("a join and a renewal that arrive elsewhere are signed by the server with the CA's key", async () => {
    const [first, second, third] = cluster.servers;
    const token = await first.invite("joiner", "--server", second.address);
    await startClient(second, "", ["--join", token], { dir: tempDir(), via: null });
    expect((await third.call("/client/joiner/time")).status).toBe(200);
    const dir = await first.issue("old");
    await backdate(first.dir, dir, "client", "old", 200);
    await (await startClient(third, "", [], { dir })).logged("Renewed the certificate");
    expect(new X509Certificate(credentials(dir, "client").cert).validToDate - Date.now()).toBeGreaterThan(
      364 * 86_400_000,
    );
  });

  test("a deferred event is delivered through another server, and read or cancelled from any", async () => {
    const [first, second, third] = cluster.servers;
    const dir = await first.issue("sleeper");
    const defer = (mark) => eventually(async () => (await second.json(`/client/sleeper/note//${mark}`, later())).id);
    const [kept, dropped] = [await defer("kept"), await defer("dropped")];
    expect((await first.json(`/_/events/${kept}`)).state).toBe("queued");
    expect((await first.json(`/_/events/${dropped}`, { method: "DELETE" })).state).toBe("cancelled");
    await startClient(third, "", HANDLER, { dir });
    expect((await third.settled(kept)).state).toBe("done");
    expect((await first.json(`/_/events/${kept}/reply`)).noted).toBe("kept");
  });
});

async function failoverCluster() {
  const nats = await startNats(3);
  // With a drain this long, a server that waits for nothing in particular fails its test.
  const servers = await startServers(3, [...nats.flags, "--drain", "600"]);
  const env = { NOTES: join(tempDir(), "notes") };
  const all = servers.flatMap(({ address }) => ["--server", address]);
  for (const [index, server] of servers.entries()) {
    const dir = await servers[0].issue(`web${index}`);
    await startClient(server, "", [...HANDLER, ...all], { dir, env });
  }
  return { nats, servers, ran: () => linesOf(env.NOTES).filter((note) => /^m\d/.test(note)) };
}

const NAMES = ["web0", "web1", "web2"];

test("with a server and a NATS node killed under load, every client is reached again and no outcome lies", async () => {
  const { nats, servers, ran } = await failoverCluster();
  const [first, victim, third] = servers;
  const traffic = load([first, third], NAMES);
  await traffic.more(200);
  const inUse = (await first.logged(/Connected to NATS nats=\S+:(\d+)/))[1];
  await Promise.all([victim.kill(), nats.nodes.find(({ port }) => port === Number(inUse)).kill()]);
  for (const server of [first, third])
    for (const name of NAMES) await eventually(async () => (await server.call(`/client/${name}/me`)).status === 200);
  await traffic.more(200);
  const outcomes = await traffic.stop();
  const marks = new Set(ran());
  expect(marks.size).toBe(ran().length);
  for (const [mark, { status, json, delivery }] of outcomes) {
    if (status === 200) expect([json.noted, marks.has(mark)]).toEqual([mark, true]);
    else expect(delivery === "unknown" || (delivery === "not-sent" && !marks.has(mark))).toBe(true);
  }
  expect((await first.json("/_/clients")).unanswered).toEqual([expect.stringMatching(/^hub2-/)]);
  const lines = ndjson((await third.call("/client/*/me")).text);
  expect(lines.filter(({ status }) => status !== 200)).toMatchObject([{ client: null, status: 503 }]);
  expect(lines).toHaveLength(4);
});

test("when a server drains under load, no call fails", async () => {
  const { servers } = await failoverCluster();
  const [first, leaver, third] = servers;
  const traffic = load([first, third], NAMES);
  await traffic.more(200);
  expect(await leaver.kill("SIGTERM")).toBe(0);
  await traffic.more(400);
  expect([...(await traffic.stop()).values()].flatMap(({ exception }) => exception ?? [])).toEqual([]);
  await together([first, third]);
});

test("with NATS down local calls work and remote ones are not-sent, and all recovers, revocations included", async () => {
  const nats = await startNats();
  const [first, second] = await startServers(2, nats.flags);
  const clients = [];
  for (const name of ["web1", "web2"])
    clients.push(await startClient(second, "", [], { dir: await first.issue(name) }));
  expect((await first.call("/client/web1/time")).status).toBe(200);
  await nats.nodes[0].kill();
  for (const server of [first, second]) await server.logged("Lost the connection to NATS");
  expect(await first.call("/client/web1/time")).toMatchObject({ status: 503, delivery: "not-sent" });
  expect((await second.call("/client/web1/time")).status).toBe(200);
  expect([await first.metric("cluster_connected"), (await first.json("/_/clients")).unanswered.length]).toEqual([0, 1]);
  const { id } = await first.json("/client/web1/time", later({}));
  await expect(first.ca("revoke", "web2")).rejects.toThrow("Could not confirm");
  await nats.nodes[0].start();
  await clients[1].logged("revoked");
  expect((await first.settled(id)).state).toBe("done");
  expect((await first.call("/client/web1/time")).status).toBe(200);
});

test("a server that was down catches up on revocations, and keeps them without NATS", async () => {
  const nats = await startNats();
  const [first, second] = await startServers(2, nats.flags);
  const dir = await first.issue("web1");
  await second.kill();
  await expect(first.ca("revoke", "web1")).rejects.toThrow("Could not confirm");
  await second.start();
  await eventually(async () => (await second.call("/client/web1/time")).status === 403);
  await Promise.all([second.kill(), nats.nodes[0].kill()]);
  await second.start();
  const client = await startClient(second, "", [], { dir, connect: false });
  await client.logged("Cannot connect.*revoked");
  expect(await second.connected()).toEqual([]);
});

test("when NATS comes back with nothing, the servers fill its bucket again", async () => {
  const nats = await startNats();
  const [first] = await startServers(1, nats.flags);
  const [dir] = [await first.issue("hub2", "--role", "server"), await first.issue("web1")];
  await first.ca("revoke", "web1");
  await nats.nodes[0].kill();
  rmSync(nats.nodes[0].dir, { recursive: true });
  await nats.nodes[0].start();
  const second = await startServer(nats.flags, { dir });
  await eventually(async () => (await second.call("/client/web1/time")).status === 403);
  expect(await second.ca("list")).toMatch(/^web1 +client +revoked/m);
});

test("a server starts before NATS, and joins when it comes", async () => {
  const nats = await startNats();
  await nats.nodes[0].kill();
  const server = await startServer(nats.flags);
  await server.logged("Cannot reach NATS yet");
  await startClient(server, "web1");
  await nats.nodes[0].start();
  const other = await startServer(nats.flags, { dir: await server.issue("hub2", "--role", "server") });
  await eventually(async () => (await other.call("/client/web1/time")).status === 200);
  expect(await other.metric("cluster_connected")).toBe(1);
});

const LOGINS = {
  "a user and password": async () => ({
    config: 'authorization { user: "hub", password: "p@ss" }',
    flags: (port) => ["--cluster", `nats://hub:p%40ss@127.0.0.1:${port}`],
  }),
  "a token": async () => ({ config: 'authorization { token: "p@ss" }', more: ["--cluster-token", "p@ss"] }),
  "an NKey": async () => {
    const user = nkeys.createUser();
    const seed = join(tempDir(), "seed");
    writeFileSync(seed, user.getSeed());
    return { config: `authorization { users: [{ nkey: "${user.getPublicKey()}" }] }`, more: ["--cluster-creds", seed] };
  },
  "mutual TLS": async () => {
    const ca = await outsideCa();
    const [theirs, ours] = [await ca.dirFor("server", "localhost"), await ca.dirFor("client", "hub")];
    const file = (dir, role, part) => join(dir, `restpipe.${role}.${part}.pem`);
    return {
      config: `tls { cert_file: "${file(theirs, "server", "crt")}", key_file: "${file(theirs, "server", "key")}", ca_file: "${ca.crt}", verify: true }`,
      flags: (port) => ["--cluster", `tls://localhost:${port}`],
      more: [
        "--cluster-ca",
        ca.crt,
        "--cluster-crt",
        file(ours, "client", "crt"),
        "--cluster-key",
        file(ours, "client", "key"),
      ],
    };
  },
};

test.each(Object.keys(LOGINS))("NATS can ask for %s, and a server without it says so", async (kind) => {
  const { config, flags, more = [] } = await LOGINS[kind]();
  const nats = await startNats(1, config);
  const [server] = await startServers(1, [...(flags?.(nats.nodes[0].port) ?? nats.flags), ...more]);
  expect(await server.metric("cluster_connected")).toBe(1);
  expect(server.process.stderr).not.toMatch(/p@ss|p%40ss/);
  const stranger = await startServer(nats.flags);
  await stranger.logged("Cannot reach NATS yet");
  expect(await stranger.metric("cluster_connected")).toBe(0);
});

test("a server is no longer degraded once claims work again, though no further event comes", async () => {
  const nats = await startNats();
  const [server] = await startServers(1, [...nats.flags, ...HANDLER]);
  const client = await startClient(server, "web1");
  await server.logged("Connected to NATS");
  await nats.nodes[0].kill();
  await client.call("/server/note//a", later());
  await server.logged("cannot record who runs them");
  await client.kill();
  // The delivery that was under way must have failed too.
  await eventually(async () => (await server.metric('calls_in_flight{direction="received"}')) === 0);
  await nats.nodes[0].start();
  await eventually(async () => (await server.metric("degraded")) === 0);
  expect(server.process.stderr).toContain("are claimed again");
});
