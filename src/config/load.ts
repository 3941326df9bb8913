import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { UsageError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { readConfigFile } from "./file.ts";
import { ValueError } from "./kinds.ts";
import { type Given, KEY_ALIASES, readAliases, UNUSED_KEYS, variableAliases } from "./legacy.ts";
import { isMisspelling, suggest } from "./suggest.ts";
import { entriesFor, flagOf, type Setting, type SettingName, type Settings, tableFor, variableOf } from "./table.ts";

export type Environment = Record<string, string | undefined>;
/** By setting name: a string, a list of them for a repeated flag, or a switch's state. */
export type Flags = Readonly<Record<string, string | string[] | boolean | undefined>>;

type Layer = Map<SettingName, Given>;

export const SYSTEM_DIR = "/var/lib/restpipe";

function defaultDir(env: Environment): string {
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

function fromFile(role: Role, values: Record<string, unknown>, path: string, passedOver: string[]): Layer {
  const names = entriesFor(role).flatMap(([name]) => (name === "config" ? [] : [name]));
  const aliases = KEY_ALIASES.flatMap((alias) => [...alias.names, ...(alias.portNames ?? [])]);
  const layer = readAliases(KEY_ALIASES, values);
  for (const [key, raw] of Object.entries(values)) {
    const name = names.find((each) => each === key);
    if (name && raw !== undefined) layer.set(name, { raw, where: key });
    if (name || aliases.includes(key)) continue;
    // 0.2 takes any constant in its config module, and modules have constants of their own.
    if (UNUSED_KEYS.includes(key) || (/^[A-Z_][A-Z\d_]*$/.test(key) && !isMisspelling(key, [...names, ...aliases])))
      passedOver.push(key);
    else throw new UsageError(`${path} has the unknown key "${key}".${suggest(key, [...names, ...aliases])}`);
  }
  return new Map([...layer].map(([name, { raw, where }]) => [name, { raw, where: `${where} in ${path}` }]));
}

function parse<Value>(setting: Setting<Value>, { raw, where }: Given, base: string): Value {
  try {
    return setting.kind.parse(raw, base);
  } catch (error) {
    if (!(error instanceof ValueError)) throw error;
    const plain = !setting.secret && [raw].flat().every((each) => typeof each !== "object");
    const shown = plain ? ` ${JSON.stringify(Array.isArray(raw) ? raw.join(",") : raw)}` : "";
    throw new UsageError(`Bad value${shown} for ${where}: ${error.message}${/[.?]$/.test(error.message) ? "" : "."}`);
  }
}

/** What flags and variables give, unchecked, by setting. */
export function givenOutsideFile(role: Role, flags: Flags, env: Environment = process.env): Layer {
  return new Map([...fromEnvironment(role, env, {}), ...fromFlags(role, flags)]);
}

/** Flag beats environment beats config file beats the command's own default beats the table's. Throws `UsageError`. */
export async function loadSettings(
  role: Role,
  flags: Flags,
  env: Environment = process.env,
  defaults: Flags = {},
): Promise<Settings> {
  const cwd = process.cwd();
  const flagged = fromFlags(role, flags);
  const named = givenOutsideFile(role, flags, env).get("config");
  const path = named && parse(tableFor(role).config, named, cwd);
  const values = path ? await readConfigFile(path) : {};
  const passedOver: string[] = [];
  const layers: [Layer, string][] = [
    [flagged, cwd],
    [fromEnvironment(role, env, values), cwd],
    [fromFile(role, values, path ?? "", passedOver), dirname(path ?? "")],
    [fromFlags(role, defaults), cwd],
  ];
  const settings: Record<string, unknown> = { role, passedOver };
  for (const [name, setting] of entriesFor(role)) {
    // One file or environment may serve both roles, so the other role's settings are passed over.
    const [layer, base = cwd] =
      (setting.only && setting.only !== role ? undefined : layers.find(([each]) => each.has(name))) ?? [];
    const given =
      layer?.get(name) ?? (setting.default === undefined ? undefined : { raw: setting.default, where: name });
    settings[name] = given && parse(setting, given, base);
  }
  settings.dir ??= defaultDir(env);
  settings.maxBuffered ??= Math.max(256 * 2 ** 20, 4 * Number(settings.maxBody));
  if (Number(settings.maxBuffered) < Number(settings.maxBody))
    throw new UsageError(
      `--max-buffered must have room for one body of --max-body (${settings.maxBody} bytes). Raise it, or lower that.`,
    );
  return settings as Settings;
}
