import { messageOf, UserError } from "../base/errors.ts";
import { unlessAborted } from "../base/wait.ts";
import { readText } from "../config/read-text.ts";
import { flagOf, type SettingName, type Settings, settingsOf } from "../config/table.ts";
import { HandlerLost } from "../handlers/handlers.ts";
import { loadMounts } from "../mounts/mounts.ts";
import { configureLog, log } from "../telemetry/log.ts";
import type { Node } from "./node.ts";

/** What came of a reload. */
export interface Reloaded {
  /** Why each part that stays as it was could not be loaded. */
  readonly refused: string[];
  /** The flags whose new values wait for a restart. */
  readonly postponed: string[];
  /** What went wrong with a part that was reloaded all the same. */
  warning?: string | undefined;
}

const NO_HANDLER = "The node has no handler now, since the new one failed and the old one could not be opened again";
const EXPOSING = ["expose", "acmeEmail", "acmeDirectory", "acmeCa", "acmeEab"] as const;
const CODE = ["handler", "stateEvents", "resolver"] as const;
const MOUNTS = ["files", "forward"] as const;
const LOGGING = ["logLevel", "logFormat", "accessLog"] as const;
/** The settings that change with no restart. */
export const RELOADED: readonly SettingName[] = ["allow", "trust", ...CODE, ...MOUNTS, ...EXPOSING, ...LOGGING];

/** The old settings, with these from the new. */
function taking(old: Settings, next: Settings, ...names: SettingName[]): Settings {
  const pick = (from: Partial<Record<SettingName, unknown>>): object =>
    Object.fromEntries(names.map((name) => [name, from[name]]));
  return { ...old, ...pick(next), sources: { ...old.sources, ...pick(next.sources) } };
}

/**
 * The certificates, the rules, the code, the mounts and what is exposed each reload or stay on their own. `signal` ends
 * the wait for code. With `only`, no part is touched but those that these settings belong to.
 */
export async function reloadNode(
  node: Node,
  old: Settings,
  read: () => Promise<Settings>,
  signal: AbortSignal,
  only?: readonly SettingName[],
): Promise<Reloaded & { inForce: Settings }> {
  const isWanted = (...names: SettingName[]): boolean => !only || names.some((name) => only.includes(name));
  const refused = only ? [] : await node.reloadIdentity();
  const attempt = <Result>(what: string, work: () => Result | Promise<Result>): Promise<Result | undefined> =>
    Promise.try(work).catch((error) => {
      const outcome = error instanceof HandlerLost ? NO_HANDLER : `Keeping the old ${what}`;
      log.error(outcome, { detail: messageOf(error) });
      refused.push(`${outcome}. ${messageOf(error)}`);
      return undefined;
    });
  const next =
    (await attempt("settings", () => {
      // A file that is still being written has no rules, and with no rules every client may call the server.
      if (!only && old.config && !readText(old.config, "the config file").trim())
        throw new UserError(`${old.config} is empty. To clear its settings, leave a comment in it.`);
      return unlessAborted(read(), signal);
    })) ?? old;
  let inForce = old;
  await attempt("rules", () => {
    node.reloadRules?.(next);
    inForce = taking(old, next, "allow");
  });

  // Together, since a noun may have moved from one to the other.
  const code = isWanted(...CODE) ? await attempt("handler", () => node.handlers.load(next, signal)) : undefined;
  const mounts = isWanted(...MOUNTS) ? await attempt("--files and --forward", () => loadMounts(next)) : undefined;
  const warning = await attempt("handler, --files and --forward", async () => {
    const trouble = await node.handlers.replace({ code, mounts });
    if (code) inForce = taking(inForce, next, ...CODE);
    if (mounts) inForce = taking(inForce, next, ...MOUNTS);
    return trouble;
  });
  await attempt("--trust", () => {
    if (!isWanted("trust")) return;
    node.reloadTrust?.(next);
    inForce = taking(inForce, next, "trust");
  });
  await attempt("--expose", async () => {
    if (!isWanted(...EXPOSING)) return;
    await node.ingresses.expose(next);
    inForce = taking(inForce, next, ...EXPOSING);
  });
  configureLog(next);
  const alike = settingsOf(old.role).filter((name) => Bun.deepEquals(next[name], inForce[name]));
  // A value that stays may now come from elsewhere.
  inForce = { ...taking(inForce, next, ...LOGGING, ...alike), sealed: refused.length ? old.sealed : next.sealed };
  const routesOf = ({ allow, forward = new Map() }: Settings): string => JSON.stringify([allow, [...forward]]);
  if (routesOf(inForce) !== routesOf(old)) node.pipes.endFlows("its rules or services have changed");
  await node.announce?.();

  const postponed = settingsOf(old.role)
    .filter((name) => isWanted(name) && !RELOADED.includes(name) && !Bun.deepEquals(next[name], old[name]))
    .map((name) => `--${flagOf(name)}`);
  if (postponed.length) log.warn(`These settings take a restart to change: ${postponed.join(", ")}`);
  return { refused, postponed, warning, inForce };
}
