import { describe, expect, test } from "bun:test";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { randomBytes, sha256 } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { HANDLER, post, startClient, startPair, startServer } from "../harness/nodes.ts";
import { BINARY, eventually, exec, freePort, mustRestpipe, ROOT, restpipe, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

describe("restpipe call", () => {
  const pair = shared(() => startPair([...HANDLER, "--http-token", "t0ken"], { through: (port) => startLink(port) }));
  const env = () => ({ RP_HTTP: `127.0.0.1:${pair.client.http}`, RP_HTTP_TOKEN: "t0ken" });
  const call = (args, options) => restpipe(["call", ...args], { env: env(), ...options });
  const other = (path) => pair.client.call(path, { headers: { authorization: "Bearer t0ken" } });

  /** Returns all that the command drew on a terminal. */
  async function onTerminal(args, drew = () => {}) {
    let screen = "";
    const closed = Promise.withResolvers();
    const data = (_, bytes) => {
      screen += Buffer.from(bytes).toString();
      drew(screen);
    };
    const child = Bun.spawn([BINARY, "call", ...args], { env: env(), terminal: { data, exit: closed.resolve } });
    await Promise.all([child.exited, closed.promise]);
    return screen;
  }

  test("prints the body, and sends data from an argument, a file or stdin", async () => {
    const dir = tempDir({ "body.json": '{"from":"file"}' });
    const printed = [
      await call(["/server/time/utc"]),
      await call(["-X", "delete", "server/verb"]),
      await call(["-d", '{"a":1}', "/server/echo"]),
      await call(["-d", "plain", "/server/echo"]),
      await call(["-d", "@body.json", "/server/echo"], { cwd: dir }),
      await call(["-d", "-", "/server/echo"], { stdin: Buffer.from([255, 0]) }),
    ];
    expect(printed.map(({ code, stdout, stderr }) => [code, JSON.parse(stdout), stderr])).toEqual(
      [
        "utc",
        "delete",
        ["application/json", { a: 1 }],
        ["text/plain", "plain"],
        ["application/json", { from: "file" }],
        ["application/octet-stream", [255, 0]],
      ].map((value) => [0, value, ""]),
    );
  });

  test("streams a large body from a file to a file", async () => {
    const body = randomBytes(30 << 20);
    const cwd = tempDir({ in: body });
    expect((await call(["-X", "PUT", "-d", "@in", "-o", "out", "/server/mirror"], { cwd })).code).toBe(0);
    expect(sha256(readFileSync(join(cwd, "out")))).toBe(sha256(body));
  });

  test("exits 1 with the remote exception, or any other return code", async () => {
    const thrown = await call(["/server/throw//error"]);
    expect([thrown.code, thrown.stdout]).toEqual([1, ""]);
    expect(thrown.stderr).toMatch(/^QuotaError: over quota\n.*handler\.ts/);
    expect(await call(["/server/value//reply"])).toMatchObject({
      code: 1,
      stdout: "busy",
      stderr: expect.stringContaining("code 7"),
    });
    expect((await call(["/server/time", "--http-token", "wrong"])).stderr).toContain("RP_HTTP_TOKEN");
    expect((await call(["/server/time", "--http", `127.0.0.1:${freePort()}`])).stderr).toContain("No front answers");
    expect((await call(["time"])).code).toBe(2);
  });

  test("a reply that is cut short, or a failure, leaves the output file as it was", async () => {
    const cwd = tempDir({ out: "precious" });
    const cut = call(["-o", "out", "/server/broken//saving"], { cwd });
    await eventually(() => readdirSync(cwd).some((name) => name !== "out" && Bun.file(join(cwd, name)).size));
    await other("/server/open//saving");
    expect([(await cut).code, (await call(["-o", "out", "/server/nothing"], { cwd })).code]).toEqual([1, 1]);
    expect([readdirSync(cwd), readFileSync(join(cwd, "out"), "utf8")]).toEqual([["out"], "precious"]);
  });

  test("on a terminal it shows progress, and keeps a peer's control characters off the screen", async () => {
    pair.link.bytesPerSecond = 200_000;
    const screen = await onTerminal(["-o", join(tempDir(), "out"), "/server/bytes//20000000"], (soFar) => {
      if (soFar.includes("%")) pair.link.bytesPerSecond = 0;
    });
    expect(screen).toMatch(/received [\d.]+ MB of 20\.0 MB \(\d+%\)/);
    const mirrored = await onTerminal(["/server/throw//lines"]);
    expect([mirrored.includes("forged"), mirrored.includes("\u001b")]).toEqual([true, false]);
  });
});

test("init leaves a handler that type-checks with nothing installed, runs, and is never overwritten", async () => {
  const dir = tempDir();
  await mustRestpipe(["init"], { cwd: dir });
  const check = () => exec([join(ROOT, "node_modules/.bin/bun"), "--bun", "tsc", "-p", dir], { cwd: ROOT });
  expect([await check(), existsSync(join(dir, "node_modules"))]).toMatchObject([{ code: 0, stdout: "" }, false]);
  const server = await startServer();
  await startClient(server, "web1", ["--config", join(dir, "restpipe.toml")]);
  expect(await server.json("/client/web1/hello//ada")).toEqual({ hello: "ada", caller: "server" });
  expect((await server.json("/client/web1/deploy", post({ version: 7 }))).deployed).toBe(7);
  const edited = readFileSync(join(dir, "handler.ts"), "utf8").replace("peer.name", "peer.nmae");
  writeFileSync(join(dir, "handler.ts"), edited);
  expect(await mustRestpipe(["init"], { cwd: dir })).toContain("Kept handler.ts");
  expect((await check()).stdout).toContain("'nmae' does not exist");
});

test("every line of init's config is a valid setting once its comment mark is removed", async () => {
  const dir = tempDir();
  await mustRestpipe(["init", dir]);
  const path = join(dir, "restpipe.toml");
  writeFileSync(path, readFileSync(path, "utf8").replace(/^# (?=\w+ = |\[\[)/gm, ""));
  const { loadSettings } = await import("../../src/config/load.ts");
  for (const role of ["server", "client"]) expect((await loadSettings(role, { config: path }, {})).files.size).toBe(1);
});
