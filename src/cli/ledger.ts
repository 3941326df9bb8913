import { existsSync } from "node:fs";
import { join } from "node:path";
import { UserError } from "../base/errors.ts";
import { suggest } from "../config/suggest.ts";
import type { Settings } from "../config/table.ts";
import { LEDGER_FILE, Ledger } from "../identity/ledger.ts";
import { type Input, settingOptions } from "./command.ts";

export const LEDGER_OPTIONS = settingOptions("server", ["dir", "config"]);

export async function withLedger<Result>(
  dir: string,
  work: (ledger: Ledger) => Result,
  open = Ledger.open,
): Promise<Awaited<Result>> {
  const ledger = await open(dir);
  try {
    return await work(ledger);
  } finally {
    ledger.close();
  }
}

/** The settings of a server that has run, whatever its CA. Throws `UserError`. */
export async function serverWithLedger(input: Input): Promise<Settings> {
  const settings = await input.settings("server");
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
