import { describe, expect, test } from "bun:test";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { isRunning } from "../harness/accidents.ts";
import { keepCalling, scratchpad, startApp, WAYS } from "../harness/apps.ts";
import { eventually, freePort, restpipe, tool } from "../harness/process.ts";

/** An app whose database only one connection may hold. */
const ledger = (pad, version, { open = "", close = "", more = "" } = {}) => `${pad.code}
  import { Database } from "bun:sqlite";
  export default class {
    async open_hook() {
      this.db = new Database(dir + "/app.db");
      this.db.run("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = OFF; CREATE TABLE IF NOT EXISTS sales (version); BEGIN EXCLUSIVE; COMMIT");
      note("open ${version}");
      ${open}
    }
    async close_hook() { this.db.close(); note("close ${version}"); ${close} }
    post_sale() { this.db.run("INSERT INTO sales VALUES (${version})"); return ${version}; }
    get_count() { return this.db.query("SELECT count(*) AS n FROM sales").get().n; }
    get_version() { return ${version}; }
    ${more}
  }`;

const said = ({ stdout, stderr }) => stdout + stderr;

describe.each(WAYS)("%s", (way) => {
  test("a database that only one may hold passes from one revision to the next, and no call fails", async () => {
    const pad = scratchpad();
    const app = await startApp(way, ledger(pad, 1));
    const callers = keepCalling(() => app.call("sale", { method: "POST" }));
    for (const version of [2, 3]) {
      await eventually(() => callers.replies.at(-1)?.json === version - 1);
      expect(await app.swap(ledger(pad, version))).toMatchObject({ code: 0 });
    }
    const replies = await callers.stop();
    expect(replies.filter(({ status }) => status !== 200)).toEqual([]);
    expect((await app.call("count")).json).toBe(replies.length);
    await app.client.kill("SIGTERM");
    expect(pad.notes()).toEqual(["open 1", "close 1", "open 2", "close 2", "open 3", "close 3"]);
  });

  test("when the new one cannot open, the cause names the hook and the old one opens again", async () => {
    const pad = scratchpad();
    const app = await startApp(way, ledger(pad, 1));
    for (const [open, cause] of [
      ['throw new Error("no printer");', /open_hook threw Error: no printer/],
      ["process.exit(3);", /open_hook.*process\.exit/],
    ]) {
      const callers = keepCalling(() => app.call("version"));
      const result = await app.swap(ledger(pad, 2, { open }));
      expect([result.code, said(result)]).toEqual([1, expect.stringMatching(cause)]);
      expect((await app.call("sale", { method: "POST" })).json).toBe(1);
      expect(new Set((await callers.stop()).map(({ text }) => text))).toEqual(new Set(["1"]));
    }
    expect(app.server.process.stderr).not.toContain("disconnected");
  });

  test("a close_hook that hangs is named, and holds up the next revision only for --drain", async () => {
    const pad = scratchpad();
    const app = await startApp(way, ledger(pad, 1, { close: "await until('never');" }), { flags: ["--drain", "1"] });
    const result = await app.swap(ledger(pad, 2));
    expect([result.code, said(result).includes("may still hold")]).toEqual([0, way === "--handler"]);
    expect((await app.call("sale", { method: "POST" })).json).toBe(2);
    expect(app.client.process.stderr).toMatch(/close_hook had not finished after 1 s/);
  });

  test("a hook that calls its own app fails at once, and a timer that it starts may call", async () => {
    const pad = scratchpad();
    const own = 'require("restpipe").call("/self/version")';
    const open = `setTimeout(async () => note("timer " + await (await ${own}).text()), 50);`;
    const app = await startApp(way, ledger(pad, 1, { open }));
    await pad.noted("timer 1");
    for (const hooks of [{ open: `await ${own};` }, { more: `health_hook() { return ${own}; }` }])
      expect(said(await app.swap(ledger(pad, 2, hooks)))).toContain("_hook cannot call its own app at /self/");
  });

  test("a daemon in Python hands its port to that of the next revision, and ends with the node", async () => {
    const pad = scratchpad();
    const port = freePort();
    const daemon = (version) => `export default class {
      async open_hook() {
        const words = ["-m", "http.server", "${port}", "--bind", "127.0.0.1", "--directory", "${pad.dir}"];
        this.daemon = Bun.spawn(["${tool("/usr/bin/python3", "python3")}", ...words], { stdio: ["ignore", "ignore", "ignore"] });
        while (!(await fetch("http://127.0.0.1:${port}/").catch(() => undefined))) await Bun.sleep(20);
      }
      async close_hook() { this.daemon.kill(); await this.daemon.exited; }
      async get_daemon() {
        const { headers } = await fetch("http://127.0.0.1:${port}/");
        return { version: ${version}, pid: this.daemon.pid, server: headers.get("server") };
      }
    }`;
    const app = await startApp(way, daemon(1));
    const first = (await app.call("daemon")).json;
    expect(await app.swap(daemon(2))).toMatchObject({ code: 0 });
    const second = (await app.call("daemon")).json;
    expect(second).toMatchObject({ version: 2, server: expect.stringContaining("Python") });
    expect([isRunning(first.pid), isRunning(second.pid)]).toEqual([false, true]);
    await app.client.kill("SIGTERM");
    expect(isRunning(second.pid)).toBe(false);
  });

  test("an app that is not working is reported with its cause, is restarted, and recovers", async () => {
    const pad = scratchpad();
    const more = 'health_hook() { if (has("jam")) throw new Error("paper jam"); }';
    const app = await startApp(way, ledger(pad, 1, { more }));
    pad.touch("jam");
    await eventually(async () => (await app.client.metric("handlers_unhealthy")) === 1);
    expect(said(await restpipe(["doctor", "--dir", app.client.dir]))).toContain("paper jam");
    await eventually(async () => JSON.stringify(await app.server.json("/_/clients/web1")).includes("paper jam"));
    if (app.ops) expect(JSON.stringify(await app.ops.reaches("app", { web1: "failed" }))).toContain("paper jam");
    await pad.noted("open 1", 2);
    rmSync(join(pad.dir, "jam"));
    await eventually(async () => (await app.client.metric("handlers_unhealthy")) === 0);
    expect((await app.call("sale", { method: "POST" })).json).toBe(1);
    expect(pad.notes().slice(0, 3)).toEqual(["open 1", "close 1", "open 1"]);
  });
});

