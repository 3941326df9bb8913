import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fullPath } from "../../config/kinds.ts";
import { UPGRADE } from "../../deploy/statement.ts";
import type { GivenBinary } from "../../deploy/upgrade/binaries.ts";
import { buildUpgrade, readBinaries } from "../../deploy/upgrade/binaries.ts";
import type { Command, Option } from "../command.ts";
import { FRONT_OPTIONS } from "../local-front.ts";
import { out } from "../output.ts";
import type { Proposal } from "./deploy-plan.ts";
import { ROLLOUT_OPTIONS, rollOut } from "./rollout.ts";
import { SIGNER_OPTIONS } from "./signer.ts";
import { SIGNING_OPTIONS } from "./signing.ts";

async function fromBinaries(binaries: readonly GivenBinary[]): Promise<Proposal> {
  const built = await buildUpgrade(binaries);
  const release = binaries[0]?.release;
  if (!release)
    out.info(`${binaries[0]?.given} does not look like a restpipe. Each host checks that before it tries it.`);
  for (const { given } of binaries.filter(({ isUnchecked }) => isUnchecked))
    out.info(`${given} was not checked, since no SHA256SUMS beside it lists it.`);
  const origin = `${release ?? "an unknown version"}, for ${binaries.map(({ platform }) => platform).join(", ")}`;
  return { built, content: built.content, offers: undefined, release, origin };
}

export const upgrade: Command = {
  description: "Sign a new restpipe and roll it out to clients, each of which goes back if it does not work",
  positionals: {
    "[FILE...]": "A binary or a release's .tar.gz, one for each platform. With none, the newest is signed anew",
  },
  options: {
    ...ROLLOUT_OPTIONS,
    ...SIGNER_OPTIONS,
    dryRun: { ...(SIGNING_OPTIONS.dryRun as Option), help: "Print the plan, and change nothing" },
    settle: { ...(ROLLOUT_OPTIONS.settle as Option), help: "How long a host must stay connected on the new version" },
    yes: {
      ...(ROLLOUT_OPTIONS.yes as Option),
      help: "Go ahead though hosts would go back to an older version, or none matches",
    },
    ...FRONT_OPTIONS,
  },
  examples: [
    "restpipe upgrade restpipe-1.2.0-linux-x64.tar.gz --to 'web*' --sign ops.key --batch 5",
    "restpipe upgrade --resume",
  ],
  run(input): Promise<number> {
    const files = input.positionals.map((file) => fullPath(process.cwd(), file));
    const scratch = mkdtempSync(join(tmpdir(), "restpipe-upgrade-"));
    process.on("exit", () => rmSync(scratch, { recursive: true, force: true }));
    // The rollout goes on without this command, and the copies are large.
    process.on("SIGINT", () => process.exit(130));
    const prepare = async (): Promise<() => Promise<Proposal>> => {
      const binaries = await readBinaries(files, scratch);
      return () => fromBinaries(binaries);
    };
    return rollOut(input, UPGRADE, files.length ? prepare : undefined);
  },
};
