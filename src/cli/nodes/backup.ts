import { existsSync, readdirSync } from "node:fs";
import { resolve } from "node:path";
import { UsageError } from "../../base/errors.ts";
import { flag } from "../../config/kinds.ts";
import { restoreBackup, writeBackup } from "../../host/backup.ts";
import { hasAuthority } from "../../identity/ca/files.ts";
import { type Command, settingOptions } from "../command.ts";
import { ADMIN_OPTIONS, isRemote } from "../fleet/admin-client.ts";
import { out, shortTime } from "../output.ts";
import { downloadBackup } from "./backup-download.ts";

const WHERE = settingOptions("server", ["dir", "config"]);

function archiveOf([file = ""]: readonly string[]): string {
  if (file === "-") throw new UsageError("A backup is a file, and cannot be piped. Give its name.");
  return resolve(file);
}

function holdsNode(dir: string): boolean {
  return existsSync(dir) && readdirSync(dir).some((name) => /\.(pem|db)$/.test(name));
}

export const backup: Command = {
  description: "Write the whole state directory to one file, consistent even while the node runs",
  positionals: { FILE: "The archive to write. It holds the keys." },
  options: ADMIN_OPTIONS,
  examples: [
    "restpipe backup /var/backups/restpipe.tar.gz",
    "restpipe backup hub.tar.gz --http https://hub.example.com:8234",
  ],
  async run(input): Promise<void> {
    const file = archiveOf(input.positionals);
    if (await isRemote(input, holdsNode)) {
      const { address, files } = await downloadBackup(input, file);
      out.log(`Wrote ${file}, with the ${files} files of the server at ${address}. It holds private keys.`);
      return out.result({ file, server: address, files });
    }
    const settings = await input.settings("server");
    const names = await writeBackup(settings.dir, file);
    out.log(`Wrote ${file}, with the ${names.length} files of ${settings.dir}. It holds private keys.`);
    out.result({ file, dir: settings.dir, files: names.length });
  },
};

export const restore: Command = {
  description: "Put a backup in place of the state directory, and keep what was there",
  positionals: { FILE: "What `restpipe backup` wrote" },
  options: {
    hold: { kind: flag, help: "Deliver none of its queued events until `restpipe events --release`" },
    ...WHERE,
  },
  examples: ["restpipe restore /var/backups/restpipe.tar.gz"],
  async run(input): Promise<void> {
    const { dir } = await input.settings("server");
    const held = input.get("hold", flag) ?? false;
    const { made, aside, merged, queued } = await restoreBackup(dir, archiveOf(input.positionals), held);
    out.result({ dir, made, aside, merged, queued, held });
    out.log(`Restored ${dir} as it was at ${shortTime(made)}.`);
    if (merged) out.log("Later changes to names, revocations, labels, tokens, invites and deployments are kept.");
    else if (hasAuthority(dir))
      out.log(
        "There was no later ledger that could be read. Names and tokens that were revoked since then work again: revoke them again before you start the server. Hosts that joined since then connect with no labels.",
      );
    if (queued && held)
      out.log(
        `${queued} deferred event(s) were queued then, and are held. Start the node, look at \`restpipe events\`, cancel what must not run, and run \`restpipe events --release\`.`,
      );
    else if (queued)
      out.log(
        `${queued} deferred event(s) were queued then, and are delivered when the node starts.${merged ? "" : " Some may have been cancelled since. To look at them first, restore again with --hold."}`,
      );
    if (aside) out.log(`What it held is now in ${aside}.`);
  },
};
