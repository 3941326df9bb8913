import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { availableParallelism, hostname, release, totalmem } from "node:os";
import { openPage } from "../harness/browser.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { project, startTrusting, versioned } from "../harness/deploy.ts";
import { ndjson } from "../harness/http.ts";
import { rowsOf } from "../harness/joining.ts";
import { startLink } from "../harness/link.ts";
import { later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustRestpipe, restpipe } from "../harness/process.ts";
import { buildRelease, RELEASES_1_0 } from "../harness/released.ts";

const hooked = (code) => project(`export const get_time = () => 1; export const facts_hook = ${code};`);
const factsOf = async (server, name) => (await rowsOf(server, name))[0].facts;
const hasFact = (server, name, key, value) =>
  eventually(async () => (await factsOf(server, name))[key] === value, `${key}=${value}`);

test.each([[[]], [["--isolate"]]])(
  "facts are text, bounded, shown everywhere, and kept while a host is absent (%j)",
  async (flags) => {
    const server = await startServer();
    const many = "Object.fromEntries(Array.from({ length: 99 }, (_, n) => ['k' + n, n]))";
    const handler = hooked(
      `async () => ({ GPU: "Jetson Nano", slots: 2, ssd: true, none: null, nested: {}, os: "mine", state: "x", "a b": 1, long: "x\\n".repeat(999), ...${many} })`,
    );
    const client = await startClient(server, "web1", ["--handler", handler, ...flags]);
    await hasFact(server, "web1", "gpu", "Jetson Nano");
    await client.logged("Left out of facts_hook's result: nested, state, a b");
    await client.kill();
    await server.kill("SIGTERM");
    await server.start();
    const { facts } = JSON.parse(await mustRestpipe(["clients", "--json", "--dir", server.dir])).clients[0];
    const machine = {
      os: "linux",
      arch: process.arch,
      kernel: release(),
      hostname: hostname(),
      cpus: `${availableParallelism()}`,
      memory: `${totalmem()}`,
    };
    expect(facts).toMatchObject({
      ...machine,
      release: expect.stringMatching(/^\w+/),
      slots: "2",
      ssd: "true",
      long: "x ".repeat(64).trim(),
    });
    expect([Object.keys(facts).length <= 39, ["none", "nested", "state"].filter((key) => key in facts)]).toEqual([
      true,
      [],
    ]);
    expect(await mustRestpipe(["describe", "web1", "--dir", server.dir])).toContain("@gpu=Jetson Nano");
    const { page } = await openPage(`${server.url}/_/`);
    await page.getByRole("link", { name: "web1" }).click();
    await page.locator("#peer-facts tr", { hasText: /@gpu.*Jetson Nano/ }).waitFor();
  },
);

test("facts are sent only when they change, and a hook that throws or hangs costs nothing else", async () => {
  const server = await startServer();
  const link = await startLink(server.port);
  const large = "Object.fromEntries(Array.from({ length: 30 }, (_, n) => ['k' + n, 'x'.repeat(128)]))";
  const handler = hooked(`() => ({ zone: "eu", ...${large} })`);
  const client = await startClient(server, "web1", ["--handler", handler], { via: link.port });
  await hasFact(server, "web1", "zone", "eu");
  const first = link.bytes;
  link.cut();
  await client.logged("Connected to", 2);
  await mustRestpipe(["reload", "--dir", client.dir]);
  expect(link.bytes - first).toBeLessThan(first - 3500);

  for (const [hook, logged] of [
    ["() => { throw new Error('no sensor'); }", "no sensor"],
    ["() => new Promise(() => {})", "has not answered within 5 s"],
  ]) {
    writeFileSync(handler, `export const get_time = () => 2; export const facts_hook = ${hook};`);
    await client.kill();
    await client.start();
    expect(await server.json("/client/web1/time")).toBe(2);
    await client.logged(`facts_hook failed.*${logged}`);
    expect(await factsOf(server, "web1")).toMatchObject({ zone: "eu", os: "linux" });
  }
  writeFileSync(handler, `export const get_time = () => 3; export const facts_hook = () => ({ rack: 7 });`);
  await mustRestpipe(["reload", "--dir", client.dir]);
  expect(Object.keys(await factsOf(server, "web1")).slice(7)).toEqual(["rack"]);
});

