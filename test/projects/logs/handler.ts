import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import pino from "pino";

export async function get_logged(_ctx, _post, message) {
  const dir = mkdtempSync(join(tmpdir(), "logs-"));
  const destination = join(dir, "log");
  const transport = pino.transport({ target: "pino-pretty", options: { destination, colorize: false } });
  await once(transport, "ready");
  pino({ base: null, timestamp: false }, transport).info(message);
  transport.end();
  await once(transport, "close");
  const text = readFileSync(destination, "utf8");
  rmSync(dir, { recursive: true });
  return text;
}
