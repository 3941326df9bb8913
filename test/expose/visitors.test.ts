import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import http2 from "node:http2";
import tls from "node:tls";
import { outsideCa } from "../harness/certificates.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { defer, freePort, restpipe, tempDir, tool } from "../harness/process.ts";
import { startCaddy, startProgram } from "../harness/programs.ts";
import { shared } from "../harness/shared.ts";
import { ask, basic, configFile, dialFrom, mirrorService } from "../harness/sites.ts";
import { received } from "../harness/tcp.ts";

const PROXY = "127.0.0.1";
const [ANN, BOB, EVE] = ["127.0.0.2", "127.0.0.3", "127.0.0.4"];

const world = shared(async () => {
  const ports = Object.fromEntries(
    ["locked", "allowed", "secure", "patient", "hasty", "any"].map((name) => [name, freePort()]),
  );
  const ca = await outsideCa();
  const pair = await ca.issue("site", { san: "DNS:localhost" });
  const to = "/client/web1/app";
  const expose = [
    { listen: ports.locked, to, trustProxy: [PROXY], password: "secret" },
    { listen: ports.allowed, to, trustProxy: [PROXY], allow: [ANN, "192.0.2.0/24"] },
    { listen: ports.secure, to, trustProxy: [PROXY], crt: pair.crt, key: pair.key },
    { listen: ports.patient, to, timeout: 20 },
    { listen: ports.hasty, to },
    { listen: ports.any, to: "/client/any:web*/app" },
  ];
  const config = configFile({ expose });
  const server = await startServer([...config.flags, "--access-log", "--timeout", "1"]);
  await startClient(server, "web1", ["--forward", `app=http://127.0.0.1:${await mirrorService()}`]);
  return { server, ports, ca, pair, config };
});

const overTls = (from, port) =>
  tls.connect({ socket: dialFrom(from, port), servername: "localhost", ca: readFileSync(world.ca.crt) });

test("behind Caddy with TLS, the app sees the visitor and https, and wrong passwords lock out only their sender", async () => {
  const { ports, pair, server } = world;
  const port = freePort();
  await startCaddy(
    `https://localhost:${port} {\ntls ${pair.crt} ${pair.key}\nreverse_proxy 127.0.0.1:${ports.locked}\n}`,
    port,
  );
  const visit = (from, password) =>
    ask(overTls(from, port), "/", { Host: `localhost:${port}`, "X-Forwarded-For": "192.0.2.9", ...basic(password) });
  expect((await visit(ANN, "secret")).asked.fields).toMatchObject({
    "x-forwarded-for": ANN,
    "x-forwarded-proto": "https",
    "x-forwarded-host": `localhost:${port}`,
  });
  for (let tries = 0; tries < 10; tries++) expect((await visit(EVE, `guess ${tries}`)).status).toBe(401);
  expect([(await visit(EVE, "secret")).status, (await visit(ANN, "secret")).status]).toEqual([429, 200]);
  await server.logged(`password.*(?=.*address=${EVE})(?=.*site=localhost:${port})`);
});

test("nobody but the proxy may claim an address, by a header or by a PROXY line", async () => {
  const { allowed } = world.ports;
  const claim = { "X-Forwarded-For": "192.0.2.9", "X-Forwarded-Proto": "https" };
  const line = (source) => `PROXY TCP4 ${source} 127.0.0.1 1 2\r\n`;
  expect((await ask(dialFrom(EVE, allowed), "/", claim)).status).toBe(403);
  expect((await ask(dialFrom(EVE, allowed), "/", {}, line("192.0.2.9"))).status).toBe(400);
  expect((await ask(dialFrom(ANN, allowed), "/", claim)).asked.fields).toMatchObject({
    "x-forwarded-for": ANN,
    "x-forwarded-proto": "http",
  });
  // A proxy appends to what the visitor sent, and one that passes bytes on passes the visitor's headers too.
  expect((await ask(dialFrom(PROXY, allowed), "/", { "X-Forwarded-For": `192.0.2.9, ${EVE}` })).status).toBe(403);
  expect((await ask(dialFrom(PROXY, allowed), "/", claim, line(EVE))).status).toBe(403);
  expect((await ask(dialFrom(PROXY, allowed), "/", {}, line("192.0.2.7"))).asked.fields["x-forwarded-for"]).toBe(
    "192.0.2.7",
  );
  expect((await ask(dialFrom(PROXY, allowed))).status).toBe(403);
  expect((await ask(dialFrom(EVE, allowed), "/", { Connection: "Upgrade", Upgrade: "websocket" })).status).toBe(403);
  expect(await world.server.metric("visitors_denied_total")).toBe(5);
});

