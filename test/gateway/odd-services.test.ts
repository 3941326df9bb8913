import { expect, test } from "bun:test";
import net from "node:net";
import { listen, randomBytes, sha256 } from "../harness/http.ts";
import { startNginx } from "../harness/nginx.ts";
import { startPair } from "../harness/nodes.ts";
import { eventually, freePort } from "../harness/process.ts";
import { startCaddy } from "../harness/programs.ts";
import { dialRaw, exchange, rawService, readerOf, readResponse, writePieces } from "../harness/raw-http.ts";
import { shared } from "../harness/shared.ts";

const OK = "HTTP/1.1 200 OK\r\n";
const HI = "Content-Length: 2\r\n\r\nhi";
const CHUNKED = `${OK}Transfer-Encoding: chunked\r\n\r\n`;

/** Each means 200 and "hi", beyond doubt. */
const CARRIED = {
  "chunks written with the head": `${CHUNKED}1\r\nh\r\n1\r\ni\r\n0\r\n\r\n`,
  "bare line feeds": "HTTP/1.0 200 OK\nServer: printer\nContent-Length: 2\n\nhi",
  "bare line feeds and no length": "HTTP/1.0 200 OK\nServer: printer\n\nhi",
  "bare line feeds after an interim response": `HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\n${HI}`,
  "no reason": `HTTP/1.1 200\r\n${HI}`,
  "no fields": "HTTP/1.0 200 OK\r\n\r\nhi",
  "a wide status line": `HTTP/1.1  200  OK\r\n${HI}`,
  "a folded field": `${OK}X-A: b\r\n\tc\r\n${HI}`,
  "a space before a colon": `${OK}X-A : b\r\n${HI}`,
  "a control character in a value": `${OK}Pragma: \x01\r\n${HI}`,
  "one length twice": `${OK}Content-Length: 2\r\n${HI}`,
  "one length as a list": `${OK}Content-Length: 2, 2\r\n\r\nhi`,
  "a padded length": `${OK}content-length:   0002  \r\n\r\nhi`,
  "a line end after the body": `${OK}${HI}\r\n`,
  "a second response": `${OK}${HI}${OK}Content-Length: 5\r\n\r\nstray`,
  "spaces after a chunk's size": `${CHUNKED}2   \r\nhi\r\n0\r\n\r\n`,
  "chunk extensions and trailers": `${CHUNKED}2;a="b c"\r\nhi\r\n0\r\nX-Sum: 1\r\n\r\n`,
  "a capitalised coding": `${OK}Transfer-Encoding: Chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n`,
  "the identity coding": `${OK}Transfer-Encoding: identity\r\n\r\nhi`,
  "interim responses": `HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 102 Processing\r\n\r\n${OK}${HI}`,
  "an offer to upgrade": `${OK}Upgrade: h2,h2c\r\nConnection: Upgrade\r\n${HI}`,
  "a large head": `${OK}${`Set-Cookie: a=${"b".repeat(3000)}\r\n`.repeat(10)}${HI}`,
};

/** RFC 9112 leaves these open to two readings, or calls their framing faulty. Other proxies guess at some. */
const AMBIGUOUS = {
  "a length and chunks": `${OK}Content-Length: 9\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n`,
  "chunks in HTTP/1.0": "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
  "an empty length": `${OK}Content-Length:\r\n\r\nhi`,
  "a bare carriage return": `${OK}X-A: b\rContent-Length: 1\r\n\r\nhi`,
};

const BROKEN = {
  "two lengths": `${OK}Content-Length: 1\r\n${HI}`,
  "a list of two lengths": `${OK}Content-Length: 2, 1\r\n\r\nhi`,
  "a negative length": `${OK}Content-Length: -2\r\n\r\nhi`,
  "a length in hexadecimal": `${OK}Content-Length: 0x2\r\n\r\nhi`,
  "a body that falls short": `${OK}Content-Length: 3\r\n\r\nhi`,
  "a coding that is not chunked": `${OK}Transfer-Encoding: gzip, chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n`,
  "a chunk that overruns": `${CHUNKED}1\r\nhi\r\n0\r\n\r\n`,
  "no last chunk": `${CHUNKED}2\r\nhi\r\n`,
  "a chunk's size that overflows": `${CHUNKED}10000000000000002\r\nhi\r\n0\r\n\r\n`,
  "a line that is not a field": `${OK}sh: no such file\r\njunk\r\n${HI}`,
  "a space in a name": `${OK}Content Length: 1\r\n\r\nhi`,
  "a NUL in a value": `${OK}X-A: b\0c\r\n${HI}`,
  "half a head": `${OK}Content-Le`,
  "a head that never ends": `${OK}${"X-A: b\r\n".repeat(20_000)}`,
  "only an interim response": "HTTP/1.1 100 Continue\r\n\r\n",
  "a switch that nobody asked for": "HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\nhi",
  "no head": "<html>hi</html>",
  "another protocol": "SSH-2.0-OpenSSH_9.2\r\n",
};

