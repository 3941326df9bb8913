import { describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { DIRECTIONS, HANDLER, startClient, startPair, startServer, towards } from "../harness/nodes.ts";
import { greetedPeer, protocol1Shim } from "../harness/peer.ts";
import { eventually, tempDir } from "../harness/process.ts";

/** Starts a call that runs until `release`. */
async function holdCall(way) {
  const file = join(tempDir(), "released");
  const outcome = way.call(`subprocess/${file}`);
  await way.noted("subprocess");
  return { outcome, release: () => writeFileSync(file, "") };
}

describe.each(DIRECTIONS)("SIGTERM during a call from %s", (direction) => {
  test.each([
    ["from", 2],
    ["to", 2],
    ["from", 1],
    ["to", 1],
  ])("the node that it is %s, on protocol %d, finishes the call and exits 0", async (side, protocol) => {
    const pair = await startPair([...HANDLER, "--drain", "600"], {
      through: protocol === 1 ? protocol1Shim : undefined,
    });
    const way = towards(pair, direction);
    const { outcome, release } = await holdCall(way);
    const exited = way[side].kill("SIGTERM");
    await way[side].logged("Stopping once");
    expect((await way[side].call("/_/health")).status).toBe(503);
    release();
    expect([(await outcome).status, await exited]).toEqual([200, 0]);
  });
});

test("a stopping server sends go-away", async () => {
  const server = await startServer();
  const peer = await greetedPeer(server.port, await server.issue("web1"));
  server.process.signal("SIGTERM");
  expect(await peer.goAway()).toMatchObject({ code: "draining", reason: "the server is stopping" });
});

test("past --drain the calls are cut, and the exit is still 0", async () => {
  const way = towards(await startPair([...HANDLER, "--drain", "0.2"]), DIRECTIONS[0]);
  const { outcome } = await holdCall(way);
  expect(await way.to.kill("SIGTERM")).toBe(0);
  expect(await outcome).toMatchObject({ status: 502, delivery: "unknown" });
  expect(way.to.process.stderr).toContain("Cutting 1 call(s) short");
});

test("a second signal exits now", async () => {
  const way = towards(await startPair([...HANDLER, "--drain", "600"]), DIRECTIONS[0]);
  const { outcome } = await holdCall(way);
  way.to.process.signal("SIGTERM");
  await way.to.logged("Stopping once");
  expect([await way.to.kill("SIGTERM"), (await outcome).status]).toEqual([143, 502]);
});

test("a client that restarts under load loses no call", async () => {
  const { server, client } = await startPair();
  const statuses = [];
  let running = true;
  const callers = Array.from({ length: 8 }, async () => {
    while (running) statuses.push((await server.call("/client/web1/deep")).status);
  });
  for (let round = 1; round <= 3; round++) {
    const target = statuses.length + 50;
    await eventually(() => statuses.length > target);
    await client.kill("SIGTERM");
    await client.start();
  }
  running = false;
  await Promise.all(callers);
  expect([...new Set(statuses)]).toEqual([200]);
});

describe("reloading", () => {
  const MAIN = `import { existsSync } from "node:fs";
    import { word } from "./lib/word.ts";
    export default {
      get_word: () => word,
      async get_held(ctx, post, file) { console.error("holding"); while (!existsSync(file)) await Bun.sleep(10); return word; },
    };`;
  async function start(...args) {
    const dir = tempDir({ "handler.ts": MAIN, "lib/word.ts": 'export const word = "old";' });
    const server = await startServer();
    const client = await startClient(server, "web1", ["--handler", join(dir, "handler.ts"), ...args]);
    const save = (text) => writeFileSync(join(dir, "lib/word.ts"), text);
    return { dir, server, client, save, word: () => server.json("/client/web1/word") };
  }

  test("SIGHUP loads the handler and its imports anew, and drops neither the pipe nor a call", async () => {
    const { dir, server, client, save, word } = await start();
    const held = server.json(`/client/web1/held//${encodeURIComponent(join(dir, "released"))}`);
    await client.logged("holding");
    save('export const word = "new";');
    expect(await word()).toBe("old");
    client.process.signal("SIGHUP");
    await client.logged("Reloaded");
    writeFileSync(join(dir, "released"), "");
    expect([await word(), await held, await server.metric("pipes_opened_total")]).toEqual(["new", "old", 1]);
  });

  test("with --watch a broken file keeps the old handler and says why, and its repair is loaded", async () => {
    const { dir, client, save, word } = await start("--watch");
    save("\nexport const word = ;");
    await client.logged(/Keeping the old handler\n.*\n.*lib\/word\.ts:2:/);
    expect(await word()).toBe("old");
    save('throw new Error("not today"); export const word = 1;');
    await client.logged("not today");
    expect(await word()).toBe("old");
    save('export const word = "repaired";');
    await eventually(async () => (await word()) === "repaired");
    save('export { word } from "./later";');
    await client.logged("Cannot find module.*later");
    writeFileSync(join(dir, "lib/later.ts"), 'export const word = "moved";');
    await eventually(async () => (await word()) === "moved");
  });

  test("a broken or empty config keeps the old rules, and a setting that needs a restart is named", async () => {
    const rules = '[[allow]]\nfrom = "*"\nto = "server"\nhandlers = ["get_time"]\n';
    const config = join(tempDir({ "c.toml": rules }), "c.toml");
    const server = await startServer(["--config", config]);
    const client = await startClient(server, "web1");
    writeFileSync(config, "[[alow]]\n");
    server.process.signal("SIGHUP");
    await server.logged(/Keeping the old settings\n.*Did you mean allow/);
    expect((await client.call("/server/cat//a/b")).status).toBe(403);
    writeFileSync(config, "");
    server.process.signal("SIGHUP");
    await server.logged(/Keeping the old settings\n.*is empty/);
    expect((await client.call("/server/cat//a/b")).status).toBe(403);
    writeFileSync(config, `timeout = 5\n${rules}`);
    server.process.signal("SIGHUP");
    await server.logged("take a restart to change: --timeout");
  });
});
