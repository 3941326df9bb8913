import { accessSync, constants, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { causeOf, ignore, UserError } from "../../base/errors.ts";
import { within } from "../../base/wait.ts";
import { isRecord } from "../../offers/json-schema.ts";
import type { Formats } from "./state.ts";
import type { SelfDescription } from "./watch-link.ts";
import { CHECK_COMMAND } from "./watch-link.ts";

const ANSWER_SECONDS = 15;

/** Before anything is fetched. Throws `UserError` if no program can run from this directory. */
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

async function describe(path: string): Promise<SelfDescription> {
  const child = await Promise.try(() =>
    Bun.spawn([path, CHECK_COMMAND], {
      env: { ...process.env },
      stdout: "pipe",
      stderr: "pipe",
      timeout: ANSWER_SECONDS * 1000,
      killSignal: "SIGKILL",
      maxBuffer: 65_536,
    }),
  ).catch((error) => {
    throw new UserError(`The new binary cannot run here: ${causeOf(error)}.`);
  });
  const [started, code] = [performance.now(), await child.exited];
  const [text, complaint] = await Promise.all(
    [child.stdout, child.stderr].map((each) => within(1000, each.text(), "").catch(() => "")),
  );
  const answer = await Promise.try(() => JSON.parse(text ?? "")).catch(ignore);
  if (code === 0 && typeof answer?.version === "string" && isRecord(answer.formats)) return answer;
  const how = child.signalCode
    ? performance.now() - started > (ANSWER_SECONDS - 1) * 1000
      ? `it had not answered after ${ANSWER_SECONDS} s`
      : `it was ended by ${child.signalCode}`
    : code
      ? `it exited with code ${code}`
      : "it is not a restpipe that can be upgraded to";
  throw new UserError(
    `The new binary cannot run here: ${how}.${complaint?.trim() ? `\n${complaint.trim().slice(0, 400)}` : ""}`,
  );
}

/** Runs a binary beside the node, to learn that it starts and can open what is stored. Returns its version. Throws `UserError`. */
export async function preflight(path: string, stored: Formats): Promise<string> {
  const { version, formats } = await describe(path);
  const [what, format] = Object.entries(stored).find(([name, ours]) => !(Number(formats[name]) >= ours)) ?? [];
  if (what)
    throw new UserError(
      `restpipe ${version} could not open this host's ${what}, which has format ${format}; it reads up to ${formats[what] ?? 0}.`,
    );
  return version;
}
