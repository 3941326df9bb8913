import { expect, test } from "bun:test";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { loadSettings } from "../../src/config/load.ts";
import { listen } from "../harness/http.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { accepts, freePort, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";

const TOKEN = "a-secret-token";
const asOwner = { headers: { authorization: `Bearer ${TOKEN}` } };

test("every command finds a node on a unix socket with a token by its directory alone, and doctor checks that node's settings", async () => {
  const cwd = tempDir({
    "hub.toml": 'timeout = 7\n[[expose]]\nlisten = "PORT"\nto = "/client/web1/app"\npassword = "open sesame"'.replace(
      "PORT",
      freePort(),
    ),
  });
  const server = await startServer(["--config", "hub.toml", "--wait", "3"], {
    http: join(cwd, "front.sock"),
    cwd,
    env: { RP_HTTP_TOKEN: TOKEN },
  });
  await startClient(server, "web1");
  const run = (...words) => restpipe(words, { env: { RP_DIR: server.dir } });
  for (const words of [
    "call /client/web1/time",
    "clients",
    "events",
    "jobs",
    "describe web1",
    "reload",
    "health",
    "doctor",
  ])
    expect([words, await run(...words.split(" "))]).toMatchObject([words, { code: 0 }]);
  expect((await run("doctor")).stdout).toMatch(
    new RegExp(`process ${server.process.pid}.*\n(.*\n)*.*listening on ${server.address}`),
  );
  const { stdout } = await run("config", "server", "--json");
  expect(JSON.parse(stdout)).toMatchObject({
    timeout: { value: 7, source: `timeout in ${cwd}/hub.toml` },
    wait: { value: 3, source: "--wait" },
    httpToken: { value: "********", source: "RP_HTTP_TOKEN" },
    drain: { value: 30, source: "default" },
  });
  expect(
    stdout + (await run("config", "server")).stdout + readFileSync(join(server.dir, "restpipe.server.node.json")),
  ).not.toMatch(/a-secret|sesame/);
  expect((await server.call("/_/settings", asOwner)).status).toBe(404);
  expect((await run("config", "client", "--proxy", "socks5://ada:hunter2@proxy:1080")).stdout).toMatch(
    /^proxy +--proxy +socks5:\/\/\*+@proxy:1080$/m,
  );
  await server.kill();
  for (const command of ["reload", "health"])
    expect(await run(command)).toMatchObject({ code: 1, stderr: expect.stringContaining("is running from") });
});

test("a reload takes new files, forwards and sites with no call dropped, and fails aloud for whatever it refuses", async () => {
  const dir = tempDir({ "c.toml": "# empty", "handler.ts": "export const get_word = () => 1;", "docs/a": "text" });
  const [config, site] = [join(dir, "c.toml"), freePort()];
  const service = await listen(http.createServer((_, response) => response.end("served")));
  const server = await startServer(HANDLER);
  const client = await startClient(server, "web1", ["--config", config, "--handler", join(dir, "handler.ts")]);
  const reload = () => restpipe(["reload", "--dir", client.dir]);
  const held = client.call("/server/wait//gate");
  const good = `files = { docs = "docs" }\nforward = { app = "http://127.0.0.1:${service}" }\nexpose = ["${site}=/server/time_utc"]\n`;
  writeFileSync(config, `${good}timeout = 5`);
  expect(await reload()).toEqual({
    code: 0,
    stdout: "Reloaded the client.\n",
    stderr: "These settings take a restart to change: --timeout\n",
  });
  const served = async () => [
    ...(await Promise.all(["docs/a", "app/", "word"].map((path) => server.call(`/client/web1/${path}`)))).map(
      ({ text }) => text,
    ),
    await (await fetch(`http://127.0.0.1:${site}/`)).text(),
  ];
  expect(await served()).toEqual(["text", "served", "1", '"utc"']);
  expect((await server.json("/_/clients/web1")).offers.map(({ noun }) => noun)).toEqual(["app", "docs", "word"]);
  for (const [text, handler, cause] of [
    [good, "export const get_word = (", /old handler[\s\S]*handler\.ts:1/],
    [good.replace('"docs"', '"gone"'), "export const get_word = () => 1;", /--files docs=.*gone: there is no such/],
    [
      good.replace(`${site}=`, `${service}=`),
      "export const get_word = () => 1;",
      /old --expose.*something else is listening/,
    ],
    [good, "export const get_app = () => 1;", /same noun/],
    ["files = [", "export const get_word = () => 1;", /old settings/],
  ]) {
    writeFileSync(config, text);
    writeFileSync(join(dir, "handler.ts"), handler);
    expect(await reload()).toMatchObject({ code: 1, stdout: "", stderr: expect.stringMatching(cause) });
    expect(await served()).toEqual(["text", "served", "1", '"utc"']);
  }
  expect(JSON.parse(await mustRestpipe(["config", "client", "--json", "--dir", client.dir]))).toMatchObject({
    timeout: { value: 60 },
    files: { value: { docs: join(dir, "docs") } },
  });
  writeFileSync(config, "# empty");
  expect([(await reload()).code, (await server.call("/client/web1/docs/a")).status, await accepts(site)]).toEqual([
    0,
    404,
    false,
  ]);
  await client.call("/server/open//gate");
  expect([(await held).status, await server.metric("pipes_opened_total")]).toEqual([200, 1]);
});

