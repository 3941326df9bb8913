import { type Endpoint, formatEndpoint, formatHostPort } from "../base/address.ts";
import { MASK } from "../base/credentials.ts";
import type { ServedDirectory } from "./directory.ts";
import type { Exposure } from "./exposure.ts";
import type { CodeReference } from "./kinds.ts";
import { formatService, type Service } from "./service.ts";
import { entriesFor, type SettingName, type Settings, settingsOf } from "./table.ts";

/** One line of `restpipe config`. */
export interface SettingReport {
  readonly name: SettingName;
  /** The value as plain JSON data, or null if the setting is not set. */
  readonly value: unknown;
  /** A flag, a variable, a key and its file, the fleet, or "default". */
  readonly source: string;
}

function maskedUrl(url: URL): string {
  return `${url.protocol}//${url.username || url.password ? `${MASK}@` : ""}${url.host}`;
}

/** Returns a setting's value as a user would type it, with any secret masked. */
function shown(name: SettingName, value: unknown, secret: boolean | undefined): unknown {
  if (value === null) return null;
  if (Array.isArray(value)) return value.map((each) => shown(name, each, secret));
  if (value instanceof Map)
    return Object.fromEntries(Array.from(value, ([noun, each]) => [noun, shown(name, each, secret)]));
  if (value instanceof URL) return maskedUrl(value);
  if (secret && !(name === "proxy" && value === "off")) return MASK;
  if (name === "httpMode") return Number(value).toString(8);
  if (typeof value !== "object") return value;
  if (name === "forward") {
    const { url: _, socket: __, ...more } = value as Service;
    return Object.keys(more).length
      ? { url: formatService(value as Service), ...more }
      : formatService(value as Service);
  }
  if (name === "files") return Object.keys(value).length > 1 ? value : (value as ServedDirectory).dir;
  if (name === "expose") {
    const { port, listen, target: _, noun: __, ...more } = value as Exposure;
    const { password, redirect } = more;
    return {
      listen: (port ? `${port}://` : "") + formatHostPort(listen),
      ...more,
      password: password && MASK,
      redirect: redirect && formatHostPort(redirect),
    };
  }
  if ("file" in value) return [value.file, (value as CodeReference).exportName].filter(Boolean).join("#");
  if ("unix" in value) return `unix:${value.unix}`;
  return "port" in value ? formatEndpoint(value as Endpoint) : value;
}

/** Every setting of the role, with its secrets masked. */
export function reportOf(settings: Settings): SettingReport[] {
  const own = settingsOf(settings.role);
  return entriesFor(settings.role)
    .filter(([name]) => own.includes(name))
    .map(([name, { secret }]) => ({
      name,
      value: settings.sealed?.includes(name) ? MASK : shown(name, settings[name] ?? null, secret),
      source: settings.sources[name] ?? "default",
    }));
}
