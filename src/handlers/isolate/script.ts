import { messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { within } from "../../base/wait.ts";
import { EMPTY } from "../../event/body.ts";
import type { BufferBudget } from "../../event/buffer-budget.ts";
import { RUN_REPLY_TYPE } from "../../event/deployed-code.ts";
import { CODE, emptyReply, ended, exceptionOf, failure, refuse } from "../../event/failure.ts";
import { dataOf } from "../../event/fan-out-lines.ts";
import { Lifetime } from "../../event/lifetime.ts";
import type { PipeEvent, Reply } from "../../event/types.ts";
import { collect, TooLargeError } from "../../event/whole-body.ts";
import type { PeerRoutes } from "../context.ts";
import { SCRIPT_METHOD } from "../load.ts";
import type { IsolatedCode } from "./isolated-code.ts";
import { Isolation } from "./isolation.ts";
import type { ProcessSettings } from "./link.ts";

/** A script's process has this long to end by itself, and for its last lines to arrive. */
const ENDING_MS = 2000;
/** A script is ended this long before its call would time out, so that the caller still gets its output. */
const MARGIN_MS = 1000;

/** The end of what a process prints. */
class Transcript {
  private text = "";
  private cut = false;

  readonly add = (line: string): void => {
    this.text += `${line}\n`;
    if (this.text.length > 2 * LIMITS.runOutputCharacters) this.trim();
  };

  toJSON(): string {
    this.trim();
    return (this.cut ? "[The start of the output is left out.]\n" : "") + this.text.toWellFormed();
  }

  private trim(): void {
    this.cut ||= this.text.length > LIMITS.runOutputCharacters;
    this.text = this.text.slice(-LIMITS.runOutputCharacters);
  }
}

/** One call of a script. `distrust` fires if its key is no longer trusted. */
export interface ScriptCall {
  readonly args: string[];
  readonly event: PipeEvent;
  readonly routes: PeerRoutes | undefined;
  readonly distrust: AbortSignal;
}

async function failureOfProcess({ process }: IsolatedCode): Promise<Reply> {
  const cause = (await process.ended).replace(SCRIPT_METHOD, "it").replace(/\.$/, "");
  return failure(500, CODE.threw, "ScriptEnded", `The script's process ended: ${cause}.`);
}

async function resultOf(code: IsolatedCode, args: string[], event: PipeEvent, routes: PeerRoutes): Promise<Reply> {
  const { lifetime } = event;
  const answer = await code.call(SCRIPT_METHOD, args, event, routes);
  if (answer.code === CODE.refused && !lifetime.ending && !code.process.takesCalls) {
    await code.process.ended;
    return code.process.exitCode === 0 ? emptyReply(200) : failureOfProcess(code);
  }
  try {
    return { ...answer, body: await collect(answer, LIMITS.runResultBytes, lifetime) };
  } catch (error) {
    if (!(error instanceof TooLargeError)) throw error;
    return failure(
      500,
      CODE.threw,
      "TooLarge",
      `The script ran, and its result is over ${LIMITS.runResultBytes} bytes.`,
    );
  }
}

/** Runs a script in a new process, and answers once that is gone, with what it printed. */
export async function runScript(
  settings: ProcessSettings,
  buffers: BufferBudget,
  { args, event, routes, distrust }: ScriptCall,
): Promise<Reply> {
  if (!routes) return refuse(event, "NoPipe", "There is no pipe to the server.");
  const isolation = new Isolation(settings, buffers, routes.front);
  const output = new Transcript();
  const { remainingMs } = event.lifetime;
  const lifetime = new Lifetime(remainingMs - Math.min(MARGIN_MS, remainingMs / 4), true);
  event.lifetime.onEnd(() => lifetime.end("cancelled"));
  isolation.unloaded.connected(routes);
  distrust.addEventListener("abort", () => {
    const endAll = (): void => {
      for (const { process } of isolation.alive) process.kill("its key is no longer trusted");
    };
    const timer = setTimeout(endAll, Math.min(settings.drain * 1000, remainingMs));
    lifetime.onEnd(() => clearTimeout(timer));
  });
  let code: IsolatedCode | undefined;
  let reply: Reply;
  try {
    code = await isolation.load({ ...settings, capture: output.add }, lifetime.signal);
    lifetime.onEnd((ending) => ending === "done" || code?.process.kill("its call is over"));
    reply = await resultOf(code, args, { ...event, body: EMPTY, contentType: "", lifetime }, routes);
  } catch (error) {
    reply = failure(500, CODE.threw, "ScriptFailed", messageOf(error));
  }
  if (lifetime.ending) reply = ended({ ending: lifetime.ending, timeoutMs: event.lifetime.timeoutMs }, "unknown");
  lifetime.end("done");
  for (const each of isolation.alive) {
    await within(ENDING_MS, each.close(), "").catch(() => each.process.kill("it has answered"));
    await each.process.ended;
  }
  // It may have failed between its result and its end.
  if (code?.process.exitCode && !exceptionOf(reply)) reply = await failureOfProcess(code);
  const exception = exceptionOf(reply);
  const result = exception ? `"exception":${JSON.stringify(exception)}` : dataOf(reply);
  const body = Buffer.from(`{${result},"output":${JSON.stringify(output)}}`);
  return { ...reply, contentType: RUN_REPLY_TYPE, headers: "", length: undefined, body };
}