test.each(["send-proxy", "send-proxy-v2"])(
  "HAProxy's %s names the visitor of a site that has its own TLS",
  async (option) => {
    const port = freePort();
    const dir = tempDir({
      cfg: `defaults\nmode tcp\ntimeout connect 5s\ntimeout client 30s\ntimeout server 30s\nlisten l\nbind 127.0.0.1:${port}\nserver s 127.0.0.1:${world.ports.secure} ${option}\n`,
    });
    await startProgram([tool("haproxy"), "-db", "-f", `${dir}/cfg`], port);
    const socket = overTls(BOB, port);
    for (const fields of [{}, { "X-Forwarded-For": ANN }, { Connection: "Upgrade", Upgrade: "websocket" }])
      expect((await ask(socket, "/", fields)).asked.fields).toMatchObject({
        "x-forwarded-for": BOB,
        "x-forwarded-proto": "https",
      });
    expect((await ask(overTls(ANN, world.ports.secure))).asked.fields["x-forwarded-for"]).toBe(ANN);
  },
);

test("a head that never ends is cut off, also behind a proxy", async () => {
  const { allowed, secure } = world.ports;
  const starts = [
    [PROXY, allowed, "PROXY TCP4"],
    [PROXY, allowed, "GET / HT"],
    [ANN, allowed, "GET / HT"],
    [ANN, secure, "\x16"],
  ];
  const ends = starts.map(([from, port, start]) => {
    const socket = dialFrom(from, port);
    socket.write(start);
    return received(socket);
  });
  for (const { text } of await Promise.all(ends)) expect(text).toMatch(/^(HTTP\/1.1 408 .*)?$/s);
});

test("a site's timeout takes the place of the node's", async () => {
  const statuses = ["patient", "hasty"].map(
    async (name) => (await ask(dialFrom(ANN, world.ports[name]), "/slow/2000")).status,
  );
  expect(await Promise.all(statuses)).toEqual([200, 504]);
});

test("the access log has the visitor, the site and the client that was chosen", async () => {
  await ask(dialFrom(BOB, world.ports.any), "/logged?token=hidden");
  await world.server.logged(`visit address=${BOB} site=localhost call="GET /logged" status=200 .*client=web1`);
  expect(world.server.process.stderr).not.toContain("hidden");
});

test("gRPC at a site is refused at once, and the log says that it needs a port", async () => {
  const session = http2.connect(`http://127.0.0.1:${world.ports.hasty}`).on("error", () => {});
  defer(() => session.destroy());
  await new Promise((resolve) => session.request({ ":path": "/a.B/C" }).on("error", resolve).on("close", resolve));
  await world.server.logged("as gRPC does.*port");
});

test("sites that differ only in port are warned of, and doctor checks whom a site believes", async () => {
  const { server, config } = world;
  await server.logged("differ only in port, so a browser sends each the other's cookies");
  expect((await restpipe(["doctor", "--dir", server.dir, ...config.flags])).stdout).toContain(
    `lets in ${ANN}, 192.0.2.0/24, and believes ${PROXY}`,
  );
  const open = configFile({
    expose: [
      {
        listen: freePort(),
        to: "/client/web1/app",
        trustProxy: ["0.0.0.0/0"],
        auth: `http://127.0.0.1:${freePort()}/`,
      },
    ],
  });
  const { code, stdout } = await restpipe(["doctor", "--dir", server.dir, ...open.flags]);
  expect([code, stdout]).toEqual([
    1,
    expect.stringMatching(/lets anyone claim any address.*Until it answers, nobody gets in/s),
  ]);
});

test("each key reloads on connections that stay open", async () => {
  const site = { listen: freePort(), to: "/client/web1/app" };
  const config = configFile({ expose: [site] });
  const server = await startServer(config.flags);
  await startClient(server, "web1", ["--forward", `app=http://127.0.0.1:${await mirrorService()}`]);
  const [ann, eve, proxy] = [ANN, EVE, PROXY].map((from) => dialFrom(from, site.listen));
  const statuses = () =>
    Promise.all([ann, eve, proxy].map(async (socket) => (await ask(socket, "/", { "X-Forwarded-For": ANN })).status));
  expect(await statuses()).toEqual([200, 200, 200]);
  await config.reload(server, { expose: [{ ...site, allow: [ANN] }] });
  expect(await statuses()).toEqual([200, 403, 403]);
  await config.reload(server, { expose: [{ ...site, allow: [ANN], trustProxy: [PROXY] }] });
  expect(await statuses()).toEqual([200, 403, 200]);
  expect((await ask(dialFrom(PROXY, site.listen), "/", {}, `PROXY TCP4 ${ANN} 127.0.0.1 1 2\r\n`)).status).toBe(200);
  await config.reload(server, { expose: [{ ...site, auth: `http://127.0.0.1:${freePort()}/` }] });
  expect(await statuses()).toEqual([503, 503, 503]);
});
