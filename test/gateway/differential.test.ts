import { expect, test } from "bun:test";
import net from "node:net";
import { join } from "node:path";
import tls from "node:tls";
import { outsideCa } from "../harness/certificates.ts";
import { listen, sha256 } from "../harness/http.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort, seeded, tempDir } from "../harness/process.ts";
import { dialRaw, exchange, latin1, rawService, readerOf, readResponse, writePieces } from "../harness/raw-http.ts";
import { shared } from "../harness/shared.ts";
import { randomExchange } from "./random-exchanges.ts";

// SEED and RUNS widen the search.
const SEED = process.env.SEED ?? "1";
const RUNS = Number(process.env.RUNS ?? 200);

/** By seed: the exchange being played, and what the service has made of it. */
const playing = new Map();

/** The fields that are end to end, as RFC 9110 section 5.3 lets a proxy combine them. */
function meaning(fields) {
  const kept = fields.filter(([name]) => /^(x[-_](?!event|forwarded|restpipe)|content-type|set-cookie)/i.test(name));
  const named = Object.groupBy(kept, ([name]) => name.toLowerCase());
  const values = (name) => named[name].map(([, value]) => value);
  return Object.fromEntries(
    Object.keys(named).map((name) => [name, values(name).join(name === "set-cookie" ? "\n" : ", ")]),
  );
}

const service = rawService(async (head, reader, socket) => {
  const play = playing.get(head.get("x-seed"));
  const { twist, responsePieces, closes, unframed, reset } = play.exchange;
  const [method, target] = head.start.split(" ");
  const answer = async () => {
    await writePieces(socket, responsePieces);
    if (unframed) socket.end();
  };
  play.started = true;
  if (twist === "refusal") return writePieces(socket, responsePieces).then(() => socket.destroy());
  if (twist === "early answer") await answer();
  const { bytes, whole } = await reader.body(head);
  play.served.push(whole ? { method, target, fields: meaning(head.fields), body: sha256(bytes) } : "cut");
  if (!whole) return socket.destroy();
  if (twist !== "early answer") await answer();
  if (twist === "cut reply" && reset && !socket.encrypted && socket.localPort) socket.resetAndDestroy();
  else if (twist === "cut reply" || closes) socket.end();
});

const world = shared(async () => {
  const options = { allowHalfOpen: true };
  const ca = await outsideCa();
  const identity = (await ca.issue("service", { san: "IP:127.0.0.1" })).tls;
  const port = await listen(net.createServer(options, service));
  const socket = await listen(net.createServer(options, service), join(tempDir(), "service.sock"));
  const secure = await listen(tls.createServer({ ...options, ...identity }, service));
  const forward = {
    tcp: `http://127.0.0.1:${port}`,
    unix: `unix:${socket}`,
    tls: { url: `https://127.0.0.1:${secure}`, ca: ca.crt },
  };
  const config = join(tempDir({ "config.json": JSON.stringify({ forward }) }), "config.json");
  const sites = { server: freePort(), client: freePort() };
  const server = await startServer(["--config", config, "--expose", `${sites.server}=/client/web1/tcp`]);
  const client = await startClient(server, "web1", ["--config", config, "--expose", `${sites.client}=/server/tls`]);
  return { server, client, port, "server's site": { http: sites.server }, "client's site": { http: sites.client } };
});

/** What both ends saw of one exchange. */
async function observe(exchange, port, base) {
  const { seed, twist, request } = exchange;
  const play = { exchange, served: [] };
  playing.set(seed, play);
  const socket = dialRaw(port);
  const reader = readerOf(socket);
  const written = writePieces(socket, exchange.requestPieces(base));
  if (twist === "cut request") {
    await written;
    // The front gathers a small body before it sends anything.
    if (request.bytes.length > 65_536) await eventually(() => play.started);
    socket.destroy();
    await eventually(() => !play.started || play.served.length);
    return { served: play.served.filter((each) => each !== "cut") };
  }
  const response = await readResponse(reader, request.method, () => twist === "slow reader" && Bun.sleep(60));
  if (twist !== "refusal") await eventually(() => play.served.length, `the service to read ${seed}`);
  socket.destroy();
  const failed =
    !response.whole ||
    response.get("x-event-return-code") === "254" ||
    (response.status === 502 && response.get("cache-control") === "no-store");
  const seen = { status: response.status, fields: meaning(response.fields), body: sha256(response.bytes) };
  return { served: play.served, seen: failed ? "an error" : seen };
}

