import { expect, test } from "bun:test";
import { join } from "node:path";
import { loadSettings } from "../../src/config/load.ts";
import { entriesFor, variableOf } from "../../src/config/table.ts";
import { tempDir } from "../harness/scratch.ts";

const withFile = (name, content, role = "server", env = {}) =>
  loadSettings(role, { config: join(tempDir({ [name]: content }), name) }, env);

test("a flag beats a variable, which beats the config file, which beats the default", async () => {
  const config = join(tempDir({ "c.toml": "timeout = 1\nwait = 1\ndrain = 1.5" }), "c.toml");
  const settings = await loadSettings("server", { timeout: "3" }, { RP_CONFIG: config, RP_TIMEOUT: "2", RP_WAIT: "2" });
  expect(settings).toMatchObject({
    timeout: 3,
    wait: 2,
    drain: 1.5,
    heartbeat: 5,
    maxBody: 16 * 1024 * 1024,
    listen: { port: 1234 },
  });
  expect((await loadSettings("client", {}, {})).http).toEqual({ host: "127.0.0.1", port: 8235 });
  expect((await loadSettings("client", {}, { STATE_DIRECTORY: "/state/a:/state/b" })).dir).toBe("/state/a");
});

test("every setting with a default reads the same from a flag, a variable and a config key", async () => {
  const defaults = await loadSettings("server", {}, {});
  for (const [name, setting] of entriesFor("server").filter(([, each]) => each.default !== undefined)) {
    const bad = "\u0001";
    expect((await loadSettings("server", { [name]: setting.default }, { [variableOf(name)]: bad }))[name]).toEqual(
      defaults[name],
    );
    await expect(loadSettings("server", {}, { [variableOf(name)]: bad })).rejects.toThrow(variableOf(name));
    await expect(withFile("c.json", JSON.stringify({ [name]: bad }))).rejects.toThrow(`${name} in `);
  }
});

test.each([
  ["c.toml", 'maxBody = "2MiB"\n[files]\ndocs = "docs"'],
  ["c.json", '{"maxBody": 2097152, "files": ["docs=docs"]}'],
  ["c.yaml", "maxBody: 2 MiB\nfiles:\n  docs: docs"],
  ["c.ts", 'export const maxBody: string = "2048KiB"; export default { files: { docs: "docs" } };'],
  ["bom-crlf.toml", '\ufeffmaxBody = "2MiB"\r\nfiles = { docs = "docs" }\r\n'],
  ["utf16.json", Buffer.from('\ufeff{"maxBody": "2MiB", "files": {"docs": "docs"}}', "utf16le")],
])("%s is a config file, and its paths start beside it", async (name, content) => {
  const settings = await withFile(name, content);
  expect(settings.maxBody).toBe(2 * 1024 * 1024);
  expect(settings.files.get("docs").dir).toBe(join(settings.config, "../docs"));
});

test.each([
  ["c.toml", "max_body = 1", /unknown key "max_body". Did you mean maxBody\?/],
  ["c.toml", "timeout = -1", /Bad value -1 for timeout in .*c.toml: expected seconds/],
  ["c.toml", "wait = 1\ntimeout = = 2", /Cannot read the config file .*c.toml/],
  [
    "c.toml",
    '[[allow]]\nfrom = "a"\nto = "b"\nhandler = "*"',
    /rule 1 has the unknown key "handler". Did you mean handlers\?/,
  ],
  ["c.toml", '[[allow]]\nfrom = "a"\nto = "b"', /rule 1 needs "handlers"/],
  ["c.toml", '[[allow]]\nfrom = "a"\nto = "server."\nhandlers = "*"', /would match nobody/],
  ["c.toml", "httpMode = 660", /quoted/],
  ["c.toml", Buffer.from('dir = "grüße"', "latin1"), /not valid UTF-8. Save it as UTF-8/],
  ["c.yaml", "files: {a: b}\nfiles: {c: d}", /the key files twice/],
  ["c.yaml", "- a\n- b", /one table of settings/],
  ["c.ini", "", /must end in .toml/],
])("a mistake in %s is named: %j", async (name, content, message) => {
  await expect(withFile(name, content)).rejects.toMatchObject({ exitCode: 2, message: expect.stringMatching(message) });
});

test("an error never repeats a secret", async () => {
  const error = await loadSettings("client", { proxy: "socks4://user:hunter2@host" }, {}).catch((thrown) => thrown);
  expect(error.message).toMatch(/^Bad value for --proxy/);
  expect(error.message).not.toContain("hunter2");
  await expect(loadSettings("client", { proxy: "http://user:p@ss#1@host" }, {})).rejects.toThrow("percent-encoded");
});

test("RestPipe 0.2's variables are accepted", async () => {
  const env = {
    RP_CLIENT_TARGET_HOSTNAME: "hub",
    RP_CLIENT_TARGET_PORT: "99",
    RP_CLIENT_CERT_PATH: "/certs",
    RP_CLIENT_KEY_FILENAME: "k.pem",
    RP_CLIENT_CRT_FILENAME: "c.pem",
    RP_CA_CRT_FILENAME: "a.pem",
    RP_CLIENT_HEARTBEAT_INTERVAL_S: "7",
    RP_CLIENT_HEARTBEAT_TIMEOUT_S: "21",
    RP_EVENT_HANDLER_FQ_CLASS: "app.events.Handler",
    RP_CLIENT_CONNECTION_STATE_CHANGE_EVENT_CLASS: "app.States",
    RP_STATSD_HOST: "",
    BIND_IP: "10.0.0.1",
    RP_SERVER_BIND_PORT: "98",
    DEBUG: "1",
  };
  expect(await loadSettings("client", {}, env)).toMatchObject({
    server: [{ host: "hub", port: 99 }],
    dir: "/certs",
    keyFile: "k.pem",
    crtFile: "c.pem",
    caFile: "a.pem",
    heartbeat: 7,
    heartbeatTimeout: 21,
    handler: { file: join(process.cwd(), "app/events.ts"), exportName: "Handler" },
    stateEvents: { exportName: "States" },
    statsd: "off",
    logLevel: "debug",
  });
  expect(await loadSettings("server", {}, { ...env, RP_STATSD_HOST: "stats" })).toMatchObject({
    listen: { host: "10.0.0.1", port: 98 },
    statsd: { host: "stats", port: 8125 },
  });
});

test("half an address in a variable joins the half in 0.2's config module", async () => {
  const settings = await withFile("c.ts", 'export const TARGET_HOSTNAME = "hub", TARGET_PORT = 1;', "client", {
    RP_CLIENT_TARGET_PORT: "2",
  });
  expect(settings.server).toEqual([{ host: "hub", port: 2 }]);
});

test.each([
  ["c.toml", 'wait = 1\nhttpHost = [\n"a",\n]\ntimeout =\u00a05\n', /line 5: .*\n.*no-break space/],
  ["c.json", '{\n"wait": 1,\n"timeout": NaN\n}', /line 3: /],
  ["c.yaml", "wait: 1\nfiles:\n\ta: /srv\n", /line 3: .*Tab/],
  ["c.ts", Buffer.from('export const handler = "café.ts";', "latin1"), /not valid UTF-8/],
])("a %s that cannot be parsed says where or why", async (name, content, message) => {
  const config = join(tempDir({ [name]: content }), name);
  await expect(loadSettings("server", { config }, {})).rejects.toThrow(message);
});
