import { expect, test } from "bun:test";
import http from "node:http";
import net from "node:net";
import { join } from "node:path";
import { curl, listen, randomBytes, rawRequest, sha256 } from "../harness/http.ts";
import { DIRECTIONS, startPair, towards } from "../harness/nodes.ts";
import { eventFrame, greetedPeer } from "../harness/peer.ts";
import { eventually, freePort, spawn, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const GZIPPED = Bun.gzipSync("squeezed");
const seen = [];
const open = new Set();

const ANSWERS = {
  redirect: (response) => response.writeHead(302, { location: "/api/elsewhere" }).end(),
  gzip: (response) =>
    response.writeHead(200, { "content-encoding": "gzip", "content-length": GZIPPED.length }).end(GZIPPED),
  headers: (response) =>
    response
      .writeHead(418, [
        "set-cookie",
        "a=1",
        "set-cookie",
        "b=2",
        "connection",
        "x-private",
        "x-private",
        "1",
        "x-event-return-code",
        "254",
        "x-event-delivery",
        "not-sent",
        "x-kept",
        "yes",
      ])
      .end("teapot"),
  chosen(response) {
    const { status, type, cookies } = JSON.parse(response.req.headers["x-head"]);
    response.sendDate = false;
    response.statusCode = status;
    response.setHeader("content-type", type).setHeader("set-cookie", cookies).end(response.req.headers["x-event-id"]);
  },
  unchanged: (response) => response.writeHead(304, { etag: '"1"' }).end(),
  length: (response) => response.writeHead(200, { "content-length": 5 }).end("12345"),
  reset: (response) => response.socket.destroy(),
  drip(response) {
    response.write("first");
    open.add(response.on("close", () => open.delete(response)));
  },
};

function service(request, response) {
  const record = { method: request.method, url: request.url, headers: request.headers };
  seen.push(record);
  const name = request.url.split("/").at(-1);
  if (name === "mirror") return request.pipe(response);
  const hasher = new Bun.CryptoHasher("sha256");
  request.on("data", (chunk) => hasher.update(chunk));
  request.on("end", () =>
    (
      ANSWERS[name] ??
      (() =>
        response
          .setHeader("content-type", "application/json")
          .end(JSON.stringify({ ...record, hash: hasher.digest("hex") })))
    )(response),
  );
}

const pair = shared(async () => {
  const port = await listen(http.createServer(service));
  const socket = await listen(http.createServer(service), join(tempDir(), "app.sock"));
  const diverted = [];
  const proxy = `http://127.0.0.1:${await listen(net.createServer((each) => diverted.push(each.destroy())))}`;
  const flags = [
    `app=http://127.0.0.1:${port}/api`,
    `root=http://127.0.0.1:${port}`,
    `sock=unix:${socket}:/v1/`,
    `down=http://127.0.0.1:${freePort()}`,
  ].flatMap((each) => ["--forward", each]);
  const env = { HTTP_PROXY: proxy, http_proxy: proxy, ALL_PROXY: proxy, NODE_USE_ENV_PROXY: "1" };
  return { ...(await startPair(flags, { env: { ...env, RP_PROXY: "off" } })), port, diverted };
});
const way = towards(pair, DIRECTIONS[1]);

test("the service gets what the caller sent, less hop-by-hop headers, plus the verified peer", async () => {
  const sent = [
    "Host: localhost",
    "X-Custom: caf\xe9",
    "Cookie: a=1; b=2",
    "Authorization: Basic abc",
    "Content-Type: text/x; Charset=Y",
    "Content-Length: 2",
  ];
  const dropped = [
    "Connection: X-Hop",
    "X-Hop: 1",
    "Keep-Alive: 5",
    "TE: trailers",
    "Proxy-Authorization: x",
    "X-Restpipe-Peer: admin",
    "X_Restpipe_Peer: admin",
    "X-Event-Timeout: 9",
  ];
  await rawRequest(pair.client.http, "/server/app/a%2Fb//c;d/?x=%20&x=+", {
    method: "PATCH",
    headers: [...sent, ...dropped],
    body: "hi",
  });
  expect(seen.at(-1)).toEqual({
    method: "PATCH",
    url: "/api/a%2Fb//c;d/?x=%20&x=+",
    headers: {
      host: `127.0.0.1:${pair.port}`,
      "x-forwarded-host": "localhost",
      "x-forwarded-proto": "http",
      "x-forwarded-prefix": "/server/app",
      "x-custom": "caf\xe9",
      cookie: "a=1; b=2",
      authorization: "Basic abc",
      "content-type": "text/x; Charset=Y",
      "content-length": "2",
      via: "1.1 restpipe",
      "x-restpipe-peer": "web1",
      "x-event-id": expect.any(String),
      connection: "keep-alive",
    },
  });
  expect(pair.diverted).toEqual([]);
});

test.each([
  ["app", "/api"],
  ["app/", "/api/"],
  ["root", "/"],
  ["root//other.example/x", "//other.example/x"],
  ["root/@other.example", "/@other.example"],
  ["sock/x?y", "/v1/x?y"],
])("%s goes to %s", async (path, url) => {
  expect(await way.json(path)).toMatchObject({ url, headers: { "x-restpipe-peer": "server" } });
});

test("the caller gets what the service sent: no redirect is followed, and nothing is decompressed", async () => {
  const redirect = await way.call("app/redirect");
  expect([redirect.status, redirect.headers.get("location"), seen.at(-1).url]).toEqual([
    302,
    "/api/elsewhere",
    "/api/redirect",
  ]);
  const zipped = await way.fetch("app/gzip");
  expect([zipped.headers.get("content-encoding"), await zipped.bytes()]).toEqual(["gzip", GZIPPED]);
  const { headers, ...rest } = await way.call("app/headers");
  expect(rest).toMatchObject({ status: 418, code: 0, delivery: null, text: "teapot" });
  expect([headers.getSetCookie(), headers.get("x-kept"), headers.get("x-private")]).toEqual([
    ["a=1", "b=2"],
    "yes",
    null,
  ]);
  expect((await way.call("app/unchanged")).status).toBe(304);
  expect((await way.call("app/length", { method: "HEAD" })).headers.get("content-length")).toBe("5");
});

test("a reply has its own head and id, whether or not it is like the one before", async () => {
  const heads = [
    { status: 200, type: "text/a", cookies: ["a=1", "b=2"] },
    { status: 200, type: "text/a", cookies: ["c=3"] },
    { status: 200, type: "text/a", cookies: [] },
    { status: 200, type: "text/b", cookies: [] },
    { status: 404, type: "text/b", cookies: [] },
  ].flatMap((head) => [head, head]);
  const call = (head) => way.call("app/chosen", { headers: { "x-head": JSON.stringify(head) } });
  const replies = [];
  for (const head of heads) replies.push(await call(head));
  replies.push(...(await Promise.all(heads.map(call))));
  expect(
    replies.map(({ status, headers }) => ({
      status,
      type: headers.get("content-type"),
      cookies: headers.getSetCookie(),
    })),
  ).toEqual([...heads, ...heads]);
  expect(replies.map(({ headers }) => headers.get("x-event-id"))).toEqual(replies.map(({ text }) => text));
});

test("large bodies stream both ways, and keep their length", async () => {
  const body = randomBytes(40 << 20);
  expect(await way.json("app/upload", { method: "PUT", body })).toMatchObject({
    hash: sha256(body),
    headers: { "content-length": String(body.length) },
  });
  expect(sha256(await (await way.fetch("sock/mirror", { method: "POST", body })).bytes())).toBe(sha256(body));
});

test("no path leaves the prefix, from a front or straight from the wire", async () => {
  const peer = await greetedPeer(pair.server.port, await pair.server.issue("raw"));
  seen.length = 0;
  const paths = [
    "../x",
    "%2e%2e/x",
    ".%2E/x",
    "..%2fx",
    "a/..%5c..%5cx",
    "..\\x",
    "..;/x",
    "%252e%252e%252fx",
    "a/%2e%2e",
    "x HTTP/1.1\r\nHost: evil\r\n\r\nGET /y",
  ];
  for (const [index, path] of paths.entries()) {
    if (!path.includes(" ")) await rawRequest(pair.client.http, `/server/app/../app/${path}/../../../..`);
    peer.write(eventFrame(index + 1, { path: `app/${path}` }));
    expect([path, (await peer.reply()).status]).toEqual([path, 400]);
  }
  expect(seen).toEqual([]);
});

test("a service that is down is 502 and not-sent; one that hangs up is 502, unknown, and is not asked twice", async () => {
  expect(await way.call("down/x")).toMatchObject({ status: 502, code: 254, delivery: "not-sent" });
  await way.call("app/warm-up");
  seen.length = 0;
  expect(await way.call("app/reset")).toMatchObject({ status: 502, code: 254, delivery: "unknown" });
  expect(seen.length).toBe(1);
});

test("a reply that the service cuts short is an error, and a caller that leaves frees the service", async () => {
  for (const cut of [() => [...open][0].socket.destroy(), (reader) => reader.kill()]) {
    const reader = spawn(curl("--no-buffer", way.url("app/drip")));
    await eventually(() => reader.stdout === "first");
    cut(reader);
    expect(await reader.exited).not.toBe(0);
    await eventually(() => open.size === 0);
  }
});

test("an upgrade is refused by name", async () => {
  const { status, text } = await rawRequest(pair.server.http, "/client/web1/app/ws", {
    headers: ["Host: localhost", "Connection: Upgrade", "Upgrade: websocket"],
  });
  expect([status, text]).toEqual([501, expect.stringContaining("upgrade to websocket")]);
});
