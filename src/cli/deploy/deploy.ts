import { offersOfRevision } from "../../app/rehearsal.ts";
import { messageOf, UsageError } from "../../base/errors.ts";
import { cleanCommitOf } from "../../deploy/gather/git.ts";
import { UPGRADE } from "../../deploy/statement.ts";
import type { Command } from "../command.ts";
import { FRONT_OPTIONS } from "../local-front.ts";
import { out } from "../output.ts";
import type { Proposal } from "./deploy-plan.ts";
import { deploymentNameIn } from "./deployments.ts";
import { summaryOfFiles } from "./gathered.ts";
import { ROLLOUT_OPTIONS, rollOut } from "./rollout.ts";
import { gatherFor, SIGNING_OPTIONS } from "./signing.ts";

async function fromFiles(name: string, { gathering, builder, file }: ReturnType<typeof gatherFor>): Promise<Proposal> {
  const offers = await offersOfRevision(name, builder.build()).catch((error) => {
    out.info(`It does not load on this machine, so its methods are not compared with the hosts'. ${messageOf(error)}`);
    return undefined;
  });
  const built = builder.build(offers);
  return {
    built,
    gathering,
    content: built.content,
    offers,
    origin: summaryOfFiles(gathering),
    commit: cleanCommitOf(file),
  };
}

export const deploy: Command = {
  description: "Sign a handler and roll it out to hosts, a batch at a time",
  positionals: {
    NAME: "The deployment",
    "[FILE]": "The handler, as FILE or FILE#Export. With none, the newest revision is signed anew",
  },
  options: {
    ...SIGNING_OPTIONS,
    ...ROLLOUT_OPTIONS,
    ...FRONT_OPTIONS,
  },
  examples: [
    "restpipe deploy shop ./handler.ts --to role=web --sign ops.key",
    "restpipe deploy shop ./handler.ts --to role=web --dry-run",
    "restpipe deploy shop ./handler.ts --canary shop=s1 --sign ops.key -m 'new receipt'",
    "restpipe deploy shop --promote --sign ops.key",
    "restpipe deploy shop --rollback --sign ops.key",
  ],
  run(input): Promise<number> {
    const name = deploymentNameIn(input);
    const file = input.positionals[1];
    if (name === UPGRADE)
      throw new UsageError("The name restpipe is kept for restpipe itself. See `restpipe upgrade --help`.");
    return rollOut(
      input,
      name,
      file === undefined
        ? undefined
        : (key) => {
            const gathered = gatherFor(input, file, key);
            return () => fromFiles(name, gathered);
          },
    );
  },
};