test("selectors read facts, versions, states and alternatives on any server, and a missing fact matches nothing", async () => {
  const servers = await startServers(2, (await startNats()).flags);
  const add = async (name, server, flags, options, ...labels) =>
    startClient(server, name, flags, {
      ...options,
      dir: await servers[0].issue(name, ...labels.flatMap((each) => ["--label", each])),
    });
  await add("web1", servers[0], ["--handler", hooked(`() => ({ gpu: "Jetson Nano" })`)], {}, "zone=eu");
  await add("web2", servers[1], ["--handler", hooked(`() => ({ gpu: "none" })`)], {}, "zone=us");
  await add("old", servers[1], [], { binary: (await buildRelease(RELEASES_1_0.at(-1))).binary }, "zone=ap");
  const away = await add("away", servers[1], [], {});
  await servers[0].issue("never");
  for (const server of servers)
    await eventually(
      async () => (await rowsOf(server, "@os=linux")).length === 3 && (await rowsOf(server, "@gpu=*")).length === 2,
    );
  await away.kill();
  await eventually(async () => (await rowsOf(servers[0], "away"))[0].state === "absent");
  for (const [selector, connected, absent] of [
    ["@gpu=jetson nano", "web1", ""],
    ["@gpu!=none", "web1", ""],
    ["@os=linux", "web1,web2", "away"],
    ["@nothing!=x", "", ""],
    ["@constructor=*", "", ""],
    ["@version=1.0.*", "old", ""],
    ["@state=connected", "old,web1,web2", ""],
    ["@state=absent,@os=*", "", "away"],
    ["web1|old|never", "old,web1", "never"],
    ["zone=eu|us,w*|x", "web1,web2", ""],
    ["zone!=eu|us", "old", ""],
  ]) {
    const path = `/client/${encodeURIComponent(selector)}/time`;
    const direct = await servers[0].call(path, { headers: { "x-event-order": "name" } });
    const all = [connected, absent].join().split(",").filter(Boolean).sort();
    const names = (rows, key) => rows.map((row) => row[key]).sort();
    expect([
      selector,
      names(direct.text ? ndjson(direct.text) : [], "client").join(),
      direct.headers.get("fan-out-absent-names") ?? "",
      names((await servers[0].json(path, later({}))).events ?? [], "target"),
      names(await rowsOf(servers[0], selector), "name"),
    ]).toEqual([selector, connected, absent, all, all]);
  }
  expect((await servers[0].call("/client/any:@gpu=none/time")).headers.get("x-event-client")).toBe("web2");
  for (const selector of ["@state=up", "@gpu", "web1|", "zone=eu|role=web", "@=x"])
    expect([selector, (await servers[0].call(`/client/${encodeURIComponent(selector)}/time`)).status]).toEqual([
      selector,
      400,
    ]);
});

test("facts give no access, and choose a deployment's hosts", async () => {
  const { server, ops, clients } = await startTrusting(["web1", "web2", "web3"], {
    serverFlags: ["--allow", JSON.stringify({ from: "web1|web2", to: "server", handlers: "*" })],
  });
  expect(await Promise.all(clients.map(async (client) => (await client.call("/server/time")).status))).toEqual([
    200, 200, 403,
  ]);
  const rule = JSON.stringify({ from: "@os=linux", to: "server", handlers: "*" });
  for (const words of [
    ["server", "--allow", rule],
    ["token", "create", "ci", "--to", "role=web,@arch=x64"],
  ])
    expect(await restpipe([...words, "--dir", server.dir])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("A client says its own facts"),
    });
  expect((await ops.attempt("shop", versioned(1), "--to", "@state=connected")).stderr).toContain("cannot have @state");

  await ops.deploy("shop", versioned(1), "--to", "@gpu=yes");
  await ops.deploy(
    "probe",
    `export const get_probe = () => 1; export const facts_hook = () => ({ gpu: process.cwd().includes("/web2/") ? "yes" : "no" });`,
    "--to",
    "*",
  );
  expect((await ops.reaches("shop", { web2: "current" })).hosts).toHaveLength(1);
  await clients[1].kill();
  await clients[1].start();
  await clients[1].healthy();
  expect([await ops.version("web2"), clients[1].process.stderr.includes("is dropped")]).toEqual([1, false]);
  expect((await ops.run("export default () => 1;", "--to", "@gpu=no,@state=connected")).lines).toHaveLength(2);
});
