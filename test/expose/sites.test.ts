import { expect, test } from "bun:test";
import { copyFileSync, readFileSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import tls from "node:tls";
import { outsideCa } from "../harness/certificates.ts";
import { listen, randomBytes } from "../harness/http.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort, restpipe, tempDir } from "../harness/process.ts";
import { dialRaw, exchange, rawService, readerOf, readResponse, writePieces } from "../harness/raw-http.ts";
import { buildRelease } from "../harness/released.ts";
import { shared } from "../harness/shared.ts";
import { received, through } from "../harness/tcp.ts";

const config = (values) => ["--config", join(tempDir({ "config.json": JSON.stringify(values) }), "config.json")];
const get = (port, target, ...fields) =>
  exchange(port, [`GET ${target} HTTP/1.1\r\n${(fields.length ? fields : ["Host: localhost"]).join("\r\n")}\r\n\r\n`]);
const text = async (...request) => String((await get(...request)).bytes);

const service = rawService(async (head, reader, socket) => {
  const target = head.start.split(" ")[1];
  if (head.get("upgrade") && target === "/switch") {
    socket.write(
      `HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: ${head.get("upgrade")}\r\nX-Said: yes\r\n\r\nfirst,`,
    );
    return socket.end((await reader.body({ get() {} }, true)).bytes) && Bun.sleep(100);
  }
  const { bytes, trailers } = await reader.body(head);
  if (target === "/slow") return socket.write("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\n");
  if (target === "/cut")
    return writePieces(socket, ["HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n", 50]).then(() =>
      socket.destroy(),
    );
  const said = JSON.stringify({ target, fields: Object.fromEntries(head.fields), body: String(bytes), trailers });
  socket.write(
    `HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n${said.length.toString(16)}\r\n${said}\r\n0\r\nX-Sum: 7\r\n\r\n`,
  );
});

const world = shared(async () => {
  const ports = { app: freePort(), fleet: freePort(), files: freePort(), code: freePort(), locked: freePort() };
  const dir = tempDir({
    "www/index.html": "<h1>home</h1>",
    "www/large": randomBytes(3_000_000),
    "handler.ts": `export default { get_code: (_, __, ...args) => args, get_code_secret: () => "secret", get_app_secret: () => "secret",
      get_broken() { throw new Error("secret"); }, get_hang: () => new Promise(() => {}) };`,
  });
  const app = await listen(net.createServer({ allowHalfOpen: true }, service));
  const offers = [
    "--forward",
    `app=http://127.0.0.1:${app}`,
    "--files",
    `files=${dir}/www`,
    "--handler",
    `${dir}/handler.ts`,
    "--max-inflight",
    "20",
  ];
  const expose = [
    ...["app", "files", "code"].map((noun) => `${ports[noun]}=/client/web1/${noun}`),
    { listen: ports.fleet, to: "/client/web{name}/app" },
    ...["broken", "hang"].map((noun) => ({ listen: ports.fleet, host: `${noun}.test`, to: `/client/web1/${noun}` })),
    { listen: ports.fleet, host: "{name}.code.test", to: "/client/{name}/code" },
    { listen: ports.locked, to: "/client/web1/app", password: "pass:wörd" },
  ];
  const server = await startServer(config({ expose }));
  await startClient(server, "web1", offers);
  await startClient(server, "db1", offers);
  await startClient(server, "webold", offers, { binary: (await buildRelease()).binary });
  await server.issue("web2");
  return { server, ...ports };
});

test("the service sees the visitor's Host and URL, and forwarding headers that a visitor cannot forge", async () => {
  const forged = [
    "Forwarded",
    "X-Forwarded-For",
    "X_Forwarded_Proto",
    "X-Forwarded-Prefix",
    "X-Real-IP",
    "X-Restpipe-Peer",
    "X-Event-Id",
  ];
  const own = [
    "Host: localhost:77",
    "Prefer: respond-async",
    "Idempotency-Key: 1",
    "X-Event-Timeout: x",
    "Connection: x-forwarded-for",
  ];
  const seen = await text(world.app, "//a/./%2F\\b?q='\"", ...own, ...forged.map((name) => `${name}: forged`));
  expect(seen).not.toContain("forged");
  expect(JSON.parse(seen)).toMatchObject({
    target: "//a/./%2F\\b?q='\"",
    fields: {
      Host: "localhost:77",
      Prefer: "respond-async",
      "Idempotency-Key": "1",
      "X-Forwarded-For": "127.0.0.1",
      "X-Forwarded-Host": "localhost:77",
      "X-Forwarded-Proto": "http",
    },
  });
});

test("a GET's body, trailers both ways and a large length all pass, and a slow reply starts at once", async () => {
  const head = "GET / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n";
  const { bytes, trailers } = await exchange(world.app, [head, "2\r\nhi\r\n0\r\nX-Check: 1\r\n\r\n"]);
  expect([JSON.parse(bytes), trailers]).toMatchObject([{ body: "hi", trailers: [["x-check", "1"]] }, [["x-sum", "7"]]]);
  expect((await get(world.files, "/large")).get("content-length")).toBe("3000000");
  const socket = dialRaw(world.app);
  socket.write("GET /slow HTTP/1.1\r\nHost: localhost\r\n\r\n");
  expect((await readerOf(socket).head()).get("content-length")).toBe("10");
  socket.destroy();
});

test.each(["1.1", "1.0"])("a cut reply is an error over HTTP/%s", async (version) => {
  expect(await exchange(world.app, [`GET /cut HTTP/${version}\r\nHost: localhost\r\n\r\n`])).toMatchObject({
    status: 200,
    whole: false,
  });
});

test("any upgrade passes as bytes, a declined one is an answer, and an offer of HTTP/2 is ignored", async () => {
  const ask = (target, to) =>
    `GET ${target} HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: ${to}\r\n\r\n`;
  expect(await through(world.app, `${ask("/switch", "own/1")}early`)).toMatchObject({
    how: "end",
    text: expect.stringMatching(/^HTTP\/1.1 101 .*Upgrade: own\/1\r\nX-Said: yes\r\n\r\nfirst,early$/s),
  });
  const declined = await exchange(world.app, [ask("/", "own/1")]);
  expect([declined.status, declined.whole, JSON.parse(declined.bytes).fields.Upgrade]).toEqual([200, true, "own/1"]);
  expect(JSON.parse((await exchange(world.app, [ask("/switch", "h2c")])).bytes).fields.Upgrade).toBeUndefined();
  expect(String((await exchange(world.code, [ask("/a", "websocket")])).bytes)).toBe('["a"]');
  expect(
    (await world.server.call("/client/web1/app", { headers: { upgrade: "websocket", connection: "upgrade" } })).text,
  ).toContain("--expose");
});

test("files and handlers are sites, and their pages are not sandboxed", async () => {
  const page = await get(world.files, "/", "Host: localhost", "Accept: text/html", "Sec-Fetch-Dest: document");
  expect([String(page.bytes), page.get("content-security-policy")]).toEqual(["<h1>home</h1>", undefined]);
  expect([await text(world.code, "/"), await text(world.code, "/a/b%20c")]).toEqual(["[]", '["a","b c"]']);
});

test("no spelling of a path reaches another noun, on a released client either", async () => {
  const paths = [
    "/secret",
    "/../code_secret",
    "/%2e%2e/code_secret",
    "/..\\code_secret",
    "//secret",
    "/_secret",
    "/%2Fsecret",
    "/_/clients",
    "/../../../_/status",
    "http://localhost/../secret",
  ];
  const tryAll = (host) =>
    [...paths, "secret", "_secret", "*", "?/secret"].map(async (path) => {
      const answer = await text(world.fleet, path.replace("localhost", host), `Host: ${host}`);
      expect([host, path, /^"secret"|"clients":|uptimeMs/.test(answer)]).toEqual([host, path, false]);
    });
  await Promise.all(["web1.code.test", "webold.code.test", "1.localhost", "old.localhost"].flatMap(tryAll));
  expect(JSON.parse(await text(world.fleet, "/a", "Host: old.localhost")).target).toBe("/a");
});

test("no Host reaches a client outside the pattern, and none shows which names exist", async () => {
  expect((await get(world.fleet, "/", "Host: 1.LOCALHOST.:80")).status).toBe(200);
  for (const host of [
    "*.localhost",
    "1/../db1.localhost",
    "1,db1.localhost",
    "any:1.localhost",
    "%31.localhost",
    ".localhost",
    "localhost",
    "127.0.0.1.code.test",
    "1.localhost.evil.test",
  ])
    expect([host, [400, 404].includes((await get(world.fleet, "/", `Host: ${host}`)).status)]).toEqual([host, true]);
  expect((await get(world.app, "/", "Host: rebound.example")).status).toBe(403);
  const pages = await Promise.all(
    ["2.localhost", "9.localhost", "localhost.code.test", "server.code.test"].map((host) =>
      get(world.fleet, "/", `Host: ${host}`),
    ),
  );
  expect(new Set(pages.map(({ status, bytes }) => `${status} ${bytes}`))).toEqual(
    new Set(["503 503 Service Unavailable\nThe site cannot be reached at the moment.\n"]),
  );
  expect(await text(world.fleet, "/", "Host: broken.test")).toBe("500 Internal Server Error\n");
});

test("a password is asked for, not passed on, and cannot be guessed quickly", async () => {
  const as = (password) =>
    get(world.locked, "/", "Host: localhost", `Authorization: Basic ${Buffer.from(`anyone:${password}`).toBase64()}`);
  expect((await get(world.locked, "/")).get("www-authenticate")).toStartWith("Basic");
  const admitted = await as("pass:wörd");
  expect([admitted.status, JSON.parse(admitted.bytes).fields.Authorization]).toEqual([200, undefined]);
  const statuses = [];
  while (statuses.length < 25) statuses.push((await as("pass")).status);
  expect([statuses[0], new Set(statuses)]).toEqual([401, new Set([401, 429])]);
});

test("visitors who fill a client's pool, send too much or say nothing leave the front alone", async () => {
  const silent = received(dialRaw(world.app));
  const hanging = Array.from({ length: 44 }, () => get(world.fleet, "/", "Host: hang.test"));
  expect((await Promise.race(hanging)).status).toBe(503);
  expect((await world.server.call("/client/web1/code")).status).toBe(200);
  expect((await get(world.app, "/", "Host: localhost", `X: ${"x".repeat(33_000)}`)).status).toBe(431);
  expect((await silent).text).toStartWith("HTTP/1.1 408");
});

test("each site on a listener has its own certificate, which is reloaded when its files change", async () => {
  const [ca, port, dir] = [await outsideCa(), freePort(), tempDir()];
  const install = async (host, name) => {
    const made = await ca.issue(name, { san: `DNS:${host}` });
    for (const part of ["key", "crt"]) copyFileSync(made[part], join(dir, `${host}.${part}`));
  };
  const hosts = ["a.test", "b.test"];
  for (const host of hosts) await install(host, `first ${host}`);
  const expose = hosts.map((host) => ({
    listen: port,
    host,
    to: "/client/web1/app",
    crt: join(dir, `${host}.crt`),
    key: join(dir, `${host}.key`),
  }));
  const app = await listen(net.createServer(service));
  await startClient(await startServer(config({ expose })), "web1", ["--forward", `app=http://127.0.0.1:${app}`]);
  const visit = async (servername) => {
    const socket = tls.connect({ host: "127.0.0.1", port, servername, ca: readFileSync(ca.crt) });
    socket.write(`GET / HTTP/1.1\r\nHost: ${servername}\r\n\r\n`);
    const { bytes } = await readResponse(readerOf(socket));
    const name = socket.getPeerCertificate().subject.CN;
    socket.destroy();
    return `${name} ${JSON.parse(bytes).fields["X-Forwarded-Proto"]}`;
  };
  expect([await visit("a.test"), await visit("b.test")]).toEqual(["first a.test https", "first b.test https"]);
  await install("b.test", "second");
  await eventually(async () => (await visit("b.test")) === "second https");
});

test.each([
  ["3000", "PORT=PATH"],
  ["3000=/client/web1", "is not /server/NOUN, /client/CLIENT/NOUN or /self/NOUN"],
  ["3000=/_/status", "is not /server/NOUN"],
  ["3000=/client/web*/app", "many clients"],
  ["tcp://3000=/client/{name}/app", "no Host"],
  ["3000=/client/any:web-{name}/app", "cannot go with any:"],
  ["3000=/client/a/app,3000=/client/b/app", "given twice"],
  ["3000=/server/app", "which is its own"],
])("--expose %s is refused, and says why", async (value, why) => {
  expect(await restpipe(["server", "--dir", tempDir(), "--expose", value])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(why),
  });
});

