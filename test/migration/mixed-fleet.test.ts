import { expect, test } from "bun:test";
import { X509Certificate } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { loadSettings } from "../../src/config/load.ts";
import { protocol1 } from "../../src/wire/codec.ts";
import { backdate, caKit, DAY_MS, outsideCa } from "../harness/certificates.ts";
import { listen } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { startClient, startPair, startServer } from "../harness/nodes.ts";
import { answerHeartbeats, credentials, dialPeer, frame, listenPeer } from "../harness/peer.ts";
import { eventually, exec, freePort, mustRestpipe, restpipe, tempDir, tool } from "../harness/process.ts";
import { startProgram } from "../harness/programs.ts";

const HANDLERS = `import { ConnectionStateEvents } from "restpipe";
  const seen = [];
  export class States extends ConnectionStateEvents {
    connect_success(attempts, since) { seen.push(["success", attempts > 1, since instanceof Date]); }
    connect_fail(attempts) { if (attempts === 1) seen.push(["fail"]); }
  }
  export default class {
    get_seen = () => seen;
    get_address = (ctx) => ctx.participant_address;
    async get_move(ctx, [type = ")", { a, b } = {}], /* (, */ from, to, mode = "copy") { return [from, to, mode]; }
    get_arrow = async (_, __, größe) => größe;
    *["get_" + String("computed")](_, __, name) { yield name; }
    get_status = (_, __, status) => new Response(new Uint8Array([104, 105, 255]), { status: Number(status) });
  }`;
const handlers = () => ["--handler", join(tempDir({ "handler.ts": HANDLERS }), "handler.ts")];

test("a required parameter that the path does not give comes from the query, by its name", async () => {
  const { client } = await startPair(handlers());
  for (const [path, value] of [
    ["move?to=b+c&from=%2Fa", ["/a", "b c", "copy"]],
    ["move//a?to=&from=ignored", ["a", "", "copy"]],
    ["move//a/b?to=ignored&mode=ignored", ["a", "b", "copy"]],
    ["arrow?gr%C3%B6%C3%9Fe=7", "7"],
  ])
    expect([path, await client.json(`/server/${path}`)]).toEqual([path, value]);
  expect((await client.call("/server/computed?name=x")).status).toBe(200);
  for (const [path, cause] of [
    ["move?from=a", "move?from=…&to=…"],
    ["move?from=a&to=b&to=c", "gives to twice"],
    ["move?from=a&to=%FF", "not UTF-8"],
  ])
    expect(await client.call(`/server/${path}`)).toMatchObject({
      status: 400,
      exception: { message: expect.stringContaining(cause) },
    });
});

test("the hooks' real names and participant_address work", async () => {
  const server = await startServer();
  const link = await startLink(server.port, { refusing: true });
  const client = await startClient(server, "web1", handlers(), { via: link.port, connect: false });
  await client.logged("Cannot connect");
  link.refusing = false;
  await client.logged("Connected to");
  expect(await server.json("/client/web1/seen")).toEqual([["fail"], ["success", true, true]]);
  expect(await server.json("/client/web1/address")).toBe("127.0.0.1");
});

test("every key of a 0.2 config module is used, or passed over with one warning", async () => {
  const passed = [
    "RECONNECT_DELAY_S",
    "MAX_CONNECT_ATTEMPTS",
    "MINIMAL_CONNECTION_FAIL_REATTEMPT_WAIT_TIME_S",
    "DEFAULT_READ_CHUNK_LENGTH",
    "OUR_SITE",
  ];
  const cwd = tempDir({
    "states.ts": 'export class States { connection_added(peer) { console.error("added", peer.name); } }',
    "myconfig.ts": `export const CONNECTION_STATE_CHANGE_EVENT_CLASS = "states.States", CLIENT_HOSTNAME_RESOLVER_CLS = null, ${passed.map((key) => `${key} = 1`)};`,
    "typo.ts": 'export const TARGET_HOSTNAM = "a";',
  });
  const server = await startServer([], { cwd, dns: true, env: { RP_SERVER_USER_CONFIG_MODULE: "myconfig" } });
  await startClient(server, "web1");
  await server.logged("added web1");
  const warnings = server.process.stderr.match(/warn(?!.*added).*/g);
  expect([warnings.length, passed.filter((key) => !warnings[0].includes(key))]).toEqual([1, []]);
  await expect(loadSettings("client", { config: join(cwd, "typo.ts") }, {})).rejects.toThrow(
    "Did you mean TARGET_HOSTNAME?",
  );
});

test("a 0.2 client with a slow heartbeat is borne for twice RP_CLIENT_HEARTBEAT_INTERVAL_S", async () => {
  const server = await startServer(["--heartbeat-timeout", "0.5"], { env: { RP_CLIENT_HEARTBEAT_INTERVAL_S: "1" } });
  await dialPeer(server.port, credentials(await server.issue("old"), "client"));
  await server.logged("old disconnected: nothing was heard for 2 s");
});

test("a busy 0.2 server is borne for a heartbeat and then its timeout, as 0.2's client bears it", async () => {
  const ca = await startServer();
  let busy = false;
  const old = await listenPeer(credentials(ca.dir, "server"), {
    onFrame: (...what) => !busy && answerHeartbeats(...what),
  });
  const client = await startClient(old, "", ["--heartbeat", "0.5", "--heartbeat-timeout", "1"], {
    dir: await ca.issue("web1"),
  });
  busy = true;
  await client.logged("nothing was heard for 1.5 s");
});

