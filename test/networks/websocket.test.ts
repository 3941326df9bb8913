import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { cpSync, readFileSync, statSync, truncateSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { backdate, outsideCa } from "../harness/certificates.ts";
import { codeIn } from "../harness/docs.ts";
import { curl, sha256 } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { startNginx } from "../harness/nginx.ts";
import { DIRECTIONS, HANDLER, later, startClient, startServer, towards } from "../harness/nodes.ts";
import { defer, eventually, freePort, linesOf, mustExec, restpipe, tempDir, tool } from "../harness/process.ts";
import { startCaddy, startProgram } from "../harness/programs.ts";
import { dialRaw } from "../harness/raw-http.ts";
import { shared } from "../harness/shared.ts";
import { received } from "../harness/tcp.ts";

const OPENING =
  "GET / HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n";
const documented = (language) => codeIn("docs/networks.md", language)[0];
const outer = shared(async () => {
  const ca = await outsideCa();
  return {
    ca,
    env: { NODE_EXTRA_CA_CERTS: ca.crt },
    ...(await ca.issue("hub", { purpose: "server", san: "DNS:localhost" })),
  };
});

const PROXIES = {
  nginx: (port, ws) =>
    startNginx(
      documented("nginx")
        .replace("443", `127.0.0.1:${port}`)
        .replace(":1235", `:${ws}`)
        .replace("/etc/ssl/hub.crt", outer.crt)
        .replace("/etc/ssl/hub.key", outer.key),
      port,
    ),
  Caddy: (port, ws) =>
    startCaddy(
      documented("caddyfile")
        .replace("hub.example.com {", `localhost:${port} {\ntls ${outer.crt} ${outer.key}`)
        .replace(":1235", `:${ws}`),
      port,
    ),
};

async function startHub(flags = [], options = {}) {
  const ws = freePort();
  return Object.assign(await startServer([...HANDLER, "--listen-ws", ws, ...flags], options), {
    ws,
    wsUrl: `ws://127.0.0.1:${ws}/`,
  });
}
const dialling = (hub, name, url, flags = [], options = {}) =>
  startClient(hub, name, [...HANDLER, "--server", url, ...flags], { via: null, env: outer.env, ...options });

test.each(Object.keys(PROXIES))(
  "a client joins through %s as the docs configure it, and 1 GiB each way to a slow reader grows no process by 64 MB",
  async (proxy) => {
    const files = tempDir({ big: "" });
    truncateSync(join(files, "big"), 2 ** 30);
    const [port, flags] = [freePort(), ["--files", `data=${files}`]];
    const hub = await startHub(flags);
    await PROXIES[proxy](port, hub.ws);
    const token = await hub.invite("web1", "--server", `wss://localhost:${port}/pipe`);
    const client = await startClient(hub, "", [...HANDLER, ...flags, "--join", token], {
      dir: tempDir(),
      via: null,
      env: outer.env,
    });
    const body = randomBytes(3 << 20);
    for (const direction of DIRECTIONS)
      expect(await towards({ server: hub, client }, direction).json("hash", { method: "PUT", body })).toBe(
        sha256(body),
      );
    const before = [hub, client].map(({ process }) => process.memory());
    for (const url of [`${client.url}/server/data/big`, `${hub.url}/client/web1/data/big`])
      expect(await mustExec(curl("--limit-rate", "200M", "-o", "/dev/null", "-w", "%{size_download}", url))).toBe(
        String(2 ** 30),
      );
    for (const [at, { process }] of [hub, client].entries())
      expect(process.memory("VmHWM") - before[at]).toBeLessThan(64e6);
    expect(
      (await fetch(`https://localhost:${port}/pipe/health`, { tls: { ca: readFileSync(outer.ca.crt) } })).status,
    ).toBe(200);
    expect([await hub.metric("pipes_opened_total"), /warn/.test(hub.process.stderr)]).toEqual([1, false]);
    await client.kill();
    await client.start();
    await client.healthy();
    expect(await restpipe(["doctor", "--dir", client.dir], { env: outer.env })).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^ok +websocket/m),
    });
  },
);

test("inside a WebSocket, only the right certificates pass, on either side", async () => {
  const [hub, stranger] = [await startHub(), await startHub()];
  const foreign = await stranger.issue("web1");
  await (await dialling(hub, "", hub.wsUrl, [], { dir: foreign, connect: false })).logged(
    "server's certificate was not issued by a CA that the client trusts",
  );
  const impostor = await stranger.issue("web2");
  cpSync(join(hub.dir, "ca.crt.pem"), join(impostor, "ca.crt.pem"));
  await (await dialling(hub, "", hub.wsUrl, [], { dir: impostor, connect: false })).logged(
    '"web2" was not issued by a CA that the server trusts',
  );
  const client = await dialling(hub, "web3", hub.wsUrl);
  expect(await hub.connected()).toEqual(["web3"]);
  await hub.ca("revoke", "web3");
  await client.logged("Cannot connect.*has been revoked");
});