const REPLIES = { ...CARRIED, ...AMBIGUOUS, ...BROKEN, "a status of 999": `HTTP/1.1 999 No\r\n${HI}` };
const heads = [];
const uploads = [];
const UNAUTHORIZED = "HTTP/1.1 401 Unauthorized\r\nWWW-Authenticate: Basic\r\n";

const SCRIPTS = {
  async accepting(head, reader, socket) {
    socket.write("HTTP/1.1 202 Accepted\r\nContent-Length: 2\r\n\r\nok");
    const { bytes, whole } = await reader.body(head);
    uploads.push(whole && sha256(bytes));
  },
  deaf: (_, __, socket) => new Promise(() => socket.write(`${OK}${HI}`)),
  refusing: (_, __, socket) => writePieces(socket, [`${UNAUTHORIZED}${HI}`]).then(() => socket.destroy()),
  unframed: (_, __, socket) => writePieces(socket, [`${UNAUTHORIZED}\r\nhi`]).then(() => socket.destroy()),
  stubborn: (_, __, socket) => new Promise(() => socket.write(`${UNAUTHORIZED}${HI}`)),
  reset: (_, __, socket) => writePieces(socket, [`${OK}\r\nthe first part`, 20]).then(() => socket.resetAndDestroy()),
  hasty: (_, __, socket) => writePieces(socket, [`${OK}${HI}`, 5]).then(() => socket.destroy()),
  "late-body": (_, __, socket) =>
    writePieces(socket, [`${OK}Content-Length: 40\r\n\r\n`, 20, `${OK}Content-Length: 2\r\n\r\nno`]),
  overlong: (_, __, socket) =>
    writePieces(socket, [`${OK}Content-Length: 2\r\n\r\nh`, 20, `i${OK}Content-Length: 2\r\n\r\n`, 50, "no"]),
  async plain(head, reader, socket) {
    heads.push({ ...head, body: String((await reader.body(head)).bytes), port: socket.remotePort });
    socket.write(`${OK}${HI}`);
  },
};

const world = shared(async () => {
  const service = rawService(async (head, reader, socket) => {
    const [, name, split] = head.start.split(" ")[1].split("/").map(decodeURIComponent);
    if (SCRIPTS[name]) return SCRIPTS[name](head, reader, socket);
    const text = REPLIES[name];
    await writePieces(socket, split && text.length < 200 ? [...text].flatMap((byte) => [byte, 0]) : [text]);
    socket.end();
  });
  const port = await listen(net.createServer(service));
  const [caddy, nginx] = [freePort(), freePort()];
  await startCaddy(
    `http://:${caddy} {\nreverse_proxy 127.0.0.1:${port} {\ntransport http {\nkeepalive off\n}\n}\n}`,
    caddy,
  );
  const location = `location / { proxy_pass http://127.0.0.1:${port}; proxy_http_version 1.1; }`;
  await startNginx(`server { listen 127.0.0.1:${nginx}; ${location} }`, nginx);
  const flags = ["odd", "app", "hasty", "kept"].flatMap((name) => ["--forward", `${name}=http://127.0.0.1:${port}`]);
  const pair = await startPair(flags);
  return { ...pair, caddy, nginx, call: (path, init) => pair.server.call(`/client/web1/${path}`, init) };
});

const get = (port, path) => exchange(port, [`GET ${path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n`]);
const verdict = ({ status, whole, bytes }) => (whole && status === 200 ? String(bytes) : "an error");
const ours = (name) =>
  Promise.all(
    ["", "/split"].map((how) => get(world.server.http, `/client/web1/odd/${encodeURIComponent(name)}${how}`)),
  );
const send = (method, path, fields, ...body) =>
  exchange(
    world.server.http,
    [`${method} /client/web1/${path} HTTP/1.1\r\nHost: localhost\r\n${fields}\r\n`, ...body],
    method,
  );

test.each(Object.keys(CARRIED))("a response with %s is carried, at once or byte by byte", async (name) => {
  expect((await ours(name)).map(verdict)).toEqual(["hi", "hi"]);
});

test.each(Object.keys({ ...AMBIGUOUS, ...BROKEN }))("a response with %s is an error", async (name) => {
  for (const response of await ours(name))
    expect(response.whole ? [response.status, response.get("x-event-delivery")] : "cut").toBeOneOf([
      "cut",
      [502, "unknown"],
    ]);
});

test("Caddy and nginx never both carry what is called broken here, and agree on what is carried", async () => {
  const ask = (name) =>
    Promise.all([world.caddy, world.nginx].map((port) => get(port, `/${encodeURIComponent(name)}`)));
  for (const name of Object.keys(BROKEN))
    expect([name, (await ask(name)).map(verdict)]).toEqual([name, expect.arrayContaining(["an error"])]);
  const carried = (await Promise.all(Object.keys(CARRIED).map(ask))).flat().map(verdict);
  expect(carried.filter((each) => each === "hi").length).toBeGreaterThan(carried.length / 2);
  expect(carried.filter((each) => each !== "hi" && each !== "an error")).toEqual([]);
});

test("a status that the runtime cannot send is 502, and is named", async () => {
  const [{ status, bytes }] = await ours("a status of 999");
  expect([status, String(bytes)]).toEqual([502, expect.stringContaining("its status is 999")]);
});

