import { existsSync } from "node:fs";
import { join } from "node:path";
import { MARK, VERSION } from "../base/version.ts";
import { defaultDir, SYSTEM_DIR } from "../config/load.ts";
import { UPGRADE_FOLDER } from "../deploy/folders.ts";
import { isOvertaken, UpgradeRecord } from "../deploy/upgrade/state.ts";
import type { SelfDescription } from "../deploy/upgrade/watch-link.ts";
import { isRunning } from "../runtime/own-process.ts";
import { printable } from "../telemetry/log.ts";

/** After `--version`: the binary that a client's directory has in place of this one, if this user can read it. */
export async function printUpgraded(args: readonly string[]): Promise<void> {
  const named = args[0] === "--dir" ? args[1] : (/^--dir=(.*)/s.exec(args[0] ?? "")?.[1] ?? process.env.RP_DIR);
  for (const dir of new Set(named ? [named] : [defaultDir(process.env), SYSTEM_DIR])) {
    const record = existsSync(join(dir, UPGRADE_FOLDER)) ? new UpgradeRecord(dir) : undefined;
    const current = record?.state.current;
    if (current && !isOvertaken(current, VERSION) && !isRunning(record.pathOf(current)))
      console.log(
        printable(`The client of ${dir} has been upgraded to ${current.release}, in ${record.pathOf(current)}.`),
      );
  }
}

/** For a host that is about to try this binary. */
export async function describeSelf(): Promise<void> {
  const { FORMATS } = await import("../app/formats.ts");
  console.log(JSON.stringify({ ...({ version: VERSION, formats: FORMATS } satisfies SelfDescription), mark: MARK }));
}
