import { describe, expect, test } from "bun:test";
import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as jwt from "@nats-io/jwt";
import { Kvm } from "@nats-io/kv";
import { outsideCa } from "../harness/certificates.ts";
import { load, natsAdmin, startNats, startServers, together, unsyncedFromNow } from "../harness/cluster.ts";
import { randomBytes, sha256 } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { FAST_HEARTBEATS, HANDLER, later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, linesOf, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";
import { openState } from "../harness/state.ts";

const BUCKET = "KV_restpipe";
const revoke = (server, name) => restpipe(["ca", "revoke", name, "--dir", server.dir]);
const degraded = async (node) => (await node.json("/_/status")).degraded.join("\n");
const sharing = (servers, value = 1) =>
  Promise.all(
    servers.map((server) =>
      eventually(
        async () => (await server.metric("cluster_sharing")) === value,
        () => server.process.stderr,
      ),
    ),
  );
const stored = async ({ streams }, name) =>
  (await streams.getMessage(BUCKET, { last_by_subj: `$KV.restpipe.name.${name}` }))?.json();

/** With the NATS API's own snapshot and restore. */
async function snapshot({ connection, streams }) {
  const [chunks, done] = [[], Promise.withResolvers()];
  connection.subscribe("backup", {
    callback: (_, message) =>
      message.data.length ? chunks.push(Buffer.from(message.data)) && message.respond() : done.resolve(),
  });
  const ask = async (what, body) =>
    (await connection.request(`$JS.API.STREAM.${what}.${BUCKET}`, JSON.stringify(body))).json();
  const { config, state } = await ask("SNAPSHOT", { deliver_subject: "backup", no_consumers: true });
  await done.promise;
  return () =>
    eventually(async () => {
      await streams.delete(BUCKET);
      const { deliver_subject } = await ask("RESTORE", { config, state });
      for (const chunk of chunks) await connection.request(deliver_subject, chunk);
      return !(await connection.request(deliver_subject)).json().error;
    });
}

const MISHAPS = {
  purged: ({ streams }) => streams.purge(BUCKET),
  "purged of its names": ({ streams }) => streams.purge(BUCKET, { filter: "$KV.restpipe.name.>" }),
  "relieved of one key": async ({ connection }) => (await new Kvm(connection).open("restpipe")).delete("name.early"),
  deleted: ({ streams }) => streams.delete(BUCKET),
  recreated: ({ streams, connection }) => streams.delete(BUCKET).then(() => new Kvm(connection).create("restpipe")),
  "restored from a backup": (_, restore) => restore(),
};

test.each(Object.keys(MISHAPS))("a bucket that is %s converges again by itself", async (mishap) => {
  const nats = await startNats();
  const [first, second] = await startServers(2, nats.flags);
  const admin = await natsAdmin(nats);
  const client = await startClient(second, "", [], { dir: await first.issue("web1") });
  await first.issue("early");
  await eventually(() => stored(admin, "early"));
  const restore = await snapshot(admin);
  expect(await revoke(first, "early")).toMatchObject({ code: 0, stderr: "" });
  await eventually(async () => (await stored(admin, "early")).generation);
  await MISHAPS[mishap](admin, restore);
  await eventually(async () => (await stored(admin, "early")).generation);
  // Behind the command's back, so that only the bucket can carry it.
  await MISHAPS[mishap](admin, restore);
  const state = await openState(first.dir);
  state.names.revoke("web1");
  state.ledger.close();
  await client.logged("revoked");
  await sharing([first, second]);
});

test("a server that cannot share revocations says so, and so does a revocation that is not confirmed", async () => {
  const nats = await startNats();
  const [first, second] = await startServers(2, nats.flags);
  const { streams } = await natsAdmin(nats);
  await Promise.all(["web1", "web2"].map((name) => first.issue(name)));
  await streams.update(BUCKET, { max_msg_size: 1 });
  await sharing([first, second], 0);
  await first.logged("can neither spread nor hear revocations");
  expect(await degraded(first)).toContain("can neither spread nor hear");
  await streams.update(BUCKET, { max_msg_size: -1 });
  await eventually(async () => !(await degraded(first)));
  await second.kill();
  expect(await revoke(first, "web1")).toMatchObject({ code: 1, stderr: expect.stringMatching(/not confirm.*hub2-/) });
  const token = (verb) => restpipe(["token", verb, "ci", "--dir", first.dir]);
  expect([(await token("create")).code, (await token("revoke")).code]).toEqual([0, 1]);
  await first.kill();
  expect((await revoke(first, "web2")).stderr).toContain("Could not confirm it with any other server");
});

describe("a client's deferred event that is redelivered to another server", () => {
  async function setUp(size) {
    const dir = tempDir({
      "handler.ts": `import { appendFileSync, existsSync } from "node:fs";
        export async function post_once() {
          appendFileSync(import.meta.dir + "/runs", "ran\\n");
          while (!existsSync(import.meta.dir + "/go")) await Bun.sleep(10);
          return "x".repeat(${size});
        }`,
    });
    const nats = await startNats();
    const servers = await startServers(2, [...nats.flags, "--handler", join(dir, "handler.ts"), ...FAST_HEARTBEATS]);
    const link = await startLink(servers[0].port);
    const client = await startClient(servers[0], "web1", [], { via: link.port });
    await eventually(async () => (await servers[1].metric("cluster_sharing")) === 1);
    const cutPower = unsyncedFromNow(nats.nodes[0]);
    const { id } = await client.json("/server/once", later());
    const runs = () => linesOf(join(dir, "runs")).length;
    await eventually(runs);
    link.swallowing = true;
    const failOver = async () => {
      Object.assign(link, { target: servers[1].port, swallowing: false }).cut();
      await eventually(
        async () => (await client.json(`/_/events/${id}`)).attempts > 1 || (await servers[1].connected()).length,
      );
    };
    const outcome = async () => [
      (await client.settled(id)).state,
      (await client.json(`/_/events/${id}/reply`)).length,
      runs(),
    ];
    return { nats, servers, failOver, outcome, cutPower, go: () => writeFileSync(join(dir, "go"), "") };
  }

  test.each([false, true])("joins the run in progress (with the claims purged: %p)", async (purged) => {
    const { nats, servers, failOver, outcome, go } = await setUp(300_000);
    if (purged) await (await natsAdmin(nats)).streams.purge("restpipe_claims");
    await failOver();
    await eventually(async () => (await servers[1].metric("pipe_calls")) === 1);
    go();
    expect(await outcome()).toEqual(["done", 300_000, 1]);
  });

  test.each([10, 300_000])("gets the reply of %d bytes from a server that has stopped since", async (size) => {
    const { servers, failOver, outcome, go } = await setUp(size);
    go();
    await servers[0].kill("SIGTERM");
    await failOver();
    if (size > 10) {
      await eventually(async () => /does not answer/.test((await servers[1].call("/_/status")).text));
      await servers[0].start();
    }
    expect(await outcome()).toEqual(["done", size, 1]);
  });

  test("runs once though a power cut of NATS has lost its claim", async () => {
    const { servers, failOver, outcome, go, cutPower } = await setUp(10);
    await cutPower();
    await together(servers);
    await failOver();
    go();
    expect(await outcome()).toEqual(["done", 10, 1]);
  });

  test("runs again if the first server crashed in the handler", async () => {
    const { servers, failOver, outcome, go } = await setUp(10);
    await servers[0].kill();
    go();
    await failOver();
    expect(await outcome()).toEqual(["done", 10, 2]);
  });
});

test("a bucket that was made on two NATS nodes gets a third replica when there is one", async () => {
  const nats = await startNats(3, "", 2);
  await startServers(1, nats.flags);
  const { streams } = await natsAdmin(nats);
  expect((await streams.info(BUCKET)).config.num_replicas).toBe(2);
  await nats.nodes[2].start();
  await eventually(async () => (await streams.info(BUCKET)).config.num_replicas === 3);
});

test("a rolling upgrade of NATS fails no call, and cuts no stream", async () => {
  const nats = await startNats(3, 'lame_duck_grace_period: "4s"\nlame_duck_duration: "30s"');
  const [near, far] = await startServers(2, nats.flags);
  await startClient(far, "", HANDLER, { dir: await near.issue("web1") });
  await eventually(async () => (await near.call("/client/web1/me")).status === 200);
  const traffic = load([near], ["web1", "web1", "web1"]);
  const stream = (await near.fetch("/client/web1/endless//upgrade")).body.getReader();
  let upgrading = true;
  const reading = (async () => {
    while (upgrading) if ((await stream.read()).done || (await Bun.sleep(5))) return "ended";
    return "open";
  })().catch(String);
  for (const node of nats.nodes) {
    await node.kill("SIGUSR2");
    await node.start();
    await sharing([near, far]);
    await traffic.more(100);
  }
  upgrading = false;
  expect([...(await traffic.stop()).values()].flatMap(({ exception }) => exception ?? [])).toEqual([]);
  expect(await reading).toBe("open");
  for (const { process } of [near, far]) expect(process.stderr).toMatch(/^(?!.*Lost the).*moves to another/s);
});

test("on a slow link to NATS, bulk in both directions drops neither the connection nor a call", async () => {
  const nats = await startNats();
  const link = await startLink(nats.nodes[0].port, { bytesPerSecond: 250_000, delayMs: 20 });
  const near = await startServer(["--cluster", `nats://127.0.0.1:${link.port}`]);
  const far = await startServer(nats.flags, { dir: await near.issue("hub2", "--role", "server") });
  await startClient(far, "", HANDLER, { dir: await near.issue("web1") });
  await eventually(async () => (await near.call("/client/web1/me")).status === 200);
  const traffic = load([near], ["web1"]);
  const body = randomBytes(60_000);
  const mirrored = await Promise.all(
    Array.from({ length: 40 }, async () => (await near.fetch("/client/web1/mirror", { method: "PUT", body })).bytes()),
  );
  expect(new Set(mirrored.map(sha256))).toEqual(new Set([sha256(body)]));
  expect([...(await traffic.stop()).values()].flatMap(({ exception }) => exception ?? [])).toEqual([]);
  expect([link.accepted.length, await degraded(near)]).toEqual([1, ""]);
});

/** An operator, an account and the means to sign its users. */
async function operatorMode(jetstream = true) {
  const [operator, system, account] = [jwt.createOperator(), jwt.createAccount(), jwt.createAccount()];
  const unlimited = Object.fromEntries(
    "subs conn leaf imports exports data payload".split(" ").map((name) => [name, -1]),
  );
  const storage = jetstream && { mem_storage: -1, disk_storage: -1, streams: -1, consumer: -1 };
  const limits = { ...unlimited, wildcards: true, ...storage };
  const preload = async (key, claims) =>
    `${key.getPublicKey()}: "${await jwt.encodeAccount("account", key, claims, { signer: operator })}"`;
  return {
    config: `operator: "${await jwt.encodeOperator("operator", operator, {})}"\nsystem_account: ${system.getPublicKey()}
      resolver: MEMORY\nresolver_preload { ${await preload(system, {})}\n${await preload(account, { limits })} }`,
    async credentials(options) {
      const user = jwt.createUser();
      return Buffer.from(jwt.fmtCreds(await jwt.encodeUser("hub", user, account, {}, options), user)).toString();
    },
  };
}

test("JWT credentials work with no final newline, and are read again when they have expired", async () => {
  const { config, credentials } = await operatorMode();
  const nats = await startNats(1, config);
  const path = join(tempDir({ creds: await credentials({ exp: Math.floor(Date.now() / 1000) + 6 }) }), "creds");
  const [server] = await startServers(1, [...nats.flags, "--cluster-creds", path]);
  writeFileSync(path, (await credentials()).replace(/(END USER NKEY SEED-+).*/s, "$1").replaceAll("\n", "\r\n"));
  await server.logged("Connected to NATS", 2);
  await sharing([server]);
  const doctor = ["doctor", "server", "--dir", server.dir, "--listen", server.address, ...nats.flags];
  expect((await restpipe([...doctor, "--cluster-creds", path])).stdout).toContain("with JetStream");
});

test("doctor fails an account that has no JetStream", async () => {
  const { config, credentials } = await operatorMode(false);
  const [nats, server] = [await startNats(1, config), await startServer()];
  const flags = [...nats.flags, "--cluster-creds", join(tempDir({ creds: await credentials() }), "creds")];
  const { code, stdout } = await restpipe([
    "doctor",
    "server",
    "--dir",
    server.dir,
    "--listen",
    server.address,
    ...flags,
  ]);
  expect([code, stdout]).toEqual([1, expect.stringContaining("This account cannot use JetStream")]);
});

test("TLS files for NATS are read for each connection", async () => {
  const dir = tempDir();
  const at = (name) => join(dir, name);
  async function rotate() {
    const ca = await outsideCa();
    const files = { nats: await ca.issue("localhost", { san: "DNS:localhost" }), hub: await ca.issue("hub") };
    for (const who in files) for (const part of ["key", "crt"]) copyFileSync(files[who][part], at(`${who}.${part}`));
    copyFileSync(ca.crt, at("ca"));
  }
  await rotate();
  const tls = `tls { cert_file: "${at("nats.crt")}", key_file: "${at("nats.key")}", ca_file: "${at("ca")}", verify: true }`;
  const [node] = (await startNats(1, tls)).nodes;
  const files = ["--cluster-ca", at("ca"), "--cluster-crt", at("hub.crt"), "--cluster-key", at("hub.key")];
  const [server] = await startServers(1, ["--cluster", `tls://localhost:${node.port}`, ...files]);
  await rotate();
  await node.kill();
  await node.start();
  await server.logged("Connected to NATS", 2);
  await sharing([server]);
});

test("a released server and a new one work in one cluster", async () => {
  const [nats, { binary }] = [await startNats(), await buildRelease()];
  const fresh = await startServer(nats.flags);
  const old = await startServer(nats.flags, { binary, dir: await fresh.issue("hub2", "--role", "server") });
  const body = randomBytes(12 << 20);
  for (const [name, near, far] of [
    ["web1", fresh, old],
    ["web2", old, fresh],
  ]) {
    const client = await startClient(far, "", HANDLER, { dir: await fresh.issue(name) });
    await eventually(async () => (await near.call(`/client/${name}/me`)).status === 200);
    expect(sha256(await (await near.fetch(`/client/${name}/mirror`, { method: "PUT", body })).bytes())).toBe(
      sha256(body),
    );
    expect((await client.settled((await client.json("/server/time", later({}))).id)).state).toBe("done");
    // The first release cannot confirm one, and hears of it from the bucket.
    expect((await restpipe(["ca", "revoke", name, "--dir", near.dir], near === old ? { binary } : {})).code).toBe(
      name === "web1" ? 1 : 0,
    );
    await client.logged("revoked");
  }
});
