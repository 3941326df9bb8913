import { expect, test } from "bun:test";
import { cpSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BINARY, defer, freePort, ROOT, spawn, tempDir } from "../harness/process.ts";

const PORTS = /\b(1234|4180|8053|8055|8080|8234|8443|9090|14000|15000)\b/g;

/** With free ports in place of its own, and nothing that an earlier run has left. */
function copyOf(example) {
  const [dir, ports] = [tempDir(), {}];
  const filter = (path) => !/\/(state|node_modules)$/.test(path);
  cpSync(join(ROOT, "examples", example), dir, { recursive: true, dereference: true, filter });
  for (const path of readdirSync(dir).map((name) => join(dir, name))) {
    if (!statSync(path).isFile()) continue;
    const text = readFileSync(path, "utf8");
    for (const [port] of text.matchAll(PORTS)) ports[port] ??= freePort();
    writeFileSync(
      path,
      text.replace(PORTS, (port) => ports[port]),
    );
  }
  return dir;
}

test.each(readdirSync(join(ROOT, "examples")))(
  "the commands of the example %s print what its README says",
  async (example) => {
    const [cwd, bin] = [copyOf(example), tempDir()];
    symlinkSync(BINARY, join(bin, "restpipe"));
    const readme = readFileSync(join(cwd, "README.md"), "utf8");
    const steps = [...readme.matchAll(/```sh\n(.*?)```(?:\n\n```text\n(.*?)```)?/gs)];
    const script = steps.map(([, commands]) => commands).join("echo '#next'\n");
    const env = { PATH: `${bin}:${process.env.PATH}`, RP_STATSD: "off", npm_config_prefer_offline: "true" };
    const shell = spawn(["bash", "-ec", script], { cwd, env, detached: true });
    defer(() => Promise.try(() => process.kill(-shell.pid, "SIGKILL")).catch(() => {}));
    const timer = setTimeout(() => shell.kill(), 100_000);
    const code = await shell.exited.finally(() => clearTimeout(timer));
    expect({ code, output: code === 0 ? "" : shell.stdout + shell.stderr }).toEqual({ code: 0, output: "" });
    const printed = shell.stdout.split("#next\n");
    expect(steps.filter(([, , expected]) => expected).length).toBeGreaterThan(1);
    for (const [at, [, , expected]] of steps.entries()) if (expected) expect(printed[at]).toContain(expected);
  },
);
