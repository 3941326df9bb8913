import { resolve } from "node:path";
import { restoreBackup, writeBackup } from "../host/backup.ts";
import type { Command } from "./command.ts";
import { settingOptions } from "./command.ts";
import { out, shortTime } from "./output.ts";

const WHERE = settingOptions("server", ["dir", "config"]);

export const backup: Command = {
  description: "Write the whole state directory to one file, consistent even while the node runs",
  positionals: { FILE: "The archive to write. It holds the keys." },
  options: WHERE,
  examples: ["restpipe backup /var/backups/restpipe.tar.gz"],
  async run(input): Promise<void> {
    const settings = await input.settings("server");
    const file = resolve(input.positionals[0] ?? "");
    const names = await writeBackup(settings.dir, file);
    out.log(`Wrote ${file}, with the ${names.length} files of ${settings.dir}. It holds private keys.`);
  },
};

export const restore: Command = {
  description: "Put a backup in place of the state directory, and keep what was there",
  positionals: { FILE: "What `restpipe backup` wrote" },
  options: WHERE,
  examples: ["restpipe restore /var/backups/restpipe.tar.gz"],
  async run(input): Promise<void> {
    const { dir } = await input.settings("server");
    const { made, aside, merged } = await restoreBackup(dir, resolve(input.positionals[0] ?? ""));
    out.log(`Restored ${dir} as it was at ${shortTime(made)}.`);
    if (merged)
      out.log("Later changes to names, revocations, labels and tokens are kept. Later invites must be made again.");
    if (aside) out.log(`What it held is now in ${aside}.`);
  },
};
