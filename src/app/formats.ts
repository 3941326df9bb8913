import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Formats } from "../deploy/upgrade/state.ts";
import { INBOX_MIGRATIONS } from "../outbox/inbox.ts";
import { MIGRATIONS } from "../outbox/schema.ts";

/** The formats of what a client stores. `records` stands for its JSON files and its revisions. */
export const FORMATS: Formats = { outbox: MIGRATIONS.length, inbox: INBOX_MIGRATIONS.length, records: 1 };

/** The formats that a binary must be able to read to take over this state directory. */
export function storedFormats(dir: string): Formats {
  return Object.fromEntries(
    Object.entries(FORMATS).filter(([name]) => name === "records" || existsSync(join(dir, `${name}.client.db`))),
  );
}
