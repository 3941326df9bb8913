import { expect, test } from "bun:test";
import { cpSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { eventually, exec, freePort, mustExec, ROOT, spawn, tempDir, tool } from "../harness/process.ts";

const npm = (cwd, ...args) =>
  mustExec([tool("npm"), ...args, "--no-audit", "--no-fund", "--prefer-offline", "--no-update-notifier"], { cwd });

const SOURCES = {
  async "its tarball"() {
    const dir = tempDir();
    await npm(ROOT, "pack", "--pack-destination", dir);
    return join(dir, readdirSync(dir)[0]);
  },
  /** Of the files as they stand, so that changes are tested before they are committed. */
  async "a git URL"() {
    const dir = tempDir();
    const git = (cwd, ...args) =>
      mustExec([tool("git"), "-c", "user.name=test", "-c", "user.email=test@localhost", ...args], { cwd });
    const files = (await git(ROOT, "ls-files", "-z", "--cached", "--others", "--exclude-standard"))
      .split("\0")
      .filter(Boolean);
    for (const file of files) if (await Bun.file(join(ROOT, file)).exists()) cpSync(join(ROOT, file), join(dir, file));
    for (const step of [["init"], ["add", "."], ["commit", "-m", "test"]]) await git(dir, ...step);
    return `git+file://${dir}`;
  },
};

const HANDLER = `import { ClientEventHandler, type Context, currentContext } from "restpipe";
export default class extends ClientEventHandler {
  get_who(ctx: Context): string { return currentContext().peer.name + ctx.peer.role; }
  get_fail() { throw new RangeError("no"); }
}`;

const CALLER = `import { PipeFailError, raiseForException } from "restpipe";
const who = await (await raiseForException(await fetch(process.argv[2] + "who"))).json();
const error = await raiseForException(await fetch(process.argv[2] + "fail")).catch((thrown) => thrown);
console.log(JSON.stringify([who, error instanceof PipeFailError, error.class, error.code, error.traceback.includes("node_modules"), process.versions.bun]));`;

const TYPED = `import { connect, PipeFailError } from "restpipe";
import type Handler from "./handler.ts";
import type Starter from "./starter/handler.ts";
const { server } = connect<typeof Handler>("FRONT");
const who: string = await server.get_who();
console.log(JSON.stringify([who, (await server.get_fail().catch((error) => error)) instanceof PipeFailError]));
export async function onlyChecked(hub = connect<Starter>("")): Promise<number[]> {
  // @ts-expect-error
  await server.get_nothing();
  // @ts-expect-error
  await hub.client("web1").get_hello(7);
  // @ts-expect-error
  await hub.client("web1").post_deploy({ version: "7" });
  // @ts-expect-error
  await hub.client("web1").post_deploy();
  const all = await hub.clients("web*").post_deploy({ version: 7 });
  return all.map((each) => (each.ok ? each.data.deployed : each.error.code));
}`;

test("with --omit=optional, the package brings no Bun, and still imports on Node", async () => {
  const cwd = tempDir({ "package.json": '{"type":"module"}' });
  await npm(cwd, "install", "--omit=optional", await SOURCES["its tarball"]());
  expect(
    readdirSync(join(cwd, "node_modules")).filter(
      (name) => /^(bun|@oven)$/.test(name) && readdirSync(join(cwd, "node_modules", name)).length,
    ),
  ).toEqual([]);
  const script = 'import { connect } from "restpipe"; console.log(typeof connect)';
  expect(await mustExec([tool("node", "nodejs"), "--input-type=module", "-e", script], { cwd })).toBe("function\n");
}, 240_000);

test.each(Object.keys(SOURCES))(
  "installed from %s, the package runs dev, has types, and imports on Node",
  async (source) => {
    const stray = { ".env": "RP_TIMEOUT=wrong", "bunfig.toml": 'preload = ["./missing.ts"]' };
    const cwd = tempDir({ "package.json": '{"type":"module"}', "handler.ts": HANDLER, "caller.js": CALLER });
    await npm(cwd, "install", await SOURCES[source]());
    for (const [name, text] of Object.entries(stray)) writeFileSync(join(cwd, name), text);
    const front = `127.0.0.1:${freePort()}`;
    const flags = ["--handler", "handler.ts", "--client-http", front, "--server-http", "off", "--statsd", "off"];
    const dev = spawn([join(cwd, "node_modules/.bin/restpipe"), "dev", ...flags], { cwd });
    await eventually(
      () => dev.stdout.includes("curl"),
      () => dev.stderr,
    );
    const seen = await mustExec([tool("node", "nodejs"), "caller.js", `http://${front}/server/`], { cwd });
    expect(JSON.parse(seen)).toEqual(["localhostclient", true, "RangeError", 251, false, null]);
    await mustExec([join(cwd, "node_modules/.bin/restpipe"), "init", "starter"], { cwd });
    const asBun = { cwd: join(cwd, "starter"), env: { BUN_BE_BUN: "1" } };
    expect((await exec([join(cwd, "node_modules/.bin/restpipe"), "test"], asBun)).stderr).toContain(" 2 pass\n 0 fail");
    // So that the package's own types are what is checked.
    writeFileSync(join(cwd, "starter/restpipe.d.ts"), "");
    writeFileSync(join(cwd, "typed.ts"), TYPED.replace("FRONT", `http://${front}`));
    const compiler = [
      join(ROOT, "node_modules/.bin/tsc"),
      "--strict",
      "--module",
      "nodenext",
      "--rewriteRelativeImportExtensions",
    ];
    expect(await exec([...compiler, "--outDir", "out", "typed.ts"], { cwd })).toMatchObject({ code: 0, stdout: "" });
    for (const name of Object.keys(stray)) rmSync(join(cwd, name));
    for (const command of [
      [tool("node", "nodejs"), "out/typed.js"],
      [process.execPath, "typed.ts"],
    ])
      expect(JSON.parse(await mustExec(command, { cwd }))).toEqual(["localhostclient", true]);
    expect((await exec([process.execPath, "test"], { cwd: join(cwd, "starter") })).stderr).toContain(
      " 2 pass\n 0 fail",
    );
    expect(await dev.kill("SIGINT")).toBe(0);
  },
  240_000,
);