test("a client renews over a WebSocket, through an HTTP proxy, and fails over between it and a plain address", async () => {
  const hub = await startHub();
  const [port, tinyproxy] = [freePort(), freePort()];
  const nginx = await PROXIES.nginx(port, hub.ws);
  const conf = join(tempDir({ conf: `Port ${tinyproxy}\nListen 127.0.0.1\nLogLevel Connect\n` }), "conf");
  const proxy = await startProgram([tool("tinyproxy", "tinyproxy-bin"), "-d", "-c", conf], tinyproxy);
  const dir = await hub.issue("web1");
  await backdate(hub.dir, dir, "client", "web1", 200);
  const client = await dialling(
    hub,
    "",
    `wss://localhost:${port}/pipe`,
    ["--server", hub.address, "--proxy", `127.0.0.1:${tinyproxy}`],
    { dir },
  );
  await client.logged("Connected to wss:[^]*Renewed the certificate[^]*Connected to wss:");
  await eventually(() => proxy.stdout.includes(`CONNECT localhost:${port}`));
  await nginx.kill();
  await client.logged(`Connected to ${hub.address}`);
  expect(await hub.json("/client/web1/time/utc")).toBe("utc");
});

test("a web server that refuses, has no upstream, shows a login page or is not trusted is named in the log and by doctor", async () => {
  const hub = await startHub();
  const port = freePort();
  await startNginx(
    `server { listen 127.0.0.1:${port} ssl; ssl_certificate ${outer.crt}; ssl_certificate_key ${outer.key};
      location /closed { return 403; }
      location /down { proxy_pass http://127.0.0.1:${freePort()}; }
      location /login { default_type text/html; return 200 "<form>"; }
      location /sso { return 302 https://sso.invalid/login?secret; }
      location /plain { proxy_pass http://127.0.0.1:${hub.ws}; } }`,
    port,
  );
  const dir = await hub.issue("web1");
  for (const [place, words, env = outer.env] of [
    ["localhost/closed", "answered 403 Forbidden"],
    ["localhost/down", "answered 502 Bad Gateway. It cannot reach restpipe"],
    ["localhost/login", "answered 200 OK with a web page, which may be a login page"],
    ["localhost/sso", "redirect to https://sso.invalid/login, which"],
    ["localhost/plain", "answered 426 .* Upgrade and Connection"],
    ["127.0.0.1/", "certificate is for localhost, not 127.0.0.1"],
    ["localhost/", "certificate is not trusted .*NODE_EXTRA_CA_CERTS", { NODE_TLS_REJECT_UNAUTHORIZED: "0" }],
  ]) {
    const url = `wss://${place.replace("/", `:${port}/`)}`;
    const client = await dialling(hub, "", url, [], { dir, env, connect: false });
    await client.logged(words);
    await client.kill();
    expect((await restpipe(["doctor", "--dir", dir, "--server", url], { env })).stdout).toMatch(
      new RegExp(`^FAIL +websocket .*${words}`, "m"),
    );
  }
});

test("a proxy that cuts every connection again and again loses no accepted event, and runs none twice", async () => {
  const notes = join(tempDir(), "notes");
  const hub = await startHub([], { env: { NOTES: notes } });
  const link = await startLink(hub.ws, { delayMs: 2 });
  const client = await dialling(hub, "web1", `ws://127.0.0.1:${link.port}`, [], { env: { NOTES: notes } });
  const cutter = setInterval(() => link.cut(), 1000);
  defer(() => clearInterval(cutter));
  const accepted = [];
  while (link.accepted.length < 6) {
    const [node, path] = accepted.length % 2 ? [hub, "/client/web1"] : [client, "/server"];
    const { id } = await node.json(`${path}/note//m${accepted.length}`, later());
    if (accepted.push([node, id]) % 25 === 0) await node.settled(id);
  }
  for (const [node, id] of accepted) expect((await node.settled(id)).state).toBe("done");
  expect(
    linesOf(notes)
      .filter((note) => /^m\d/.test(note))
      .sort(),
  ).toEqual(accepted.map((_, n) => `m${n}`).sort());
});

test("the listener closes connections that dawdle, say too much or send text, and a stranger's WebSocket library can talk to it", async () => {
  const hub = await startHub(["--heartbeat", "0.2", "--heartbeat-timeout", "1"]);
  const closed = (bytes) => {
    const socket = dialRaw(hub.ws);
    socket.write(bytes);
    return received(socket);
  };
  const ends = await Promise.all(["", "GET / HT", `GET /${"x".repeat(20_000)}`, OPENING].map(closed));
  expect(ends.map(({ text }) => text.includes("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="))).toEqual([false, false, false, true]);
  const theirs = new WebSocket(hub.wsUrl, "restpipe");
  const next = (name) => new Promise((resolve) => theirs.addEventListener(name, resolve));
  await next("open");
  theirs.ping("there?");
  expect(String((await next("pong")).data)).toBe("there?");
  theirs.send("text");
  await next("close");
  await eventually(async () => (await hub.metric("handshakes")) === 0);
});