test("a folded field arrives on one line, and a reply with no type is given none", async () => {
  const [folded] = await ours("a folded field");
  expect([folded.get("x-a"), folded.get("content-type")]).toEqual(["b c", undefined]);
});

test("what comes with a body's last piece is neither part of it nor the next reply", async () => {
  const replies = [await world.call("odd/overlong"), await world.call("odd/overlong")];
  expect(replies).toMatchObject([
    { status: 200, text: "hi" },
    { status: 200, text: "hi" },
  ]);
});

test("a body that only the connection ends is an error if that is reset", async () => {
  expect(verdict(await get(world.server.http, "/client/web1/odd/reset"))).toBe("an error");
});

test.each([300_000, 30_000_000])(
  "a service that answers first still gets all of an upload of %d bytes",
  async (size) => {
    const body = randomBytes(size);
    expect(await world.call("odd/accepting", { method: "POST", body })).toMatchObject({ status: 202, text: "ok" });
    expect(await eventually(() => uploads.pop())).toBe(sha256(body));
  },
);

test("a caller may wait for the start of an early answer before it sends the rest", async () => {
  const socket = dialRaw(world.server.http);
  socket.write(
    "PUT /client/web1/odd/accepting HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n",
  );
  const response = await readResponse(readerOf(socket), "PUT", () => socket.write("1\r\nb\r\n0\r\n\r\n"));
  socket.destroy();
  expect([response.status, response.whole, await eventually(() => uploads.pop())]).toEqual([202, true, sha256("ab")]);
});

test("a success for an upload that the service then never reads is an error", async () => {
  const fields = "X-Event-Timeout: 1\r\nContent-Length: 60000000\r\n";
  expect(verdict(await send("PUT", "odd/deaf", fields, Buffer.alloc(60_000_000)))).toBe("an error");
});

test.each(["refusing", "unframed", "stubborn"])(
  "the 401 of a %s service reaches a caller that is uploading",
  async (name) => {
    const sizes = [100, 70_000, 300_000, 3_000_000, 20_000_000].flatMap((size) =>
      Array(name === "stubborn" ? 1 : 10).fill(size),
    );
    for (const size of sizes) {
      const { status, text } = await world.call(`odd/${name}`, { method: "POST", body: Buffer.alloc(size) });
      expect([size, status, text]).toEqual([size, 401, "hi"]);
    }
  },
);

test("a caller that reads nothing until it has sent everything gets an early refusal too", async () => {
  const socket = dialRaw(world.server.http);
  const reader = readerOf(socket);
  socket.write(
    "PUT /client/web1/odd/refusing HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 40000000\r\n\r\n",
  );
  expect(await new Promise((resolve) => socket.write(Buffer.alloc(40_000_000), resolve))).toBeFalsy();
  expect((await readResponse(reader)).status).toBe(401);
  socket.destroy();
});

test("a service that closes after each reply without saying so fails no call, and one that does not is reused", async () => {
  for (let n = 0; n < 40; n++) expect((await world.call("hasty/hasty")).text).toBe("hi");
  heads.length = 0;
  for (let n = 0; n < 40; n++) await world.call("kept/plain");
  expect(new Set(heads.map(({ port }) => port)).size).toBeLessThan(10);
});

test("a body that a service sends for HEAD is never taken for the next reply", async () => {
  await world.call("kept/plain");
  await world.call("kept/late-body", { method: "HEAD" });
  expect((await world.call("kept/plain")).text).toBe("hi");
});

test("fields reach an old server spelled as it expects them, with Host first", async () => {
  await send("POST", "app/plain", "soapaction: x\r\nauthorization: Basic a\r\ncontent-length: 1\r\n", "a");
  const names = heads.at(-1).fields.map(([name]) => name);
  expect([names[0], names]).toEqual([
    "Host",
    expect.arrayContaining(["SOAPAction", "Authorization", "Content-Length"]),
  ]);
});

test.each([
  ["one length twice", "Content-Length: 2\r\nContent-Length: 2\r\n"],
  [
    "an offer of HTTP/2",
    "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\nContent-Length: 2\r\n",
  ],
  ["an offer of TLS", "Connection: Upgrade\r\nUpgrade: TLS/1.2,TLS/1.1\r\nContent-Length: 2\r\n"],
  ["an expectation", "Expect: 100-continue\r\nContent-Length: 2\r\n"],
])("a request with %s is carried", async (_, fields) => {
  expect(verdict(await send("POST", "app/plain", fields, "ab"))).toBe("hi");
  const { body, get } = heads.at(-1);
  expect([body, get("content-length"), get("upgrade"), get("expect")]).toEqual(["ab", "2", undefined, undefined]);
});

test("every method that the runtime takes reaches the service, but CONNECT", async () => {
  for (const method of require("node:http").METHODS.filter((each) => each !== "CONNECT")) {
    expect([method, (await send(method, "app/plain", "")).status]).toEqual([method, 200]);
    expect(heads.at(-1).start).toBe(`${method} /plain HTTP/1.1`);
  }
  expect((await send("TRACE", "app/plain", "Content-Length: 1\r\n", "a")).status).toBe(400);
});
