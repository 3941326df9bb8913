import { existsSync } from "node:fs";
import { join } from "node:path";
import { ignore, UserError } from "../base/errors.ts";
import { localUser } from "../base/local-user.ts";
import { suggest } from "../config/suggest.ts";
import type { Settings } from "../config/table.ts";
import { fetcher } from "../host/running-node.ts";
import type { LabelChanges } from "../identity/labels.ts";
import { Ledger } from "../identity/ledger.ts";
import { LEDGER_FILE } from "../identity/ledger-schema.ts";
import { readNodeRecord } from "../storage/node-record.ts";
import { type Input, settingOptions } from "./command.ts";

/** A revocation must not wait for a server that is stuck. */
const FLUSH_MS = 3000;

export const LEDGER_OPTIONS = settingOptions("server", ["dir", "config"]);

export async function withLedger<Result>(
  dir: string,
  work: (ledger: Ledger) => Result,
  open = Ledger.open,
): Promise<Awaited<Result>> {
  const ledger = await open(dir, "command");
  ledger.notes.actor = localUser();
  try {
    return await work(ledger);
  } finally {
    ledger.close();
    // So that the next command or call finds the change in force.
    if (open === Ledger.open) await catchUpWithServer(dir);
  }
}

/** A running server knows a client that has just connected before its ledger does, so it is asked to write that down. */
export async function catchUpWithServer(dir: string): Promise<void> {
  const record = readNodeRecord(dir, "server");
  const request = { method: "POST", body: "null", signal: AbortSignal.timeout(FLUSH_MS) };
  if (record) await fetcher({ unix: record.socket }, record.token)("/_/flush", request).catch(ignore);
}

/** The settings of a server that has run, whatever its CA. Throws `UserError`. */
export async function serverWithLedger(input: Input): Promise<Settings> {
  const settings = await input.settings("server");
  await catchUpWithServer(settings.dir);
  if (existsSync(join(settings.dir, LEDGER_FILE))) return settings;
  throw new UserError(
    `There is no server's ledger in ${settings.dir}.\nRun this on the server, as a user who may read its directory, or name that with --dir.`,
  );
}

export function suggestName(name: string, ledger: Ledger): string {
  return suggest(
    name,
    ledger
      .all()
      .slice(0, 2000)
      .map((entry) => entry.name),
  );
}

/** Each client whose labels it changes gets an entry in the audit trail. Returns the register's names that were set. */
export function relabel(ledger: Ledger, clients: readonly string[], changes: LabelChanges): string[] {
  return ledger.write(() => {
    for (const client of clients) {
      const had = ledger.labels.of(client);
      const news = [...changes].filter(([key, value]) => (had[key] ?? null) !== value);
      const detail = news.map(([key, value]) => (value ? `${key}=${value}` : `${key}-`)).join(",");
      if (detail) ledger.notes.add({ action: "label", client, detail });
    }
    return ledger.labels.change(clients, changes);
  });
}
