import { FORMATS } from "../app/formats.ts";
import { ignore, messageOf } from "../base/errors.ts";
import { MARK, VERSION } from "../base/version.ts";
import { describeBinary } from "../deploy/upgrade/preflight.ts";
import type { SelfDescription, StartQuestion } from "../deploy/upgrade/watch-link.ts";
import { supplyApi } from "../handlers/supply.ts";
import { withFleetSettings } from "../host/fleet-settings.ts";
import { checkStart, parentClient } from "../host/start-check.ts";
import { runningBinary } from "../runtime/own-process.ts";
import { Input } from "./command.ts";
import { client } from "./nodes/nodes.ts";
import { writeAll } from "./output.ts";

/** 1.1.0 waits 15 s for the answer. */
const UNASKED_SECONDS = 12;

async function startFaultOf(question: StartQuestion): Promise<string | undefined> {
  try {
    supplyApi();
    const own = await new Input("client", client, question.args.slice(1)).settings("client");
    await checkStart(await withFleetSettings(own), question);
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

/** A 1.1.0 client asks nothing about its start, so this finds out how it was started, and asks for it. */
async function startFaultOfParent(): Promise<string | undefined> {
  const parent = parentClient();
  if (!parent) return undefined;
  const question = { args: parent.args, listening: undefined, loadHandler: "unless-isolated" } as const;
  const launch = { env: parent.env, cwd: process.cwd() };
  return (await describeBinary(runningBinary(), "", launch, question, UNASKED_SECONDS).catch(ignore))?.startFault;
}

/**
 * Describes this binary to a host that is about to try it. `given` is a `StartQuestion` or null, as JSON. Returns
 * the exit code.
 */
export async function describeSelf(given: string | undefined): Promise<number> {
  const unasked = given === undefined && (await startFaultOfParent());
  if (unasked) {
    writeAll(2, `This client could not start again, so it was left running. ${unasked}\n`);
    return 1;
  }
  const question: StartQuestion | null = JSON.parse(given ?? "null");
  const startFault = question ? await startFaultOf(question) : undefined;
  const description: SelfDescription = { version: VERSION, formats: FORMATS, startFault };
  // A config module may have left a line unfinished.
  writeAll(1, `\n${JSON.stringify({ ...description, mark: MARK })}\n`);
  return 0;
}
