import { expect, test } from "bun:test";
import { closeSync, fstatSync, openSync, readFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { startHost, testAsRoot } from "../harness/hosts.ts";
import { listen } from "../harness/http.ts";
import { DIRECTIONS, HANDLER, later, startClient, startPair, startServer, towards } from "../harness/nodes.ts";
import {
  accepts,
  eventually,
  exec,
  freePort,
  mustRestpipe,
  restpipe,
  startRestpipe,
  tempDir,
  tool,
} from "../harness/process.ts";
import { notifySocket } from "../harness/systemd.ts";

const HANDLER_FILE = `import { execSync } from "node:child_process";
  import { spawnSync } from "bun";
  export default {
    get_spin() { for (;;) {} },
    get_slow() { Bun.sleepSync(3500); },
    async get_later() { await Bun.sleep(1); Bun.sleepSync(3500); },
    get_throw() { throw new Error("two\\nlines"); },
    get_environments: async () => ({
      own: process.env.RP_HTTP_TOKEN,
      children: [
        await Bun.spawn(["/usr/bin/env"]).stdout.text(),
        spawnSync({ cmd: ["/usr/bin/env"] }).stdout,
        spawnSync(["/usr/bin/env"], { env: { ...process.env, MORE: "1" } }).stdout,
        await Bun.$\`/usr/bin/env\`.text(),
        execSync("/usr/bin/env"),
      ].map(String),
    }),
  };`;
const handler = () => ["--handler", join(tempDir({ "handler.ts": HANDLER_FILE }), "handler.ts")];

test("a handler's subprocesses inherit no secret, and a reload still has them", async () => {
  const [server, socket] = [await startServer(), await notifySocket()];
  const env = {
    RP_JOIN: await server.invite("web1"),
    RP_HTTP_TOKEN: "s3cret",
    RP_KEY_PASSPHRASE: "s3cret",
    NOTIFY_SOCKET: socket.path,
    KEPT: "yes",
  };
  const client = await startClient(server, "web1", handler(), { dir: tempDir(), via: null, env });
  const { own, children } = await server.json("/client/web1/environments");
  expect(own).toBe("s3cret");
  for (const text of children)
    expect([text.includes("KEPT=yes"), text.match(/s3cret|rp1_|NOTIFY_SOCKET/)]).toEqual([true, null]);
  client.process.signal("SIGHUP");
  await client.logged("Reloaded");
  expect(client.process.stderr).not.toContain("take a restart");
});

test("a handler that never returns starves the watchdog, is named in the log, and fails doctor", async () => {
  const socket = await notifySocket();
  const server = await startServer(handler(), { env: { NOTIFY_SOCKET: socket.path, WATCHDOG_USEC: "4000000" } });
  const client = await startClient(server, "web1");
  const fed = () => socket.messages().filter((message) => message === "WATCHDOG=1").length;
  await eventually(() => fed() >= 2);
  client.call("/server/spin").catch(() => {});
  await server.logged(/^\d{4}-\S+ error The thread has been held for 2 s by get_spin/);
  const before = fed();
  const { code, stdout } = await restpipe(["doctor", "--dir", server.dir, "--listen", server.address]);
  expect([code, stdout, fed()]).toEqual([
    1,
    expect.stringMatching(/FAIL +node +The server \(process \d+\) is running, and has not answered/),
    before,
  ]);
});

test.each([
  ["slow", "by get_slow"],
  ["later", "while get_later ran"],
])("a long stall in %s is put down to it afterwards", async (noun, words) => {
  const { server, client } = await startPair(handler());
  await client.call(`/server/${noun}`);
  await server.logged(`The thread was held for \\d s or more ${words}`);
});

test("the journal is told each line's priority, and nothing else is", async () => {
  const path = join(tempDir(), "journal");
  const stderr = openSync(path, "w");
  const { dev, ino } = fstatSync(stderr);
  const [env, dir, port] = [{ JOURNAL_STREAM: `${dev}:${ino}` }, tempDir(), freePort()];
  startRestpipe(["server", "--dir", dir, "--listen", `127.0.0.1:${port}`, "--http", "off", ...handler()], {
    env,
    stderr,
  });
  await eventually(() => accepts(port));
  await mustRestpipe(["ca", "issue", "web1", "--dir", dir, "--out", join(dir, "web1")]);
  const client = await startClient({ port }, "", [], { dir: join(dir, "web1"), env });
  await client.call("/server/throw");
  closeSync(stderr);
  expect(readFileSync(path, "utf8")).toMatch(/^(<6>info .*\n)+<3>error get_throw threw.*\n(<3> +.*\n)+$/);
  expect(client.process.stderr).toMatch(/^\d{4}-/);
});

test.each([
  ["/run/restpipe/a.sock", /^RuntimeDirectory=restpipe$/m],
  ["/var/run/restpipe/a.sock", /^RuntimeDirectory=restpipe$/m],
  ["/run/php/a.sock", /^ReadWritePaths=-\/run\/php$/m],
  ["/var/run/php/a.sock", /^ReadWritePaths=-\/run\/php$/m],
])("the unit for a socket at %s takes over no directory but its own", async (path, line) => {
  const unit = await mustRestpipe(["service", "install", "server", "--print", "--http", `unix:${path}`]);
  expect([unit, /RuntimeDirectory=php/.test(unit)]).toEqual([expect.stringMatching(line), false]);
  expect(unit).toContain("\nOOMPolicy=continue\nWatchdogSec=120\n");
  const file = join(tempDir({ "restpipe.service": unit }), "restpipe.service");
  expect(await exec([tool("systemd-analyze", "systemd"), "verify", file])).toEqual({ code: 0, stdout: "", stderr: "" });
});

test.each(DIRECTIONS)(
  "while a download from %s holds up a restart, short calls go on, and none fails",
  async (direction) => {
    const way = towards(await startPair([...HANDLER, "--wait", "10"]), direction);
    const download = await way.fetch("events//download");
    const exited = way.to.kill("SIGTERM");
    await way.to.logged("Stopping once");
    for (let n = 0; n < 20; n++)
      expect((await way.call("time/utc", { headers: { "x-event-timeout": "5" } })).status).toBe(200);
    await way.call("open//download");
    expect([await download.text(), await exited]).toEqual([expect.stringContaining(`data: ${way.caller}`), 0]);
    const [waiting] = await Promise.all([way.call("time/utc"), way.to.start()]);
    expect(waiting.status).toBe(200);
  },
);

test("deferred events wait, in order, for a forwarded service that is down", async () => {
  const port = freePort();
  const { server } = await startPair(["--forward", `app=http://127.0.0.1:${port}`]);
  const ids = [];
  for (let n = 0; n < 200; n++) ids.push((await server.json(`/client/web1/app/${n}`, later())).id);
  await server.logged("will be tried again.*cannot be reached");
  const seen = [];
  await listen(
    http.createServer(({ url }, response) => response.end(String(seen.push(url)))),
    port,
  );
  await server.settled(ids.at(-1));
  expect(seen).toEqual(ids.map((_, n) => `/${n}`));
  expect(await server.json(`/_/events/${ids[0]}`)).toMatchObject({ state: "done", attempts: 1 });
});

test("an Idempotency-Key belongs to the Authorization that came with it", async () => {
  const { server } = await startPair();
  const idOf = async (more) =>
    (await server.json("/client/web1/note//a", later(undefined, { "idempotency-key": "1", ...more }))).id;
  const callers = [{ authorization: "Bearer ada" }, { authorization: "Bearer bob" }, {}];
  const ids = [];
  for (const caller of [...callers, ...callers]) ids.push(await idOf(caller));
  expect([new Set(ids).size, ids.slice(3)]).toEqual([3, ids.slice(0, 3)]);
});

testAsRoot.each(["drops packets", "accepts and says nothing"])(
  "a name whose first address %s is reached by its second",
  async (fault) => {
    const host = await startHost();
    host.write({ "/run/hosts": "127.0.0.1 localhost\n127.0.0.2 hub.test\n127.0.0.3 hub.test\n" });
    await host.run("echo 'multi on' >/run/host.conf; mount --bind /run/host.conf /etc/host.conf");
    const order = "import socket; print(*[each[4][0] for each in socket.getaddrinfo('hub.test', 1, type=1)])";
    const [first, second] = (await host.run(`python3 -c "${order}"`)).trim().split(" ");
    const silent = `import socket, time; s = socket.create_server(("${first}", 1234), backlog=${fault.startsWith("drops") ? 0 : 9}); c = socket.create_connection(("${first}", 1234)); print("up", flush=True); time.sleep(99)`;
    const listener = host.spawn(`python3 -c '${silent}'`);
    await host.spawn(`restpipe server --listen ${second}:1234`).logged("The front is on");
    await eventually(() => listener.stdout);
    const client = host.spawn(
      "restpipe client --dir web1 --heartbeat-timeout 600 --join $(restpipe ca invite web1 --server hub.test:1234)",
    );
    await client.logged("Connected to hub.test");
    expect(client.stderr).not.toContain("Cannot");
  },
);
