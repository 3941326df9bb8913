import { existsSync } from "node:fs";
import { join } from "node:path";
import { ignore } from "../base/errors.ts";
import { VERSION } from "../base/version.ts";
import { defaultDir, SYSTEM_DIR } from "../config/load.ts";
import { UPGRADE_FOLDER } from "../deploy/folders.ts";
import { isOvertaken, UpgradeRecord } from "../deploy/upgrade/state.ts";
import { isRunning } from "../runtime/own-process.ts";
import { printable } from "../telemetry/log.ts";

/** After `--version`: the binary that a client's directory has in place of this one, if this user can read it. */
export async function printUpgraded(args: readonly string[]): Promise<void> {
  const named = args[0] === "--dir" ? args[1] : (/^--dir=(.*)/s.exec(args[0] ?? "")?.[1] ?? process.env.RP_DIR);
  for (const dir of new Set(named ? [named] : [defaultDir(process.env), SYSTEM_DIR])) {
    const news = existsSync(join(dir, UPGRADE_FOLDER)) && (await upgradeIn(dir).catch(ignore));
    if (news) console.log(printable(`The client of ${dir} ${news}.`));
  }
}

async function upgradeIn(dir: string): Promise<string | undefined> {
  const node = await (await import("../host/running-node.ts")).runningNode(dir, "client");
  if (node && !node.stuck) {
    const status = (await (await node.front("/_/status")).json()) as { version: string; upgraded?: { binary: string } };
    return status.upgraded && `has been upgraded to ${status.version}, in ${status.upgraded.binary}`;
  }
  const record = new UpgradeRecord(dir);
  const { current } = record.state;
  if (!current || isOvertaken(current, VERSION) || isRunning(record.pathOf(current))) return undefined;
  return `is not running. At its start it looks for ${current.release}, in ${record.pathOf(current)}`;
}
