import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { buildChanged } from "../harness/builds.ts";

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
  const dir = mkdtempSync(join(tmpdir(), "restpipe-plant-"));
  process.on("exit", () => rmSync(dir, { recursive: true }));
  const [file, right, wrong] = PLANTS[name];
  return buildChanged(join(dir, "planted"), [[`src/${file}`, right, wrong]]);
}