test("a status that is not a success reaches a 0.2 caller as a return code with its exception", async () => {
  const service = await listen(
    http.createServer(({ url }, response) => response.writeHead(Number(url.slice(1))).end("why")),
  );
  const server = await startServer([
    ...handlers(),
    "--forward",
    `app=http://127.0.0.1:${service}`,
    "--files",
    `files=${tempDir()}`,
  ]);
  const peer = await dialPeer(server.port, credentials(await server.issue("old"), "client"));
  const ask = async (noun) => {
    peer.write(frame(0x02, 1e9, protocol1.Event.encode({ version: 1, verb: "get", noun }).finish()));
    const { code, mimetype, data } = protocol1.EventReply.decode((await peer.next(0x81)).payload);
    return [code, code ? [mimetype, JSON.parse(Buffer.from(data)).exception] : String(Buffer.from(data))];
  };
  const failure = (code, message) => [
    code,
    ["application/json", { message: expect.stringMatching(message), traceback: "", class: expect.any(String) }],
  ];
  expect(await ask("app/201")).toEqual([0, "why"]);
  for (const status of [302, 404, 500]) {
    expect(await ask(`app/${status}`)).toEqual(failure(251, new RegExp(`${status}.*why`)));
    expect(await ask(`status//${status}`)).toEqual(failure(251, new RegExp(`${status}.*hi`)));
  }
  expect(await ask("files/missing")).toEqual(failure(255, /no such file/));
});

test.each(["-tls1_2", "-tls1_3"])(
  "a CaKit certificate over %s is logged with its cause and fix, at a limited rate",
  async (version) => {
    const server = await startServer();
    const cwd = tempDir(await (await caKit()).issue("old"));
    const dial = `openssl s_client ${version} -cipher DEFAULT:@SECLEVEL=0 -cert cert -key key -connect ${server.address} -quiet`;
    await exec(["sh", "-c", `for n in $(seq 60); do ${dial}; done`], { cwd });
    await server.logged(/Refused a connection.*CaKit.*ca issue NAME --legacy.*address=127\.0\.0\.1/);
    await eventually(async () => (await server.metric("connections_refused_total")) === 60);
    expect(server.process.stderr.match(/CaKit/g).length).toBeLessThan(60);
  },
);

test("ca issue --legacy gives an RSA key in the oldest form and ten years, which restpipe can use too", async () => {
  const server = await startServer();
  const dir = await server.issue("old", "--legacy");
  const { key, cert } = credentials(dir, "client");
  const years = (new X509Certificate(cert).validToDate - Date.now()) / (365 * DAY_MS);
  expect([key.split("\n")[0], Math.round(years)]).toEqual(["-----BEGIN RSA PRIVATE KEY-----", 10]);
  await startClient(server, "old", [], { dir });
});

test("the log and `clients` warn of a protocol 1 peer near its expiry, and of no other", async () => {
  const server = await startServer();
  for (const [name, days] of [
    ["ending", 350],
    ["fresh", 100],
  ]) {
    const dir = await server.issue(name);
    await backdate(server.dir, dir, "client", name, days);
    await dialPeer(server.port, credentials(dir, "client"));
    await server.logged(`${name} connected`);
  }
  const warning = /certificate of ending.*expires on .*ca issue ending --legacy/;
  await server.logged(warning);
  const { stderr } = await restpipe(["clients", "--http", server.http]);
  expect([stderr, stderr + server.process.stderr]).toEqual([
    expect.stringMatching(warning),
    expect.not.stringContaining("certificate of fresh"),
  ]);
});

test("0.2's identity commands replace what is there and keep it, and leave the other role's files alone", async () => {
  const server = await startServer();
  const [other, before] = [await outsideCa(), readFileSync(join(server.dir, "ca.crt.pem"), "utf8")];
  const env = { RP_CLIENT_CERT_PATH: server.dir };
  writeFileSync(join(server.dir, "restpipe.client.key.pem"), (await (await caKit()).issue("old")).key);
  const from = await other.dirFor("client", "web9");
  await mustRestpipe(
    ["rp_client_set_identity", join(from, "restpipe.client.key.pem"), join(from, "restpipe.client.crt.pem")],
    { env },
  );
  expect(readFileSync(join(server.dir, "ca.crt.pem"), "utf8")).toBe(before);
  expect(Array.from(new Bun.Glob("restpipe.client.key.pem.*.old").scanSync(server.dir))).toHaveLength(1);
  await startClient(await startServer([], { dir: await other.dirFor("server", "hub") }), "web9", [], {
    dir: server.dir,
  });
});

test.each(["-tls1_2", "-tls1_3"])(
  "a client that meets a server's CaKit certificate over %s names the fix",
  async (version) => {
    const [port, cwd] = [freePort(), tempDir(await (await caKit()).issue("old"))];
    const serve = `s_server ${version} -cipher DEFAULT:@SECLEVEL=0 -cert cert -key key -www -accept 127.0.0.1:${port}`;
    await startProgram([tool("openssl"), ...serve.split(" ")], port, { cwd });
    const client = await startClient(await startServer(), "web1", [], { via: port, connect: false });
    await client.logged(/Cannot connect.*CaKit.*Move the server first/);
  },
);
