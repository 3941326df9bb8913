import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

/** One-line faults in restpipe's source, each of which the checker must catch. */
export const PLANTS = {
  lie: [
    "pipe/protocol2/outgoing.ts",
    'refusal("PipeLost", message, "unknown")',
    'refusal("PipeLost", message, "not-sent")',
  ],
  short: ["pipe/protocol2/body-receiver.ts", "this.controller.error(error);", "this.controller.close();"],
  truncate: ["mounts/exchange.ts", "pieces.length > 1 ? Buffer.concat(pieces)", "pieces.length > 1 ? pieces[0]"],
  resend: [
    "routing/client-finder.ts",
    "return pipe.call(event);",
    "return pipe.call(event).then((reply) => (reply.status === 502 ? this.route(event) : reply));",
  ],
  neighbour: [
    "routing/pipe-table.ts",
    "return this.byName.get(name) ?? [];",
    "return this.byName.get(name) ?? [...this.all];",
  ],
  lose: ["outbox/delivery-queues.ts", "mayPass(reply) &&", "false &&"],
  leak: [
    "event/lifetime.ts",
    "const aged = young;",
    "const aged = young; for (const each of newborn) setInterval(() => each, 1e6);",
  ],
};

/** Builds a binary with the fault in it, and returns its path. */
export function buildWith(name) {
  const root = resolve(import.meta.dir, "../..");
  const dir = mkdtempSync(join(tmpdir(), "restpipe-plant-"));
  process.on("exit", () => rmSync(dir, { recursive: true }));
  for (const each of ["src", "package.json"]) cpSync(join(root, each), join(dir, each), { recursive: true });
  symlinkSync(join(root, "node_modules"), join(dir, "node_modules"));
  const [file, right, wrong] = PLANTS[name];
  const source = readFileSync(join(dir, "src", file), "utf8");
  if (!source.includes(right)) throw new Error(`src/${file} no longer holds the line that "${name}" replaces.`);
  writeFileSync(join(dir, "src", file), source.replace(right, wrong));
  const build = [
    "bash",
    "-c",
    `source "$0/scripts/lib/compile.sh"; PATH="$0/node_modules/.bin:$PATH" compile planted`,
    root,
  ];
  if (!Bun.spawnSync(build, { cwd: dir, stderr: "inherit" }).success) throw new Error("The build failed.");
  return join(dir, "planted");
}
