import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

const ROOT = resolve(import.meta.dir, "../..");

/** Compiles this source into `out`, with each `[file, text, replacement]` applied. */
export function buildChanged(out, changes) {
  const dir = mkdtempSync(join(tmpdir(), "restpipe-build-"));
  try {
    for (const each of ["src", "package.json"]) cpSync(join(ROOT, each), join(dir, each), { recursive: true });
    symlinkSync(join(ROOT, "node_modules"), join(dir, "node_modules"));
    for (const [file, text, replacement] of changes) {
      const source = readFileSync(join(dir, file), "utf8");
      const changed = source.replace(text, replacement);
      if (changed === source) throw new Error(`${file} no longer holds ${text}`);
      writeFileSync(join(dir, file), changed);
    }
    // Two test files may want the same build at once.
    const script = `source "$0/scripts/lib/compile.sh"; PATH="$0/node_modules/.bin:$PATH" compile "$1"`;
    const own = `${out}.${process.pid}`;
    if (!Bun.spawnSync(["bash", "-c", script, ROOT, own], { cwd: dir, stderr: "inherit" }).success)
      throw new Error("The build failed.");
    if (!existsSync(out)) renameSync(own, out);
    rmSync(own, { force: true });
    return out;
  } finally {
    rmSync(dir, { recursive: true });
  }
}

/** What goes wrong in a flawed build, by its host's `FLAW`. With `FLAW_WHILE`, only as long as that file exists. */
const FLAWS = `
const flawed = !process.env.FLAW_WHILE || require("node:fs").existsSync(process.env.FLAW_WHILE);
const flaw = (globalThis.flaw = flawed && process.env.FLAW);
if (flaw === "illegal") process.kill(process.pid, "SIGILL");
if (flaw === "handlers" && args[0] === "handler-process") process.exit(9);
if (args[0] === "client") {
  if (flaw === "exits") process.exit(3);
  if (flaw === "hangs") for (;;) Bun.sleepSync(1000);
  if (flaw === "crashes") setTimeout(() => process.kill(process.pid, "SIGKILL"), Number(process.env.FLAW_MS ?? 2000));
}
`;

export const [NEXT, FLAWED] = ["1.90.0", "1.91.0"];

const CHANGES = {
  [NEXT]: [],
  /** It also has a newer format of the outbox. */
  [FLAWED]: [
    ["src/cli/main.ts", "// Everything else loads", `${FLAWS}$&`],
    ["src/pipe/dialler.ts", "const plan = this.options.plan();", `if (globalThis.flaw === "deaf") return; $&`],
    ["src/pipe/dialler.ts", "attempts = 0;", `if (globalThis.flaw === "once") return; $&`],
    [
      "src/deploy/host/fetch.ts",
      "lifetime.replied();",
      `if (globalThis.flaw === "blockless") throw new Error("no"); $&`,
    ],
    [
      "src/app/server-pipe.ts",
      "deploy: deployments.orders",
      `deploy: globalThis.flaw !== "unruly" && deployments.orders`,
    ],
    ["src/outbox/schema.ts", /(export const MIGRATIONS.*?)\n\];/s, `$1\n"CREATE TABLE later (id)"];`],
  ],
};

/** The path of a real build of this source under a later version's number. */
export function laterBuild(version) {
  const [all, ours] = [join(ROOT, "dist/later"), String(statSync(join(ROOT, "dist/restpipe")).mtimeMs)];
  const out = join(all, ours, `restpipe-${version}`);
  if (existsSync(out)) return out;
  mkdirSync(join(all, ours), { recursive: true });
  for (const each of readdirSync(all)) if (each !== ours) rmSync(join(all, each), { recursive: true, force: true });
  return buildChanged(out, [["package.json", /"version": "[^"]+"/, `"version": "${version}"`], ...CHANGES[version]]);
}

if (import.meta.main) for (const version of [NEXT, FLAWED]) console.log(laterBuild(version));
