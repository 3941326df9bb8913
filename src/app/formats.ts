import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { DEPLOYMENTS_FOLDER, NODE_SETTINGS_FILE } from "../deploy/folders.ts";
import type { SettingsState } from "../deploy/host/deployment-settings.ts";
import type { DeploymentState } from "../deploy/host/deployment-state.ts";
import type { Formats } from "../deploy/upgrade/state.ts";
import { INBOX_MIGRATIONS } from "../outbox/inbox.ts";
import { MIGRATIONS } from "../outbox/schema.ts";
import { StateFile } from "../storage/state-file.ts";

/** The formats of what a client stores. `records` stands for its JSON files and its revisions. */
export const FORMATS: Formats = {
  outbox: MIGRATIONS.length,
  inbox: INBOX_MIGRATIONS.length,
  records: 1,
  settings: 1,
};

function hasValuesIn(path: string): boolean {
  try {
    const state = new StateFile<DeploymentState & SettingsState>(path).read();
    return !!(state?.settings ?? state)?.held?.entries.length;
  } catch {
    return false;
  }
}

/** A restpipe that knows no settings would run the node and its deployments without them. */
function hasSettings(dir: string): boolean {
  const folder = join(dir, DEPLOYMENTS_FOLDER);
  const states = existsSync(folder) ? readdirSync(folder).map((name) => join(folder, name, "state.json")) : [];
  return [join(dir, NODE_SETTINGS_FILE), ...states].some(hasValuesIn);
}

/** The formats that a binary must be able to read to take over this state directory. */
export function storedFormats(dir: string): Formats {
  const isStored = (name: string): boolean =>
    name === "settings" ? hasSettings(dir) : name === "records" || existsSync(join(dir, `${name}.client.db`));
  return Object.fromEntries(Object.entries(FORMATS).filter(([name]) => isStored(name)));
}