test("a reload that leaves the node with no handler says so", async () => {
  const pad = scratchpad();
  const app = await startApp("--isolate", ledger(pad, 1, { close: "process.exit(0);" }));
  const text = said(await app.swap(ledger(pad, 2, { open: 'throw new Error("no printer");' })));
  expect(text).toContain("The node has no handler now");
  expect(text).not.toMatch(/keep/i);
});

describe("a deployment", () => {
  test("that is overtaken by the next while the old one closes fails no call", async () => {
    const pad = scratchpad();
    const slow = { open: "await Bun.sleep(300);", close: "await until('closed');" };
    const app = await startApp(
      "deployed",
      `${ledger(pad, 1, slow)} if (process.env.RESTPIPE_REVISION) note("load 1");`,
    );
    const callers = keepCalling(() => app.call("version"));
    const second = app.swap(ledger(pad, 2));
    await pad.noted("close 1");
    const third = app.swap(ledger(pad, 3));
    await second;
    await eventually(() => pad.notes().slice(pad.notes().indexOf("close 1")).includes("load 1"));
    pad.touch("closed");
    expect(await third).toMatchObject({ code: 0 });
    expect((await callers.stop()).filter(({ status }) => status !== 200)).toEqual([]);
    expect((await app.call("version")).json).toBe(3);
  });

  test("that stops working while it settles is not taken", async () => {
    const pad = scratchpad();
    const app = await startApp("deployed", ledger(pad, 1));
    const result = await app.swap(
      ledger(pad, 2, { more: "asked = 0; health_hook() { return ++this.asked < 2; }" }),
      "--settle",
      "20",
    );
    expect([result.code, said(result)]).toEqual([1, expect.stringContaining("health_hook returned false")]);
    expect((await app.call("version")).json).toBe(1);
    expect(pad.notes()).toEqual(["open 1", "close 1", "open 2", "close 2", "open 1"]);
  });

  test("opens its old revision, with no server, after a kill -9 between the two", async () => {
    const pad = scratchpad();
    const app = await startApp("deployed", ledger(pad, 1));
    void app.swap(ledger(pad, 2, { open: "await until('never');" }));
    await pad.noted("open 2");
    await app.client.kill();
    await app.server.kill();
    await app.client.start();
    await pad.noted("open 1", 2);
    expect(pad.notes()).toEqual(["open 1", "close 1", "open 2", "open 1"]);
  });

  test("with no open_hook still overlaps its successor", async () => {
    const pad = scratchpad();
    const slow = (version) => `${pad.code}
      export const get_version = () => ${version};
      export async function get_slow() { note("slow"); await until("go"); return ${version}; }`;
    const app = await startApp("deployed", slow(1));
    const held = app.call("slow");
    await pad.noted("slow");
    expect(await app.swap(slow(2))).toMatchObject({ code: 0 });
    expect((await app.call("version")).json).toBe(2);
    pad.touch("go");
    expect((await held).json).toBe(1);
  });
});
