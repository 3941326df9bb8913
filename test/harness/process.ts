import { existsSync, readdirSync, readFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

import { defer } from "./scratch.ts";

export * from "./scratch.ts";

export const ROOT = resolve(import.meta.dir, "../..");
export const BINARY = process.env.RESTPIPE_BINARY ?? join(ROOT, "dist/restpipe");
export const fixture = (name) => join(ROOT, "test/fixtures", name);

// A bare `bun test` must not test a stale binary. Tests that do not import this file need none.
if (globalThis.buildFirst && !Bun.spawnSync([`${ROOT}/scripts/build`], { stderr: "inherit" }).success) process.exit(1);

const alive = new Set();
process.on("exit", () => {
  for (const child of alive) child.kill("SIGKILL");
});

/** Resolves with the condition's first truthy value. The deadline only ends a test that has already failed. */
export async function eventually(condition, what = String(condition), ms = 30_000) {
  const deadline = performance.now() + ms;
  for (let failure; ; await Bun.sleep(15)) {
    try {
      const value = await condition();
      if (value) return value;
    } catch (error) {
      failure = error;
    }
    if (performance.now() > deadline)
      throw new Error(`Gave up waiting for ${typeof what === "function" ? what() : what}`, { cause: failure });
  }
}

const bind = (port) => Bun.listen({ hostname: "127.0.0.1", port, exclusive: true, socket: { data() {} } });
const BLOCK = 500;

/**
 * Each process takes its ports from a block of its own, and holds the first to say so. All are below the kernel's
 * ephemeral range, so that no outgoing connection takes a port while its server restarts.
 */
function claimBlock() {
  for (let first = 10_000; first < 32_000; first += BLOCK) {
    try {
      const claim = bind(first);
      claim.unref();
      return { first, claim, used: 0 };
    } catch {}
  }
  throw new Error("There is no free block of ports.");
}

let block;

export function freePort() {
  block ??= claimBlock();
  for (let tries = 0; tries < BLOCK; tries++) {
    const port = block.first + 1 + (block.used++ % (BLOCK - 1));
    try {
      bind(port).stop(true);
      return port;
    } catch {}
  }
  throw new Error("Every port of this process's block is in use.");
}

/** A seeded source of numbers from 0 up to 1. */
export function seeded(seed) {
  let count = 0;
  return () => Number(Bun.hash(`${seed} ${count++}`) >> 11n) / 2 ** 53;
}

/** The lines that the fixture handler has written to its `NOTES` file. */
export const linesOf = (path) => (existsSync(path) ? readFileSync(path, "utf8").split("\n").slice(0, -1) : []);

export const accepts = (address) =>
  Bun.connect({
    ...(typeof address === "number" ? { hostname: "127.0.0.1", port: address } : { unix: address }),
    socket: { data() {} },
  }).then(
    (socket) => socket.terminate() ?? true,
    () => false,
  );

/** The path of a program that a test needs. A missing one fails the test; it is never skipped. */
export function tool(name, debianPackage = name) {
  const path = Bun.which(name, { PATH: `${process.env.PATH}:/usr/sbin:/sbin` });
  if (!path) throw new Error(`${name} is missing. On Debian: apt-get install ${debianPackage}`);
  return path;
}

/** No Bun or Node is on this PATH, and nothing of the caller's settings is in it. */
export const BARE_ENV = { PATH: "/nonexistent", HOME: "/dev/null", RP_STATSD: "off" };

export function spawn(command, { env = {}, bare = false, ...options } = {}) {
  const child = Bun.spawn(command.map(String), {
    stdin: "ignore",
    stdout: "pipe",
    stderr: "pipe",
    cwd: tmpdir(),
    ...options,
    env: { ...(bare ? BARE_ENV : process.env), ...env },
  });
  alive.add(child);
  const handle = {
    pid: child.pid,
    stdout: "",
    stderr: "",
    signal: (name) => child.kill(name),
    get running() {
      return alive.has(child);
    },
    async kill(signal = "SIGKILL") {
      if (handle.running) child.kill(signal);
      return handle.exited;
    },
    /** Waits for the nth match on stderr. */
    logged: (pattern, count = 1) =>
      eventually(
        () => [...handle.stderr.matchAll(new RegExp(pattern, "gm"))][count - 1],
        () => `${pattern} (${count}) in:\n${handle.stderr}`,
      ),
    /** In bytes: `VmRSS` now, or `VmHWM` at its peak. */
    memory: (field = "VmRSS") =>
      Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${child.pid}/status`, "utf8"))[1]) * 1024,
    descriptors: () => readdirSync(`/proc/${child.pid}/fd`).length,
  };
  const read = async (name) => {
    const decoder = new TextDecoder();
    if (child[name] instanceof ReadableStream)
      for await (const chunk of child[name]) handle[name] += decoder.decode(chunk, { stream: true });
  };
  const output = Promise.all([read("stdout"), read("stderr")]);
  // A grandchild may hold the pipes open for longer.
  handle.exited = child.exited.then(async (code) => {
    alive.delete(child);
    await Promise.race([output, Bun.sleep(1000)]);
    return code;
  });
  defer(() => handle.kill(options.endWith));
  return handle;
}

export async function exec(command, options) {
  const child = spawn(command, options);
  const code = await child.exited;
  return { code, stdout: child.stdout, stderr: child.stderr };
}

export async function mustExec(command, options) {
  const result = await exec(command, options);
  if (result.code !== 0)
    throw new Error(`${command.join(" ")} exited ${result.code}:\n${result.stdout}${result.stderr}`);
  return result.stdout;
}

/** `binary` is another build to run. */
const ofRestpipe =
  (run) =>
  (args, { binary = BINARY, ...options } = {}) =>
    run([binary, ...args], { bare: true, ...options });

export const restpipe = ofRestpipe(exec);
export const mustRestpipe = ofRestpipe(mustExec);
export const startRestpipe = ofRestpipe(spawn);
