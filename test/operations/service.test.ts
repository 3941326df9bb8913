import { expect, test } from "bun:test";
import { cpSync, existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { testAsRoot } from "../harness/hosts.ts";
import { outcome, startClient, startServer } from "../harness/nodes.ts";
import * as run from "../harness/process.ts";
import { notifySocket } from "../harness/systemd.ts";

const { BINARY, eventually, exec, freePort, mustExec, mustRestpipe, restpipe, spawn, tempDir, tool } = run;
const IS_ROOT = process.getuid() === 0;
const analyze = (...args) => exec([tool("systemd-analyze", "systemd"), ...args]);

/** The words of ExecStart, by systemd.service(5). */
function commandOf(unit) {
  const words = /^ExecStart=(.*)$/m.exec(unit)[1].match(/"(?:[^"\\]|\\.)*"|\S+/g);
  return words.map((word) => word.replace(/^"(.*)"$/, "$1").replace(/\\(.)|(%)%|(\$)\$/g, "$1$2$3"));
}

test.each(["server", "client"])("the %s's unit is valid and hardened, and holds no secret", async (role) => {
  const odd = 'a b%c$d"e';
  const dir = tempDir({ [`${odd}/handler.ts`]: "export default {}", "served/file": "" });
  const flags = ["--handler", join(dir, odd, "handler.ts"), "--files", "data=served", "--http-token", "s3cret"];
  const { code, stdout, stderr } = await restpipe(["service", "install", role, "--print", ...flags, "--no-traceback"], {
    cwd: dir,
  });
  expect([code, stdout.includes("s3cret"), stderr.includes("RP_HTTP_TOKEN")]).toEqual([0, false, true]);
  expect(commandOf(stdout).sort()).toEqual(
    [
      BINARY,
      role,
      "--dir=/var/lib/restpipe",
      `--handler=${join(dir, odd, "handler.ts")}`,
      `--files=data=${dir}/served`,
      "--no-traceback",
      "--statsd=off",
    ].sort(),
  );
  for (const line of [
    "Type=notify",
    `ConditionFileIsExecutable=${BINARY}\n`,
    "Restart=always",
    "User=restpipe",
    "StateDirectory=restpipe",
    `ExecReload=${BINARY} reload ${role} --dir=`,
  ])
    expect(stdout).toContain(`\n${line}`);
  // PrivateTmp would hide both of these.
  expect(stdout).toContain(`BindReadOnlyPaths=${dir}/served\n`);
  expect(stdout).toContain(`BindReadOnlyPaths="${dir}/a b%%c$d\\"e"\n`);
  const path = join(tempDir({ "restpipe.service": stdout }), "restpipe.service");
  expect(await analyze("verify", path)).toEqual({ code: 0, stdout: "", stderr: "" });
  const { stdout: report } = await analyze("security", "--offline=true", path);
  expect(Number(/Overall exposure level.*: ([\d.]+)/.exec(report)[1])).toBeLessThan(2);
});

test("a node reports ready, reloading and stopping to systemd", async () => {
  const socket = await notifySocket();
  const server = await startServer([], { env: { NOTIFY_SOCKET: socket.path } });
  await eventually(() => socket.messages().length === 1);
  server.process.signal("SIGHUP");
  await eventually(() => socket.messages().length === 3);
  await server.kill("SIGTERM");
  await eventually(() => socket.messages().length === 4);
  expect(socket.messages()).toEqual(["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"]);
});

test("installing takes root, and refuses what the service could not use", async () => {
  const [root, closed] = [tempDir(), tempDir({ "handler.ts": "" })];
  await mustExec(["chmod", "700", closed]);
  const install = (...flags) =>
    restpipe(["service", "install", "server", "--root", root, "--user", "nobody", ...flags]);
  const refused = await install("--handler", join(closed, "handler.ts"));
  expect([refused.code, refused.stderr]).toEqual([
    1,
    expect.stringContaining(IS_ROOT ? "could not read" : "takes root"),
  ]);
  expect((await install("--http", "0.0.0.0:8234")).stderr).toContain("--http-token");
  expect(readdirSync(root)).toEqual([]);
});

