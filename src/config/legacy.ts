import type { Role } from "../base/names.ts";
import type { SettingName } from "./table.ts";

/** RestPipe 0.2's names for one setting. It gave the host and the port of an address separately. */
interface Alias {
  readonly setting: SettingName;
  readonly names: readonly string[];
  readonly portNames?: readonly string[];
}

/** A value as it was given, with the place to name in an error. */
export interface Given {
  readonly raw: unknown;
  /** The value with its numbers as they were typed, if parsing the file changed how any of them is written. */
  readonly asTyped?: unknown;
  readonly where: string;
}

export function variableAliases(role: Role): Alias[] {
  const prefix = `RP_${role.toUpperCase()}`;
  const shared: Alias[] = [
    { setting: "config", names: [`${prefix}_USER_CONFIG_MODULE`] },
    { setting: "dir", names: [`${prefix}_CERT_PATH`] },
    { setting: "handler", names: ["RP_EVENT_HANDLER_FQ_CLASS"] },
    { setting: "stateEvents", names: [`${prefix}_CONNECTION_STATE_CHANGE_EVENT_CLASS`] },
    { setting: "keyFile", names: [`${prefix}_KEY_FILENAME`] },
    { setting: "crtFile", names: [`${prefix}_CRT_FILENAME`] },
    { setting: "caFile", names: ["RP_CA_CRT_FILENAME"] },
    { setting: "heartbeat", names: ["RP_CLIENT_HEARTBEAT_INTERVAL_S"] },
    { setting: "statsd", names: ["RP_STATSD_HOST"], portNames: ["RP_STATSD_PORT"] },
  ];
  if (role === "server") {
    return [
      ...shared,
      {
        setting: "listen",
        names: ["RP_SERVER_BIND_INTERFACE", "BIND_IP"],
        portNames: ["RP_SERVER_BIND_PORT", "BIND_PORT"],
      },
    ];
  }
  return [
    ...shared,
    { setting: "server", names: ["RP_CLIENT_TARGET_HOSTNAME"], portNames: ["RP_CLIENT_TARGET_PORT"] },
    { setting: "heartbeatTimeout", names: ["RP_CLIENT_HEARTBEAT_TIMEOUT_S"] },
  ];
}

/** The values of 0.2's user config module. Any config file may use them. */
export const KEY_ALIASES: readonly Alias[] = [
  { setting: "server", names: ["TARGET_HOSTNAME"], portNames: ["TARGET_PORT"] },
  { setting: "listen", names: ["BIND_IP"], portNames: ["BIND_PORT"] },
  { setting: "keyFile", names: ["KEY_FILEPATH"] },
  { setting: "crtFile", names: ["CRT_FILEPATH"] },
  { setting: "caFile", names: ["CA_CRT_FILEPATH"] },
  { setting: "handler", names: ["EVENT_HANDLER_FQ_CLASS"] },
  { setting: "wait", names: ["DEFAULT_CONNECTION_WAIT_TIMEOUT_S"] },
  { setting: "resolver", names: ["CLIENT_HOSTNAME_RESOLVER_CLS"] },
  { setting: "stateEvents", names: ["CONNECTION_STATE_CHANGE_EVENT_CLASS"] },
];

/** Keys of that module for which restpipe has no use: it redials for ever, with a backoff of its own. */
export const UNUSED_KEYS: readonly string[] = [
  "RECONNECT_DELAY_S",
  "MAX_CONNECT_ATTEMPTS",
  "MINIMAL_CONNECTION_FAIL_REATTEMPT_WAIT_TIME_S",
  "DEFAULT_READ_CHUNK_LENGTH",
];

function joinAddress(setting: SettingName, host: unknown, port: unknown): string {
  if (setting === "statsd" && (host === "" || port === "")) return "off";
  const name = String(host ?? "");
  const bracketed = name.includes(":") && !name.startsWith("[") ? `[${name}]` : name;
  return port === undefined || port === "" ? bracketed : `${bracketed}:${port}`;
}

/**
 * Reads the settings that `values` gives under 0.2's names. If it gives only the host or only the port of an address,
 * `below` supplies the other half.
 */
export function readAliases(
  aliases: readonly Alias[],
  values: Record<string, unknown>,
  below: Record<string, unknown> = {},
): Map<SettingName, Given> {
  const given = new Map<SettingName, Given>();
  for (const { setting, names, portNames } of aliases) {
    const isSet = (key: string): boolean =>
      values[key] !== undefined && values[key] !== null && (values[key] !== "" || setting === "statsd");
    const name = names.find(isSet);
    const portName = portNames?.find(isSet);
    if (!name && !portName) continue;
    const where = [name, portName].filter(Boolean).join(" and ");
    const fallback = KEY_ALIASES.find((alias) => alias.setting === setting);
    const value = name ? values[name] : below[fallback?.names[0] ?? ""];
    const port = portName ? values[portName] : below[fallback?.portNames?.[0] ?? ""];
    const isModule = setting === "config" && !/[/]|\.(toml|json|ya?ml|[cm]?[jt]s)$/.test(String(value));
    const raw = portNames
      ? joinAddress(setting, value, port)
      : isModule
        ? `${String(value).replaceAll(".", "/")}.ts`
        : value;
    given.set(setting, { raw, where });
  }
  return given;
}