test("a proxy that takes each message apart and frames it anew changes nothing", async () => {
  const hub = await startHub();
  const relay = Bun.serve({
    hostname: "127.0.0.1",
    port: freePort(),
    async fetch(request, server) {
      const far = new WebSocket(hub.wsUrl);
      await new Promise((resolve) => far.addEventListener("open", resolve));
      server.upgrade(request, { data: far });
    },
    websocket: {
      open: (near) => near.data.addEventListener("message", ({ data }) => near.send(data)),
      message(near, bytes) {
        for (let at = 0; at < bytes.length; at += 70_001) near.data.send(bytes.subarray(at, at + 70_001));
      },
    },
  });
  defer(() => void relay.stop(true));
  await dialling(hub, "web1", `ws://127.0.0.1:${relay.port}`);
  const body = randomBytes(20 << 20);
  expect(sha256(await (await hub.fetch("/client/web1/mirror", { method: "PUT", body })).bytes())).toBe(sha256(body));
});

test("the listener holds a peer to RFC 6455, and answers a Close with a Close", async () => {
  const hub = await startHub();
  const answer = (text, ...frame) =>
    new Promise((resolve, reject) => {
      const [socket, pieces] = [net.connect(hub.ws, "127.0.0.1"), []];
      socket.write(Buffer.concat([Buffer.from(text), Buffer.from(frame)]));
      socket.on("data", (piece) => pieces.push(piece)).on("error", reject);
      socket.on("end", () => resolve(Buffer.concat(pieces).toString("latin1")));
    });
  expect(await answer(OPENING.replace("13", "8"))).toMatch(/^HTTP\/1.1 426 .*Sec-WebSocket-Version: 13/s);
  expect(await answer(OPENING.replace("==", ""))).toStartWith("HTTP/1.1 400 ");
  for (const [frame, code] of [
    [[0x88, 0x80, 0, 0, 0, 0], "\x03\xe8"],
    [[0x82, 0x01, 0x16], "\x03\xea"],
    [[0x80, 0x80, 0, 0, 0, 0], "\x03\xea"],
  ])
    expect(await answer(OPENING, ...frame)).toEndWith(`\r\n\r\n\x88\x02${code}`);
  await eventually(async () => (await hub.metric("handshakes")) === 0);
});

test("a password in the server's URL opens an ingress that asks for one, and is in no message", async () => {
  const [hub, port] = [await startHub(), freePort()];
  const users = join(tempDir({ users: "ops:{PLAIN}hunter/2\n" }), "users");
  await startNginx(
    documented("nginx")
      .replace("443 ssl", `127.0.0.1:${port}`)
      .replace(/ssl_cert.*/g, "")
      .replace(":1235;", `:${hub.ws}; auth_basic pipe; auth_basic_user_file ${users};`),
    port,
  );
  const url = (login) => `ws://${login}127.0.0.1:${port}/pipe`;
  const [good, dir] = [url("ops:hunter%2F2@"), tempDir()];
  const client = await startClient(hub, "", ["--join", await hub.invite("web1", "--server", good)], { dir, via: null });
  const wrong = await dialling(hub, "web2", url("ops:hunter3@"), [], { connect: false });
  await wrong.logged("401 Unauthorized. Check the user and password in the server's URL");
  await (await dialling(hub, "web3", url(""), [], { connect: false })).logged("Put user:password@ before the host");
  const results = await Promise.all(
    [
      ["doctor", "--dir", dir],
      ["identity", "show", "--json", "--dir", dir],
      ["config", "client", "--server", good],
      ["client", "--server", "wss://ops:hunter#2@host/pipe"],
      ["client", "--server", "wss://ops:12/hunter@host/pipe"],
      ["ca", "invite", "web4", "--server", "wss://ops:hunter/2@host/", "--dir", hub.dir],
      ["service", "install", "client", "--print", "--server", good],
      ["ca", "move", "--server", good, "--json", "--dir", hub.dir],
    ].map((words) => restpipe(words)),
  );
  expect(results.map(({ code }) => code)).toEqual([0, 0, 0, 2, 2, 2, 0, 0]);
  const said = JSON.stringify([results, client.process.stderr, wrong.process.stderr, await hub.json("/_/audit")]);
  expect([said.includes("hunter"), statSync(join(dir, "restpipe.client.json")).mode & 0o77]).toEqual([false, 0]);
});