function planned({ twist, request, response }) {
  if (twist === "cut request") return { served: [] };
  const { method, target, fields, bytes } = request;
  const seen = { status: response.status, fields: meaning(response.fields), body: sha256(response.bytes) };
  return {
    served: twist === "refusal" ? [] : [{ method, target, fields: meaning(fields), body: sha256(bytes) }],
    seen: twist === "cut reply" ? "an error" : seen,
  };
}

test.each([
  ["server", "/client/web1/tcp"],
  ["client", "/server/tcp"],
  ["server", "/client/web1/unix"],
  ["server", "/client/web1/tls"],
  ["server's site", ""],
  ["client's site", ""],
])("random exchanges from the %s to %p agree with the same ones made directly", async (from, base) => {
  const seeds = Array.from({ length: RUNS }, (_, n) => `${SEED} ${base || from} ${n}`).values();
  const twists = new Set();
  const lane = async () => {
    for (const seed of seeds) {
      const exchange = randomExchange(seed);
      const label = { seed, twist: exchange.twist };
      twists.add(exchange.twist);
      // A caller that is still writing when it is reset may lose the refusal itself, so that one is not tried directly.
      const direct = exchange.twist === "refusal" ? planned(exchange) : await observe(exchange, world.port, "");
      expect({ ...label, ...direct }).toEqual({ ...label, ...planned(exchange) });
      expect({ ...label, ...(await observe(exchange, world[from].http, base)) }).toEqual({ ...label, ...direct });
    }
  };
  await Promise.all([lane(), lane(), lane(), lane()]);
  expect(twists.size).toBe(6);
});

test("a site gives the service's head byte for byte, for every status", async () => {
  const heads = new Map();
  const port = await listen(
    net.createServer(rawService((head, _, socket) => socket.write(latin1(heads.get(head.start.split(" ")[1]))))),
  );
  const site = freePort();
  const server = await startServer(["--expose", `${site}=/client/web1/app`]);
  await startClient(server, "web1", ["--forward", `app=http://127.0.0.1:${port}`]);
  const random = seeded(SEED);
  const fields = [
    ["Sec-WebSocket-Accept: s3pPLMBiTxaQ9kYGzzhZRbK+xOo="],
    ['ETag: W/"1"'],
    ["x-lower: caf\xe9"],
    ["X-UPPER: a,  b"],
    ["X-Empty: "],
    ["Content-type: text/Plain;Charset=x"],
    ["Set-Cookie: a=1; Path=/", "Set-Cookie: b=2; Expires=Wed, 21 Oct 2037 07:28:00 GMT"],
    ["WWW-Authenticate: Basic", "WWW-Authenticate: Bearer"],
    ["Link: <a>", "Link: <b>", "Link: <a>"],
    ["Cookie: x=1"],
  ];
  const ofHop = ([name]) => /^(connection|keep-alive|upgrade)$/i.test(name);
  for (const status of [101, ...Array.from({ length: 400 }, (_, n) => 200 + n)])
    for (const method of status === 101 ? ["GET"] : ["GET", "HEAD"]) {
      const body = [101, 204, 205, 304].includes(status) ? "" : "body";
      const framing =
        status === 101
          ? ["Connection: Upgrade", "Upgrade: websocket"]
          : status === 204
            ? []
            : [`Content-Length: ${body.length}`];
      const chosen = [
        framing,
        ["Date: Thu, 01 Jan 2026 00:00:00 GMT"],
        ...fields.filter(() => status === 101 || random() < 0.6),
      ];
      const lines = chosen
        .map((each) => [random(), each])
        .sort(([a], [b]) => a - b)
        .flatMap(([, each]) => each);
      heads.set("/x", `HTTP/1.1 ${status} As it Said\r\n${lines.join("\r\n")}\r\n\r\n${method === "GET" ? body : ""}`);
      const request = [
        `${method} /x HTTP/1.1\r\nHost: localhost\r\n${status === 101 ? "Connection: Upgrade\r\nUpgrade: websocket\r\n" : ""}\r\n`,
      ];
      const seen = async (at) => {
        const { start, fields: got, bytes, whole } = await exchange(at, request, method);
        return { start, fields: got.filter((field) => !ofHop(field)), body: String(bytes), whole };
      };
      expect(await seen(site)).toEqual(await seen(port));
    }
});