test("at a client's site with {name}, an absent client is refused as soon as an unknown one", async () => {
  const rule = JSON.stringify({ from: "*", to: "*", handlers: "*" });
  const [server, port] = [await startServer(["--allow", rule, "--wait", "3600"]), freePort()];
  await server.issue("absent");
  await startClient(server, "edge", ["--expose", `${port}=/client/{name}/app`]);
  const visit = (name) => fetch(`http://127.0.0.1:${port}/`, { headers: { host: `${name}.localhost` } });
  expect((await Promise.all(["absent", "unknown"].map(visit))).map(({ status }) => status)).toEqual([503, 503]);
});

test.each([
  ["the site's own refusal", "locked", 401],
  ["a refusal from the other side", "files", 405],
])("a visitor that reads nothing until it has sent everything gets %s", async (_, site, status) => {
  for (const start of ["HTTP/1.1\r\nConnection: close", "HTTP/1.0"]) {
    const socket = dialRaw(world[site]);
    const reader = readerOf(socket);
    socket.write(`PUT /x ${start}\r\nHost: localhost\r\nContent-Length: 40000000\r\n\r\n`);
    expect(await new Promise((resolve) => socket.write(Buffer.alloc(40_000_000), resolve))).toBeFalsy();
    expect((await readResponse(reader)).status).toBe(status);
    socket.destroy();
  }
});