test("doctor walks a first join up to the pinned CA without using the token, and tries each forward", async () => {
  const [server, stranger] = [await startServer(), await startServer()];
  const [token, dir] = [await server.invite("web1"), join(tempDir(), "new")];
  const doctor = (...more) => restpipe(["doctor", "--dir", dir, "--join", token, ...more]);
  expect(await doctor()).toMatchObject({ code: 0, stdout: expect.stringMatching(/^ok +tls +the server has the CA/m) });
  expect((await doctor("--server", stranger.address)).stdout).toMatch(
    /^FAIL +tls .*not the server that the token is for/m,
  );
  expect((await doctor("--server", `127.0.0.1:${freePort()}`)).stdout).toMatch(/^FAIL +tcp .*refused/m);
  const forwards = await doctor(
    "--forward",
    `up=http://127.0.0.1:${server.http}`,
    "--forward",
    `down=tcp://127.0.0.1:${freePort()}`,
  );
  expect(forwards).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/^ok +forward +up=.*\nFAIL +forward +Cannot reach down=.*nothing listens/m),
  });
  expect(existsSync(dir)).toBe(false);
  const mailed = `> ${token.match(/.{1,40}/g).join("\r\n> ")}\u200b\n`;
  await startClient(server, "", ["--join", mailed], { dir, via: null });
});

test.each([
  ["yaml", "httpToken: 00123456789012345678901", { httpToken: "00123456789012345678901" }],
  [
    "yaml",
    "httpToken: 1e3\nclusterToken: 0x10 # hex\nkeyPassphrase: 1.10",
    { httpToken: "1e3", clusterToken: "0x10", keyPassphrase: "1.10" },
  ],
  [
    "yaml",
    "httpToken: 12345\nhttpMode: 0660\nmaxInflight: 0x10\ntimeout: 2.50",
    { httpToken: "12345", httpMode: 0o660, maxInflight: 16, timeout: 2.5 },
  ],
  [
    "yaml",
    "httpHost: [010, b]\nkeyPassphrase: 'agent 007'\nfiles: { 007: /srv/1.10 }",
    { httpHost: ["010", "b"], keyPassphrase: "agent 007", files: new Map([["007", "/srv/1.10"]]) },
  ],
  ["yaml", "expose:\n  - { listen: 8080, to: /client/a/b, password: 0012 }", { expose: [{ password: "0012" }] }],
  ["toml", "httpToken = 1_000\nmaxClients = 1_000", { httpToken: "1_000", maxClients: 1000 }],
  ["json", '{"httpToken":123456789012345678901234}', { httpToken: "123456789012345678901234" }],
  [
    "toml",
    'http = "http://127.0.0.1:8234/"\nlistenWs = "ws://127.0.0.1:99/"\nstatsd = "udp://stats:1"',
    { http: { host: "127.0.0.1", port: 8234 }, listenWs: { port: 99 }, statsd: { host: "stats" } },
  ],
])("in %s, %j is read as it was meant", async (format, text, settings) => {
  expect(
    await loadSettings("server", { config: join(tempDir({ [`c.${format}`]: text }), `c.${format}`) }, {}),
  ).toMatchObject(settings);
});

test.each([
  ["yaml", "httpToken: true"],
  ["yaml", "httpToken: .inf"],
  ["yaml", "httpToken: ~"],
  ["ts", "export const httpToken = 123456789012345678901234;"],
])("in %s, %j is refused with the advice to quote it", async (format, text) => {
  await expect(
    loadSettings("server", { config: join(tempDir({ [`c.${format}`]: text }), `c.${format}`) }, {}),
  ).rejects.toThrow("put quotes around it");
});

test("~ is the home directory in every path", async () => {
  const flags = [
    "--files=logs=~/logs",
    "--forward=app=unix:~/app.sock",
    "--handler=~/h.ts",
    "--http=unix:~/f.sock",
    "--dir=~",
    "--key-file=~/k",
    "--crl=./~/c",
  ];
  const shown = JSON.parse(
    await mustRestpipe(["config", "client", "--json", ...flags], { env: { HOME: "/home/ada" }, cwd: "/" }),
  );
  expect(["files", "forward", "handler", "http", "dir", "keyFile", "crl"].map((name) => shown[name].value)).toEqual([
    { logs: "/home/ada/logs" },
    { app: "unix:/home/ada/app.sock:/" },
    "/home/ada/h.ts",
    "unix:/home/ada/f.sock",
    "/home/ada",
    "/home/ada/k",
    "/~/c",
  ]);
});
