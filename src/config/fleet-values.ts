import { UsageError } from "../base/errors.ts";
import { parseSetting, withDerivedDefaults } from "./load.ts";
import { suggest } from "./suggest.ts";
import { type Setting, type SettingName, type Settings, settingsOf, tableFor } from "./table.ts";

// The settings that `restpipe set restpipe` gives a client. They are read by the same table as a config file.

export const FROM_THE_FLEET = "the fleet";

/** Each is what a host needs in order to be itself, or to find and refuse these very settings. */
const OWN_TO_THE_HOST: readonly string[] = [
  "dir",
  "config",
  "keyFile",
  "crtFile",
  "caFile",
  "keyPassphrase",
  "localSettings",
] satisfies SettingName[];
/** These are tables by noun, and a key such as `forward.db` sets one row. */
const BY_NOUN: readonly string[] = ["files", "forward"] satisfies SettingName[];

/** By key, as they were typed. */
export interface FleetValues {
  readonly plain: Readonly<Record<string, string>>;
  readonly secret: Readonly<Record<string, string>>;
}

/** The setting that a key sets, in whole or in part. Throws `UsageError`. */
export function settingOfKey(key: string): SettingName {
  const [name = "", noun] = key.split(/\.(.*)/s);
  const known = settingsOf("client").filter((each) => !OWN_TO_THE_HOST.includes(each));
  if (OWN_TO_THE_HOST.includes(name))
    throw new UsageError(`${name} cannot be set from the fleet. It is each host's own.`);
  if (settingsOf("server").some((each) => each === name) && !known.some((each) => each === name))
    throw new UsageError(`${name} is a setting of a server, and \`restpipe set\` reaches only clients.`);
  const found = known.find((each) => each === name);
  if (!found) throw new UsageError(`A client has no setting "${name.slice(0, 40)}".${suggest(name, known)}`);
  if (noun !== undefined && !BY_NOUN.includes(name))
    throw new UsageError(`${name} is set as a whole. Only ${BY_NOUN.join(" and ")} take a name after a dot.`);
  return found;
}

/** A table or a list is written as JSON. An IPv6 address starts with a bracket too, and is not JSON. */
function rawOf(text: string): unknown {
  try {
    return /^\s*[[{]/.test(text) ? JSON.parse(text) : text;
  } catch {
    return text;
  }
}

/** Reads one value. A relative path starts at `base`. Throws `UsageError`, which shows nothing of a secret. */
export function parseFleetValue(key: string, text: string, isSecret: boolean, base: string): unknown {
  const name = settingOfKey(key);
  const setting: Setting<unknown> = tableFor("client")[name];
  const raw = key === name ? rawOf(text) : { [key.slice(name.length + 1)]: rawOf(text) };
  try {
    return parseSetting(setting, { raw, where: key }, base);
  } catch (error) {
    throw isSecret ? new UsageError(`The secret is not a valid value for ${key}.`) : error;
  }
}

/** A client's own settings, with the fleet's over them. Throws `UsageError`. */
export function withFleetValues(own: Settings, { plain, secret }: FleetValues): Settings {
  const values = Object.entries({ ...plain, ...secret });
  if (!values.length) return own;
  const settings: Record<string, unknown> = { ...own };
  const sources = { ...own.sources };
  // A whole table comes before its rows.
  for (const [key, text] of values.sort(([a], [b]) => (a < b ? -1 : 1))) {
    const name = settingOfKey(key);
    const value = parseFleetValue(key, text, Object.hasOwn(secret, key), own.dir);
    const rows = key === name ? undefined : (settings[name] as Map<string, unknown> | undefined);
    settings[name] = rows ? new Map([...rows, ...(value as Map<string, unknown>)]) : value;
    const beneath = rows && !sources[name]?.startsWith(FROM_THE_FLEET) ? `, and ${sources[name]}` : "";
    if (!rows || beneath) sources[name] = FROM_THE_FLEET + beneath;
  }
  return withDerivedDefaults({ ...(settings as Settings), sources, sealed: Object.keys(secret).map(settingOfKey) });
}
