import { expect, test } from "bun:test";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { settingsTable } from "../../scripts/lib/settings-doc.ts";
import { LIMITS } from "../../src/base/limits.ts";
import { KEY_ALIASES, variableAliases } from "../../src/config/legacy.ts";
import { loadSettings } from "../../src/config/load.ts";
import { protocol2 } from "../../src/wire/codec.ts";
import { randomBytes, rawRequest, sha256 } from "../harness/http.ts";
import { startNginx } from "../harness/nginx.ts";
import { post, startClient, startPair, startServer } from "../harness/nodes.ts";
import { greetedPeer, hex } from "../harness/peer.ts";
import { freePort, mustExec, ROOT, tempDir } from "../harness/process.ts";

const PAGES = [
  "README.md",
  ...readdirSync(join(ROOT, "docs")).flatMap((name) => (name.endsWith(".md") ? `docs/${name}` : [])),
];
const read = (path) => readFileSync(join(ROOT, path), "utf8");
const page = (name) => read(`docs/${name}.md`);
const blocks = (name, language) =>
  Array.from(page(name).matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, "gs")), ([, code]) => code);

test("the settings page is the table of settings, and the migration page has every old name", () => {
  expect(page("settings")).toContain(`\n\n${settingsTable()}\n`);
  const aliases = [...variableAliases("server"), ...variableAliases("client"), ...KEY_ALIASES];
  const names = aliases.flatMap(({ names, portNames = [] }) => [...names, ...portNames]);
  expect(names.filter((name) => !page("migrating").includes(`\`${name}\``))).toEqual([]);
});

test("the limits page has every limit, at its value", async () => {
  const settings = await loadSettings("server", {}, {});
  const rows = page("limits").matchAll(/^\|.*\| ([\d,]+) ?(\w*) \|.*\| `(?:--)?([\w-]+)` \|$/gm);
  const stated = Array.from(rows, ([, number, unit, name]) => [
    name.replace(/-(.)/g, (_, letter) => letter.toUpperCase()),
    Number(number.replaceAll(",", "")) * 1024 ** ["", "KiB", "MiB", "GiB"].indexOf(unit),
  ]);
  const { maxBuffered, maxBody, maxInflight, maxClients, outboxQuota, heartbeatTimeout } = settings;
  expect(Object.fromEntries(stated)).toEqual({
    ...LIMITS,
    maxBody,
    maxBuffered,
    maxInflight,
    maxClients,
    outboxQuota,
    heartbeatTimeout,
  });
});

test("every link leads to a file and a heading, and the README lists every page", () => {
  const anchors = (path) =>
    read(path)
      .match(/^#+ .*/gm)
      .map((line) => line.replace(/^#+ /, "").toLowerCase().replaceAll(" ", "-"));
  const broken = PAGES.flatMap((from) =>
    Array.from(read(from).matchAll(/\]\(([^)#]*)#?([^)]*)\)/g)).flatMap(([link, file, anchor]) => {
      const to = file ? join(dirname(from), file) : from;
      return existsSync(join(ROOT, to)) && (!anchor || anchors(to).includes(anchor)) ? [] : `${from}: ${link}`;
    }),
  );
  expect([...broken, ...PAGES.slice(1).filter((path) => !read("README.md").includes(`(${path})`))]).toEqual([]);
});

test("every source file that the architecture page names exists", () => {
  const named = page("architecture").match(/(?<=`)(?!test)[a-z][\w/-]+\/[a-z-]+\.ts(?=`)/g);
  expect(named.length).toBeGreaterThan(20);
  expect(named.filter((path) => !existsSync(join(ROOT, "src", path)))).toEqual([]);
});

test("the file-server walkthrough works as written", async () => {
  const [summary, archive] = [randomBytes(30_000), randomBytes(5_000_000)];
  const served = tempDir({ "2026/summary.pdf": summary, "archive.tar": archive });
  const [onNas, onHub] = blocks("files-and-forwarding", "sh").map((code) => code.replace(/^\w+\$ /gm, "").trim());
  const server = await startServer();
  await startClient(server, "nas", onNas.replace("/srv/reports", served).split(" ").slice(2));
  const here = (text) => text.replaceAll(":8234", `:${server.http}`);
  const cwd = tempDir({ "archive.tar": archive.subarray(0, 1_234_567) });
  const listing = JSON.parse(await mustExec(["bash", "-ec", here(onHub)], { cwd }));
  expect(listing.map(({ name }) => name)).toEqual(["2026", "archive.tar"]);
  expect(["summary.pdf", "archive.tar"].map((name) => sha256(readFileSync(join(cwd, name))))).toEqual(
    [summary, archive].map(sha256),
  );

  const port = freePort();
  await startNginx(`server { listen 127.0.0.1:${port}; ${here(blocks("files-and-forwarding", "nginx")[0])} }`, port);
  const headers = { range: "bytes=1000-", prefer: "respond-async", "sec-fetch-site": "cross-site" };
  const response = await fetch(`http://127.0.0.1:${port}/reports/archive.tar`, { headers });
  expect([response.status, sha256(await response.bytes())]).toEqual([206, sha256(archive.subarray(1000))]);
  for (const climb of [
    "../time",
    "%2e%2e/time",
    "..\\time",
    "..%5ctime",
    "%252e%252e/time",
    ".%09./time",
    "..\\..\\..\\_\\clients",
  ])
    expect([climb, (await rawRequest(port, `/reports/${climb}`)).status]).toEqual([climb, 404]);
});

test("the examples of handlers, settings and frames are sound", async () => {
  const [handler, , extras] = blocks("handlers", "ts");
  const dir = tempDir({
    "handler.ts": handler,
    "extras.ts": extras,
    "settings.toml": blocks("settings", "toml")[0],
    "rules.toml": blocks("security", "toml")[0],
  });
  const { client } = await startPair(["--handler", join(dir, "handler.ts"), "--state-events", join(dir, "extras.ts")], {
    cwd: dir,
    env: { PATH: process.env.PATH },
  });
  expect((await client.json("/server/disk/free//var")).output).toContain("%");
  expect([
    await client.json("/server/deploy", post({ version: 7 })),
    (await client.call("/server/deploy", post({}))).code,
  ]).toEqual([{ deployed: 7 }, 7]);
  expect(await client.json("/server/upload", { method: "PUT", body: randomBytes(500_000) })).toEqual({
    bytes: 500_000,
  });
  for (const [name, rules] of [
    ["settings.toml", 1],
    ["rules.toml", 2],
  ])
    expect((await loadSettings("server", { config: join(dir, name) }, {})).allow).toHaveLength(rules);

  const [event, reply] = ["event", "reply"].map((name) =>
    hex(new RegExp(`^${name}  (.*?)   `, "m").exec(page("protocol"))[1]),
  );
  const server = await startServer();
  const peer = await greetedPeer(server.port, await server.issue("web1"));
  peer.write(event);
  expect(String((await peer.reply()).body)).toContain("time_from_server");
  expect([reply.readUInt32BE(2), protocol2.Reply.decode(reply.subarray(10)).status]).toEqual([reply.length - 10, 200]);
});
