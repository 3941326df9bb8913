import { accessSync, constants, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { causeOf, ignore, UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { shortened } from "../../base/shorten.ts";
import { within } from "../../base/wait.ts";
import { isRecord } from "../../offers/json-schema.ts";
import type { Formats } from "./state.ts";
import type { SelfDescription, StartQuestion } from "./watch-link.ts";
import { CHECK_COMMAND } from "./watch-link.ts";

const ANSWER_SECONDS = 15;

/** Throws `UserError` if no program can run from this directory. It is called before anything is fetched. */
export function checkExecutable(dir: string): void {
  const probe = join(dir, "probe.tmp");
  try {
    mkdirSync(dir, { recursive: true, mode: 0o700 });
    writeFileSync(probe, "", { mode: 0o700 });
  } catch (error) {
    throw new UserError(`Cannot write in ${dir}: ${causeOf(error)}.`);
  }
  try {
    accessSync(probe, constants.X_OK);
  } catch {
    throw new UserError(
      `No program can run from ${dir}, which is mounted noexec. Mount it without, or upgrade this host by its package.`,
    );
  } finally {
    rmSync(probe, { force: true });
  }
}

/** How the running client was started, so that another process can see what it saw. */
export interface ClientLaunch {
  readonly env: Record<string, string | undefined>;
  readonly cwd: string;
}

function endingOf({ signalCode, exitCode }: Bun.Subprocess, late: boolean, seconds: number): string {
  if (signalCode) return late ? `it had not answered after ${seconds} s` : `it was ended by ${signalCode}`;
  return exitCode ? `it exited with code ${exitCode}` : "it is not a restpipe that can be upgraded to";
}

/**
 * Runs a binary beside the node, and returns what it says about itself. `what` names the binary in an error. Throws
 * `UserError`.
 */
export async function describeBinary(
  path: string,
  what: string,
  { env, cwd }: ClientLaunch,
  question?: StartQuestion,
  seconds = ANSWER_SECONDS + (question ? LIMITS.loadSeconds : 0),
): Promise<SelfDescription> {
  const child = await Promise.try(() =>
    Bun.spawn([path, CHECK_COMMAND, JSON.stringify(question ?? null)], {
      env,
      cwd,
      stdout: "pipe",
      stderr: "pipe",
      timeout: seconds * 1000,
      killSignal: "SIGKILL",
      maxBuffer: 1024 * 1024,
    }),
  ).catch((error) => {
    throw new UserError(`${what} cannot run here: ${causeOf(error)}.`);
  });
  const started = performance.now();
  const code = await child.exited;
  const late = performance.now() - started > (seconds - 1) * 1000;
  const [text = "", complaint = ""] = await Promise.all(
    [child.stdout, child.stderr].map((each) => within(1000, each.text(), "").catch(() => "")),
  );
  const answer = await Promise.try(() => JSON.parse(text.trim().split("\n").at(-1) ?? "")).catch(ignore);
  if (code === 0 && typeof answer?.version === "string" && isRecord(answer.formats)) return answer;
  const message = `${what} cannot run here: ${endingOf(child, late, seconds)}.\n${shortened(complaint.trim(), 400)}`;
  throw new UserError(message.trim());
}

/** Throws `UserError` unless the binary could open all that is stored. */
export function checkFormats({ version, formats }: SelfDescription, stored: Formats): void {
  const [what, format] = Object.entries(stored).find(([name, ours]) => !(Number(formats[name]) >= ours)) ?? [];
  if (what)
    throw new UserError(
      `restpipe ${version} could not open this host's ${what}, which has format ${format}; it reads up to ${formats[what] ?? 0}.`,
    );
}
