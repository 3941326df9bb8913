import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { maskCredentials } from "../base/credentials.ts";
import { UsageError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { readConfigFile } from "./file.ts";
import { ValueError } from "./kinds.ts";
import { type Given, KEY_ALIASES, readAliases, UNUSED_KEYS, variableAliases } from "./legacy.ts";
import { checkSections, valuesFor } from "./sections.ts";
import { isMisspelling, suggest } from "./suggest.ts";
import type { Environment, Flags } from "./table.ts";
import { entriesFor, flagOf, type Setting, type SettingName, type Settings, tableFor, variableOf } from "./table.ts";

type Layer = Map<SettingName, Given>;

export const SYSTEM_DIR = "/var/lib/restpipe";

export function defaultDir(env: Environment): string {
  const systemd = env.STATE_DIRECTORY?.split(":")[0];
  if (systemd) return systemd;
  if (process.getuid?.() === 0) return SYSTEM_DIR;
  return join(env.XDG_STATE_HOME?.startsWith("/") ? env.XDG_STATE_HOME : join(homedir(), ".local/state"), "restpipe");
}

function fromFlags(role: Role, flags: Flags): Layer {
  const given = entriesFor(role).filter(([name]) => flags[name] !== undefined);
  return new Map(given.map(([name]) => [name, { raw: flags[name], where: `--${flagOf(name)}` }]));
}

function fromEnvironment(role: Role, env: Environment, file: Record<string, unknown>): Layer {
  const layer = readAliases(variableAliases(role), env, file);
  if (env.DEBUG === "1") layer.set("logLevel", { raw: "debug", where: "DEBUG" });
  if (/^(1|true|yes|on)$/i.test(env.RP_NO_TRACEBACK ?? ""))
    layer.set("traceback", { raw: false, where: "RP_NO_TRACEBACK" });
  for (const [name] of entriesFor(role)) {
    const raw = env[variableOf(name)];
    if (raw || (raw === "" && name === "statsd")) layer.set(name, { raw, where: variableOf(name) });
  }
  return layer;
}

function fromFile(
  role: Role,
  values: Record<string, unknown>,
  asTyped: Record<string, unknown>,
  path: string,
  passedOver: string[],
): Layer {
  const names = entriesFor(role).flatMap(([name]) => (name === "config" ? [] : [name]));
  const aliases = KEY_ALIASES.flatMap((alias) => [...alias.names, ...(alias.portNames ?? [])]);
  const layer = readAliases(KEY_ALIASES, values);
  for (const [key, raw] of Object.entries(values)) {
    const name = names.find((each) => each === key);
    if (name && raw !== undefined) layer.set(name, { raw, asTyped: asTyped[key], where: key });
    if (name || aliases.includes(key)) continue;
    // 0.2 takes any constant in its config module, and modules have constants of their own.
    const bare = key.replace(/^RP_/, "");
    const known = [...names, ...aliases, "client"];
    if (UNUSED_KEYS.includes(key) || (/^[A-Z_][A-Z\d_]*$/.test(key) && !isMisspelling(bare, known)))
      passedOver.push(key);
    else throw new UsageError(`${path} has the unknown key "${key}".${suggest(bare, known)}`);
  }
  return new Map([...layer].map(([name, given]) => [name, { ...given, where: `${given.where} in ${path}` }]));
}

/** Throws `UsageError`. */
export function parseSetting<Value>(setting: Setting<Value>, { raw, asTyped, where }: Given, base: string): Value {
  try {
    if (asTyped !== undefined) return setting.kind.parse(asTyped, base);
  } catch (error) {
    // If the text as typed does not fit, it was meant as a number, such as 1_000 or 0x10, and is parsed as one below.
    if (!(error instanceof ValueError)) throw error;
  }
  try {
    return setting.kind.parse(raw, base);
  } catch (error) {
    if (!(error instanceof ValueError)) throw error;
    const plain = !setting.secret && [raw].flat().every((each) => typeof each !== "object");
    const shown = plain ? ` ${maskCredentials(JSON.stringify(Array.isArray(raw) ? raw.join(",") : raw))}` : "";
    throw new UsageError(`Bad value${shown} for ${where}: ${error.message}${/[.?]$/.test(error.message) ? "" : "."}`);
  }
}

const RELEVANT = /^(RP_|BIND_(IP|PORT)$|(DEBUG|HOME|STATE_DIRECTORY|XDG_STATE_HOME|NODE_EXTRA_CA_CERTS)$)|_proxy$/i;

/**
 * Returns the variables that settings are read from. The settings' own variables are also asked for by name, since a
 * node hides its secrets from whatever lists its environment.
 */
function relevantPartOf(env: Environment): Environment {
  const names = [
    ...Object.keys(env).filter((name) => RELEVANT.test(name)),
    ...entriesFor("server").map(([name]) => variableOf(name)),
  ];
  return Object.fromEntries(names.flatMap((name) => (env[name] === undefined ? [] : [[name, env[name]]])));
}

/** What flags and variables give, unchecked, by setting. */
export function givenOutsideFile(role: Role, flags: Flags, env: Environment = process.env): Layer {
  return new Map([...fromEnvironment(role, env, {}), ...fromFlags(role, flags)]);
}

/**
 * Loads a role's settings. A flag wins over the environment, then come the config file, the command's own default and
 * the table's default. With `onlyKeys`, the file's other keys are not read. Throws `UsageError`.
 */
export async function loadSettings(
  role: Role,
  flags: Flags,
  env: Environment = process.env,
  defaults: Flags = {},
  cwd = process.cwd(),
  onlyKeys?: readonly SettingName[],
): Promise<Settings> {
  const flagged = fromFlags(role, flags);
  const named = givenOutsideFile(role, flags, env).get("config");
  const path = named && parseSetting(tableFor(role).config, named, cwd);
  const file = path ? await readConfigFile(path) : { values: {}, asTyped: {} };
  checkSections(file.values, path ?? "");
  const values = valuesFor(role, file.values);
  const asTyped = valuesFor(role, file.asTyped);
  for (const key of onlyKeys ? Object.keys(values) : [])
    if (!onlyKeys?.includes(key as SettingName)) delete values[key];
  const passedOver: string[] = [];
  const layers: [Layer, string][] = [
    [flagged, cwd],
    [fromEnvironment(role, env, values), cwd],
    [fromFile(role, values, asTyped, path ?? "", passedOver), dirname(path ?? "")],
    [fromFlags(role, defaults), cwd],
  ];
  const sources: Record<string, string> = {};
  const settings: Record<string, unknown> = {
    role,
    passedOver,
    sources,
    launch: { flags, env: relevantPartOf(env), defaults, cwd },
  };
  for (const [name, setting] of entriesFor(role)) {
    // One file or environment may serve both roles, so the other role's settings are passed over.
    const [layer, base = cwd] =
      (setting.only && setting.only !== role ? undefined : layers.find(([each]) => each.has(name))) ?? [];
    const given =
      layer?.get(name) ?? (setting.default === undefined ? undefined : { raw: setting.default, where: name });
    if (layer && given) sources[name] = layer === layers.at(-1)?.[0] ? "the command" : given.where;
    settings[name] = given && parseSetting(setting, given, base);
  }
  settings.dir ??= defaultDir(env);
  return withDerivedDefaults(settings as Settings);
}

const METERED_HEARTBEAT = 300;
const BY_METERED = "--metered";

/** Fills in the defaults that depend on other settings. Throws `UsageError`. */
export function withDerivedDefaults(settings: Settings): Settings {
  const { maxBody, sources } = settings;
  const maxBuffered = sources.maxBuffered ? settings.maxBuffered : Math.max(256 * 2 ** 20, 4 * maxBody);
  if (maxBuffered < maxBody)
    throw new UsageError(
      `--max-buffered must have room for one body of --max-body (${maxBody} bytes). Raise it, or lower that.`,
    );
  if (sources.heartbeat && sources.heartbeat !== BY_METERED) return { ...settings, maxBuffered };
  const { heartbeat: _, ...others } = sources;
  const usual = { heartbeat: Number(tableFor(settings.role).heartbeat.default), sources: others };
  const metered = { heartbeat: METERED_HEARTBEAT, sources: { ...others, heartbeat: BY_METERED } };
  return { ...settings, maxBuffered, ...(settings.metered ? metered : usual) };
}
