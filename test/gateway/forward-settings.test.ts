import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { join } from "node:path";
import { openssl, outsideCa } from "../harness/certificates.ts";
import { listen, ndjson } from "../harness/http.ts";
import { HANDLER, later, post, startClient, startPair, startServer } from "../harness/nodes.ts";
import { freePort, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

let requests = 0;

function mirror({ method, url, headers, socket }, response) {
  requests++;
  response.setHeader("content-type", "application/json");
  if (url === "/big") return response.end('{\n  "id": 9007199254740993\n}\n');
  response.end(JSON.stringify({ method, url, headers, sni: socket.servername }));
}

const world = shared(async () => {
  const dir = tempDir();
  const selfSigned = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=idrac.lan", "-keyout", "key"];
  await openssl([...selfSigned, "-addext", "basicConstraints=CA:FALSE", "-out", "idrac.pem"], dir);
  const secure = async (identity) => `https://127.0.0.1:${await listen(https.createServer(identity, mirror))}`;
  const own = await secure({ key: readFileSync(join(dir, "key")), cert: readFileSync(join(dir, "idrac.pem")) });
  const ca = await outsideCa();
  const leaf = await ca.issue("app", { san: "IP:127.0.0.1" });
  const signed = await secure(leaf.tls);
  const expired = await secure((await ca.issue("old", { san: "IP:127.0.0.1", days: [-9, -1] })).tls);
  const port = await listen(http.createServer(mirror));
  const tables = {
    idrac: { url: own, ca: "idrac.pem", serverName: "idrac.lan", host: "idrac.lan" },
    signed: { url: signed, ca: ca.crt },
    pinned: { url: signed, ca: leaf.crt },
    untrusted: { url: own },
    foreign: { url: own, ca: ca.crt, serverName: "idrac.lan" },
    misnamed: { url: own, ca: "idrac.pem" },
    expired: { url: expired, ca: ca.crt },
    plain: { url: `https://127.0.0.1:${port}` },
    "my-app": { url: `http://127.0.0.1:${port}` },
    dav: { url: `http://127.0.0.1:${port}/share` },
  };
  const toml = Object.entries(tables).flatMap(([name, table]) => [
    `[forward.${name}]`,
    ...Object.entries(table).map(([key, value]) => `${key} = "${value}"`),
  ]);
  const config = join(dir, "restpipe.toml");
  await Bun.write(config, toml.join("\n"));
  const pair = await startPair(["--config", config, ...HANDLER], { env: { NODE_TLS_REJECT_UNAUTHORIZED: "0" } });
  return { ...pair, port, dir, config, call: (path, init) => pair.server.call(`/client/web1/${path}`, init) };
});

test("an https service is trusted by its own certificate or its CA's, under the name and Host of its table", async () => {
  expect((await world.call("idrac/")).json).toMatchObject({ sni: "idrac.lan", headers: { host: "idrac.lan" } });
  for (const name of ["signed", "pinned"]) {
    const { status, json } = await world.call(`${name}/`);
    expect([name, status, json.sni || "none"]).toEqual([name, 200, "none"]);
  }
});

test.each([
  ["untrusted", "as `ca`"],
  ["foreign", "is not trusted"],
  ["misnamed", "is for idrac.lan, not 127.0.0.1. Set `serverName`"],
  ["expired", "expired on"],
  ["plain", "plain http://"],
])("the %s service is sent nothing, and the refusal says so and why", async (name, cause) => {
  const before = requests;
  const { status, delivery, exception } = await world.call(`${name}/`);
  expect([status, delivery, exception.message, requests]).toEqual([
    502,
    "not-sent",
    expect.stringContaining(cause),
    before,
  ]);
});

test.each([
  ['ca = "a.pem"', '"url" is missing'],
  ['url = "https://a"\nservername = "a"', "Did you mean serverName?"],
  ['url = "http://a"\nca = "a.pem"', "only for an https:// url"],
  ['url = "https://a"\nhost = "a b"', 'in app, for "host", expected HOST'],
  ['url = "https://a"\nca = "absent.pem"', "absent.pem: there is no such file"],
])("a table with %j stops start-up with its cause", async (table, cause) => {
  const cwd = tempDir({ "c.toml": `[forward.app]\n${table}` });
  const { code, stderr } = await restpipe(["doctor", "server", "--config", "c.toml", "--dir", cwd, "--json"], {
    cwd,
  }).then(({ code, stdout }) => ({ code, stderr: JSON.parse(stdout)[0].detail }));
  expect([code, stderr]).toEqual([1, expect.stringContaining(cause)]);
});

test("the unit lets the service read a table's certificate", async () => {
  const unit = await mustRestpipe(["service", "install", "server", "--print", "--config", world.config]);
  expect(unit).toContain(`BindReadOnlyPaths=${join(world.dir, "idrac.pem")}`);
});

test("a service learns where it is mounted, however it was called", async () => {
  const prefixOf = ({ headers }) => `${headers["x-forwarded-proto"]} ${headers["x-forwarded-prefix"]}`;
  const behind = { headers: { "x-forwarded-proto": "https", "x-forwarded-prefix": "/public" } };
  expect(
    [
      await world.server.json("/client/web1/my-app/x"),
      await world.server.json("/client/127.0.0.1/my_app"),
      await world.client.json("/server/my-app/"),
      await world.server.json("/client/web1/my-app/x", behind),
      ndjson((await world.server.call("/client/w*/my-app/x")).text)[0].data,
    ].map(prefixOf),
  ).toEqual([
    "http /client/web1/my-app",
    "http /client/127.0.0.1/my_app",
    "http /server/my-app",
    "https /public",
    "http /client/web1/my-app",
  ]);
});

test("WebDAV's Destination is mapped like the path, and cannot leave the prefix", async () => {
  const move = (destination) => world.call("dav/a", { method: "MOVE", headers: { destination } });
  for (const origin of [world.server.url, ""])
    expect((await move(`${origin}/client/web1/dav/b%20c`)).json.headers.destination).toBe(
      `http://127.0.0.1:${world.port}/share/b%20c`,
    );
  for (const outside of ["/etc/x", "/shared/x", "/client/web1/dav/../x", "http://a/share/%2e%2e/x"])
    expect([outside, (await move(outside)).status]).toEqual([outside, 400]);
});

test("rules count any method as <verb>_NAME", async () => {
  const rule = JSON.stringify({ from: "*", to: "server", handlers: ["propfind_dav", "m-search_dav"] });
  const server = await startServer(["--forward", `dav=http://127.0.0.1:${world.port}`, "--allow", rule]);
  const client = await startClient(server, "web1");
  const statuses = ["PROPFIND", "M-SEARCH", "MKCOL", "GET"].map(
    async (method) => (await client.call("/server/dav/", { method })).status,
  );
  expect(await Promise.all(statuses)).toEqual([200, 200, 403, 403]);
});

test("a deferred call loses only the preference that restpipe used", async () => {
  const delivered = async (prefer) => {
    const { id } = (await world.call("my-app/", later({}, { prefer }))).json;
    return (await world.server.json(`/_/events/${id}/reply`, { headers: { prefer: "wait=60" } })).headers.prefer;
  };
  expect(await delivered('return=minimal, Respond-Async, a="b, c"')).toBe('return=minimal, a="b, c"');
  expect(await delivered("respond-async")).toBeUndefined();
  expect((await world.call("my-app/", { headers: { prefer: 'a="b, respond-async, c"' } })).status).toBe(200);
});

test("ctx.call passes on tracestate with its traceparent, and never with another", async () => {
  const trace = { traceparent: "00-1-2-01", tracestate: "a=1,b=2" };
  const onward = async (headers) =>
    (await world.call("call", post({ path: "request", options: { headers } }, trace))).json.headers;
  expect(await onward({})).toMatchObject(trace);
  expect(await onward({ tracestate: "c=3" })).toMatchObject({ ...trace, tracestate: "c=3" });
  expect((await onward({ traceparent: "00-3-4-01" })).tracestate).toBeUndefined();
});

test("a fan-out asks a service for no content coding, and keeps its large integers", async () => {
  const { text } = await world.server.call("/client/*/my-app/", { headers: { "accept-encoding": "gzip" } });
  expect(ndjson(text)[0].data.headers["accept-encoding"]).toBeUndefined();
  expect((await world.server.call("/client/*/my-app/big")).text).toMatch(/^[^\n]*"id": ?9007199254740993}}\n$/);
});

test("a WebDAV method on a misspelt forward suggests the right one", async () => {
  const server = await startServer();
  await startClient(server, "web1", ["--forward", `dav=http://127.0.0.1:${freePort()}`]);
  expect(await server.call("/client/web1/dva/", { method: "PROPFIND" })).toMatchObject({
    status: 501,
    exception: { message: expect.stringContaining("Did you mean dav?") },
  });
});
