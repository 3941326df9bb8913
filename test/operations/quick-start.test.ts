import { expect, test } from "bun:test";
import { copyFileSync, existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { version } from "../../package.json";
import { curl } from "../harness/http.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import {
  BINARY,
  eventually,
  freePort,
  mustExec,
  ROOT,
  restpipe,
  spawn,
  startRestpipe,
  tempDir,
} from "../harness/process.ts";

async function expectTheFourCalls(serverPort, clientPort) {
  const get = async (port, path) => JSON.parse(await mustExec(curl(`localhost:${port}${path}`)));
  expect((await get(clientPort, "/server/time")).time_from_server).toBeWithin(
    Date.now() / 1000 - 60,
    Date.now() / 1000 + 1,
  );
  expect(await get(clientPort, "/server/cat//hello%20/world")).toEqual({ result_from_server: "hello world" });
  expect(await get(serverPort, "/client/localhost/time")).toEqual({ time_from_client: expect.any(Number) });
  expect(await get(serverPort, "/client/localhost/cat//hello%20/world")).toEqual({ result_from_client: "hello world" });
}

test("the binary, alone in a directory on a host without Bun, runs dev and leaves nothing behind", async () => {
  const dir = tempDir();
  copyFileSync(BINARY, join(dir, "restpipe"));
  const [serverPort, clientPort] = [freePort(), freePort()];
  const dev = spawn([join(dir, "restpipe"), "dev", "--server-http", serverPort, "--client-http", clientPort], {
    bare: true,
    cwd: dir,
  });
  await eventually(() => dev.stdout.includes(`curl localhost:${clientPort}/server/time`));
  await expectTheFourCalls(serverPort, clientPort);
  const [, state] = await dev.logged(/dir=(\S+)/);
  expect(await dev.kill("SIGINT")).toBe(0);
  expect(existsSync(state)).toBe(false);
});

test("the same calls work between separate processes", async () => {
  const server = await startServer();
  const client = await startClient(server, "localhost");
  await expectTheFourCalls(server.http, client.http);
});

test("dev reloads its handler on save, and a stray .env or bunfig.toml changes nothing", async () => {
  const dir = tempDir({
    "handler.ts": "export default { get_word: () => ['one', process.env.STRAY ?? 'clean'] };",
    ".env": "STRAY=loaded",
    "bunfig.toml": 'preload = ["./missing.ts"]',
  });
  const port = freePort();
  const dev = startRestpipe(["dev", "--handler", "handler.ts", "--server-http", "off", "--client-http", port], {
    cwd: dir,
  });
  await eventually(() => dev.stdout.includes("/server/word"));
  const word = async () => (await fetch(`http://127.0.0.1:${port}/server/word`)).json();
  expect(await word()).toEqual(["one", "clean"]);
  writeFileSync(join(dir, "handler.ts"), "export default { get_word: () => 'two' };");
  await eventually(async () => (await word()) === "two");
  await dev.kill("SIGTERM");
});

test("--version prints the version, and every command's help has examples", async () => {
  const commit = (
    await mustExec(["git", "describe", "--always", "--dirty", "--abbrev=7", "--exclude=*"], { cwd: ROOT })
  ).trim();
  expect(await restpipe(["--version"])).toMatchObject({ code: 0, stdout: `${version} (${commit})\n` });
  const overview = await restpipe(["--help"]);
  const commands = overview.stdout.split("EXAMPLES")[0].match(/(?<=^ {2})\w+( \w+)?(?= {2})/gm);
  expect(commands).toContain("ca invite");
  for (const command of commands) {
    const help = await restpipe([...command.split(" "), "--help"]);
    expect(help).toMatchObject({
      code: 0,
      stderr: "",
      stdout: expect.stringMatching(new RegExp(`EXAMPLES\\n\\n.*restpipe ${command}`)),
    });
  }
});

test.each([
  [["sever"], /Unknown command "sever". Did you mean server\?/],
  [["ca", "lst"], /Did you mean list\?/],
  [["server", "--max-bdy", "1"], /Unknown flag --max-bdy .* Did you mean --max-body\?/],
  [["server", "--timeout"], /--timeout needs a value/],
  [["server", "--timeout", "1m"], /Bad value "1m" for --timeout: expected seconds/],
  [["client", "extra"], /Too many arguments/],
  [["ca", "issue"], /Missing NAME/],
  [["server", "--http", "0.0.0.0:1"], /Set --http-token/],
  [["server", "--files", "a=/nonexistent"], /Cannot serve --files a=\/nonexistent: there is no such/],
])("%j exits 2 and says what is wrong", async (args, message) => {
  const dir = join(tempDir(), "state");
  const result = await restpipe(args, { env: { RP_DIR: dir } });
  expect(result).toMatchObject({ code: 2, stdout: "", stderr: expect.stringMatching(message) });
  expect(result.stderr).not.toMatch(/^\s+at /m);
  expect(existsSync(dir)).toBe(false);
});