// Changing to another user takes root, which CI has.
test.if(IS_ROOT || Boolean(process.env.CI))(
  "the unit's command runs unprivileged, with an identity that root made before and changes after",
  async () => {
    const home = tempDir({ "handler.ts": "export default { get_uid: () => process.getuid() };", "served/a.txt": "a" });
    const [root, dir, port, http] = [tempDir(), join(home, "state"), freePort(), freePort()];
    cpSync(BINARY, join(home, "restpipe"));
    await mustRestpipe(["ca", "init", "--dir", dir]);
    const flags = ["--dir", dir, "--listen", `127.0.0.1:${port}`, "--http", `127.0.0.1:${http}`, "--statsd", "off"];
    const own = ["--isolate", "--handler", "handler.ts", "--files", "data=served", "--http-token", 'se"cr$et'];
    const install = [join(home, "restpipe"), "service", "install", "server", "--root", root, "--user", "nobody"];
    await mustExec([...install, ...flags, ...own], { cwd: home });
    const secrets = join(root, "etc/restpipe/server.env");
    expect(statSync(secrets).mode & 0o777).toBe(0o600);
    const unit = readFileSync(join(root, "etc/systemd/system/restpipe-server.service"), "utf8");
    const socket = await notifySocket();
    const asNobody = [
      tool("setpriv", "util-linux"),
      "--reuid=nobody",
      "--regid=nogroup",
      "--clear-groups",
      "--no-new-privs",
    ];
    // An environment file with double quotes reads the same in sh.
    const withSecrets = ["/bin/sh", "-c", 'set -a; . "$0"; exec "$@"', secrets];
    const service = spawn([...withSecrets, ...asNobody, ...commandOf(unit)], {
      bare: true,
      env: { NOTIFY_SOCKET: socket.path },
    });
    await eventually(
      () => socket.messages().includes("READY=1"),
      () => service.stderr,
    );
    const token = await mustRestpipe(["ca", "invite", "web1", "--server", `127.0.0.1:${port}`, "--dir", dir]);
    const client = await startClient({}, "", ["--join", token.trim()], { dir: tempDir(), via: null });
    const { uid } = statSync(dir);
    expect([await client.json("/server/uid"), (await client.call("/server/data/a.txt")).text]).toEqual([uid, "a"]);
    const headers = { authorization: 'Bearer se"cr$et' };
    expect((await outcome(await fetch(`http://127.0.0.1:${http}/client/web1/time`, { headers }))).status).toBe(200);
    expect(await service.kill("SIGTERM")).toBe(0);
    await mustRestpipe(["ca", "revoke", "web1", "--dir", dir]);
    expect(uid).not.toBe(0);
    expect(readdirSync(dir).filter((name) => statSync(join(dir, name)).uid !== uid)).toEqual([]);
    expect(existsSync(join(dir, "ca.key.pem"))).toBe(true);
  },
);

testAsRoot("a client's service gets the proxy that it has by hand, or is told that sudo kept it back", async () => {
  const [root, dir] = [tempDir(), tempDir()];
  const env = { https_proxy: "http://u:s3cret@127.0.0.1:3128", NO_PROXY: "example.com" };
  const install = [BINARY, "service", "install", "client", "--root", root, "--user", "nobody", "--dir", dir];
  cpSync(BINARY, join(dir, "restpipe"));
  install[0] = join(dir, "restpipe");
  const { stderr } = await exec(install, { bare: true, env });
  expect([stderr, readFileSync(join(root, "etc/restpipe/client.env"), "utf8")]).toEqual([
    expect.stringContaining("The service gets https_proxy, NO_PROXY"),
    `https_proxy="${env.https_proxy}"\nNO_PROXY="example.com"\n`,
  ]);
  expect(readFileSync(join(root, "etc/systemd/system/restpipe-client.service"), "utf8")).not.toContain("s3cret");
  await exec([...install, "--server", "wss://u:s3cret@localhost/pipe"], { bare: true });
  expect((await exec(install, { bare: true })).stderr).toContain(
    "still has https_proxy, NO_PROXY, RP_SERVER from before",
  );
  const throughSudo = await exec([tool("sudo"), ...install, "--print"], { bare: true, env });
  expect(throughSudo.stderr).toContain("sudo --preserve-env=https_proxy,NO_PROXY");
});
