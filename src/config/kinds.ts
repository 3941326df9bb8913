import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { resolve } from "node:path";
import { type Endpoint, type HostPort, parseEndpoint, parseHostPort } from "../base/address.ts";
import { toNoun } from "../base/names.ts";
import { parseNetwork } from "../base/networks.ts";
import { day } from "../base/time.ts";
import { suggest } from "./suggest.ts";

/** A value was not what its setting takes. The message says what it does take. */
export class ValueError extends Error {
  override readonly name = "ValueError";
}

/** One type of setting. `base` is the directory that a relative path starts from. */
export interface Kind<Value> {
  /** The word that stands for the value in help. A switch has none. */
  readonly hint?: string;
  /** Whether the flag may be repeated, with each use adding to the value. */
  readonly repeats?: boolean;
  parse(raw: unknown, base: string): Value;
}

export function expected(what: string): ValueError {
  return new ValueError(`expected ${what}`);
}

export function textOf(raw: unknown, what: string): string {
  if (typeof raw !== "string" && typeof raw !== "number") throw expected(what);
  return String(raw).trim();
}

function isOff(raw: unknown): boolean {
  return raw === false || raw === null || (typeof raw === "string" && /^(off)?$/i.test(raw.trim()));
}

export function text(hint: string, pattern = /^[^\p{Cc}]+$/u, what = "some text"): Kind<string> {
  return {
    hint,
    parse(raw): string {
      // A config file's parser may have read the text as another type, and then what was typed is lost.
      const lost =
        typeof raw === "number"
          ? !Number.isSafeInteger(Math.trunc(raw))
          : raw === null || (typeof raw !== "string" && typeof raw !== "object");
      if (lost) throw expected(`${what}. If that is what it is, put quotes around it`);
      const value = textOf(raw, what);
      if (!pattern.test(value)) throw expected(what);
      return value;
    },
  };
}

/** Expands a leading `~`, since no shell expands the one in `logs=~/logs` or one in a config file. */
export function withHome(given: string): string {
  return given.replace(/^~(?=\/|$)/, () => process.env.HOME || homedir());
}

export function fullPath(base: string, given: string): string {
  return resolve(base, withHome(given));
}

/** A path that is resolved later, from the state directory. */
export const stateFile: Kind<string> = {
  hint: "FILE",
  parse: (raw, base) => withHome(text("", undefined, "a path").parse(raw, base)),
};

export function path(hint: string): Kind<string> {
  return { hint, parse: (raw, base) => fullPath(base, text(hint, undefined, "a path").parse(raw, base)) };
}

export const flag: Kind<boolean> = {
  parse(raw): boolean {
    const value = String(raw).trim().toLowerCase();
    if (/^(1|true|yes|on)$/.test(value)) return true;
    if (/^(0|false|no|off)$/.test(value)) return false;
    throw expected("true or false");
  },
};

export function seconds(least: number, most = 86_400): Kind<number> {
  const what = `seconds from ${least} to ${most}, such as 2.5`;
  return {
    hint: "SECONDS",
    parse(raw): number {
      const digits = /^(\d+\.?\d*|\.\d+) ?s?$/.exec(textOf(raw, what))?.[1];
      if (digits === undefined || Number(digits) < least || Number(digits) > most) throw expected(what);
      return Number(digits);
    },
  };
}

const UNIT_SECONDS: Record<string, number> = { m: 60, min: 60, h: 3600, d: 86_400 };

/** A time, or how long ago it was. */
export const moment: Kind<number> = {
  hint: "TIME",
  parse(raw): number {
    const what = "a time such as 2026-01-31 or 2026-01-31T08:00Z, or how long ago, such as 90s, 15m, 2h or 7d";
    const given = textOf(raw, what);
    const [, amount, unit = ""] = /^(\d{1,9}(?:\.\d+)?) ?(s|m|min|h|d)?$/.exec(given) ?? [];
    const dated = /^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:[\d.]+)?(Z|[+-]\d\d:?\d\d)?)?$/.exec(given);
    const time = amount
      ? Date.now() - Number(amount) * (UNIT_SECONDS[unit] ?? 1) * 1000
      : dated && Date.parse(dated[1] && !dated[3] ? `${given}Z` : given);
    // The runtime takes 30 February for a day in March.
    const real = !dated || day(Date.parse(given.slice(0, 10)) || 0) === given.slice(0, 10);
    if (!real || time === null || Number.isNaN(time)) throw expected(what);
    return Math.max(0, Math.floor(time));
  },
};

export function count(least: number, most: number): Kind<number> {
  const what = `a whole number from ${least} to ${most}`;
  return {
    hint: "N",
    parse(raw): number {
      const value = /^\d+$/.test(textOf(raw, what)) ? Number(raw) : Number.NaN;
      if (!(value >= least && value <= most)) throw expected(what);
      return value;
    },
  };
}

export function size(most: number, mostInWords: string, least = 1): Kind<number> {
  const what = `a size up to ${mostInWords}, such as 65536, 512KiB or 16MiB`;
  return {
    hint: "SIZE",
    parse(raw): number {
      const match = /^(\d+\.?\d*) ?(?:([kmgt])(i?)(b?)|b)?$/i.exec(textOf(raw, what));
      if (!match) throw expected(what);
      const unit = match[4] && !match[3] ? 1000 : 1024;
      const value = Math.floor(Number(match[1]) * unit ** ("kmgt".indexOf(match[2]?.toLowerCase() ?? "?") + 1));
      if (value < least || value > most) throw expected(what);
      return value;
    },
  };
}

export function oneOf<const Value extends string>(...values: Value[]): Kind<Value> {
  return {
    hint: values.join("|"),
    parse(raw): Value {
      const value = values.find((each) => each === String(raw).trim().toLowerCase());
      if (!value) throw expected(`one of ${values.join(", ")}`);
      return value;
    },
  };
}

export function address(defaults: HostPort): Kind<HostPort> {
  return {
    hint: "HOST:PORT",
    parse(raw): HostPort {
      const what = "HOST:PORT, such as example.com:1234 or [::1]:1234";
      const value = parseHostPort(
        textOf(raw, what).replace(/^(?:tcp|udp|tls|ws|http):\/\/([^/]*)\/?$/i, "$1"),
        defaults,
      );
      if (!value) throw expected(what);
      return value;
    },
  };
}

export function endpoint(defaults: HostPort): Kind<Endpoint> {
  return {
    hint: "HOST:PORT|wss://HOST/PATH",
    parse(raw): Endpoint {
      const what =
        "HOST:PORT, such as example.com:1234 or [::1]:1234, or for a WebSocket wss://HOST/PATH or ws://HOST:PORT";
      const text = textOf(raw, what).replace(/^(?:tcp|tls):\/\/([^/]*)\/?$/i, "$1");
      const value = parseEndpoint(text, defaults);
      // A password that starts with digits and a slash would pass for a port and a path, and its user for the host.
      if (/^wss?:\/\/[^/]*:[^/]*[/?#].*@/i.test(text) && !/[.:]|^localhost$/.test(value?.host ?? ""))
        throw expected("a percent-encoded password: write / as %2F, ? as %3F and # as %23");
      if (!value) throw expected(what);
      return value;
    },
  };
}

export const network: Kind<string> = {
  hint: "CIDR",
  parse(raw): string {
    const what = "an IP address or a network, such as 10.0.0.0/24";
    if (!parseNetwork(textOf(raw, what))) throw expected(what);
    return textOf(raw, what);
  },
};

export type FrontAddress = (HostPort & { readonly secure?: true }) | { readonly unix: string };

export function frontAddress(port: number): Kind<FrontAddress> {
  return {
    hint: "HOST:PORT|unix:PATH",
    parse(raw, base): FrontAddress {
      const what = "HOST:PORT, http://HOST:PORT, https://HOST:PORT, unix:PATH or off";
      const given = textOf(raw, what);
      const socket = /^unix:(?:\/\/(?=\/))?(.+)$/.exec(given)?.[1];
      if (socket) return { unix: fullPath(base, socket) };
      const [, scheme, place = given] = /^(https?):\/\/([^/]*)(?:\/(?:_\/?)?)?$/i.exec(given) ?? [];
      const secure = scheme?.toLowerCase() === "https";
      const value = parseHostPort(place, { host: "127.0.0.1", port: scheme ? (secure ? 443 : 80) : port });
      if (!value || /^unix:?$/.test(given)) throw expected(what);
      return secure ? { ...value, secure } : value;
    },
  };
}

export function orOff<Value>(kind: Kind<Value>): Kind<Value | "off"> {
  return { hint: `${kind.hint}|off`, parse: (raw, base) => (isOff(raw) ? "off" : kind.parse(raw, base)) };
}

/** A variable holds a list with commas between its items. `separator` narrows which commas count. */
export function list<Value>(kind: Kind<Value>, separator = /,/): Kind<Value[]> {
  return {
    hint: kind.hint,
    repeats: true,
    parse(raw, base): Value[] {
      const items: unknown[] = Array.isArray(raw) ? raw : [raw];
      const split = items.flatMap((item) =>
        typeof item === "string" ? item.split(separator).filter((each) => each.trim()) : [item],
      );
      return split.map((item) => kind.parse(item, base));
    },
  };
}

/** A table in a config file, in which every key is optional. */
export function tableOf<Values>(kinds: { [Key in keyof Values]: Kind<Values[Key]> }): Kind<Partial<Values>> {
  const keys = Object.keys(kinds);
  return {
    parse(raw, base): Partial<Values> {
      if (typeof raw !== "object" || raw === null || Array.isArray(raw))
        throw expected(`a table with ${keys.join(", ")}`);
      const entries = Object.entries(raw).map(([key, value]) => {
        if (!keys.includes(key))
          throw new ValueError(`the key "${key}" is not one of ${keys.join(", ")}.${suggest(key, keys)}`);
        try {
          return [key, kinds[key as keyof Values].parse(value, base)];
        } catch (error) {
          throw error instanceof ValueError ? new ValueError(`for "${key}", ${error.message}`) : error;
        }
      });
      return Object.fromEntries(entries);
    },
  };
}

/** `NAME=VALUE` items, or a table in a config file. The keys are nouns. */
export function mounts<Value>(kind: Kind<Value>): Kind<Map<string, Value>> {
  const what = `NAME=${kind.hint}, where NAME is letters, digits, "_", "-" or "."`;
  return {
    hint: `NAME=${kind.hint}`,
    repeats: true,
    parse(raw, base): Map<string, Value> {
      const isTable = typeof raw === "object" && raw !== null && !Array.isArray(raw);
      const pairs = isTable
        ? Object.entries(raw)
        : list(text("", undefined, what), /,(?=\s*[\w.-]+=)/)
            .parse(raw, base)
            .map((item) => item.split(/=(.*)/s));
      const mounted = new Map<string, Value>();
      for (const [name = "", value] of pairs) {
        if (!/^[a-z\d][\w.-]*$/i.test(name) || value === undefined) throw expected(what);
        if (mounted.has(toNoun(name))) throw new ValueError(`the name ${name} is given twice`);
        try {
          mounted.set(toNoun(name), kind.parse(value, base));
        } catch (error) {
          throw isTable && error instanceof ValueError ? new ValueError(`in ${name}, ${error.message}`) : error;
        }
      }
      return mounted;
    },
  };
}

export const proxyUrl: Kind<URL> = {
  hint: "URL",
  parse(raw): URL {
    const what =
      "http://[USER:PASSWORD@]HOST:PORT, https://…, socks5://… or socks5h://…, with special characters percent-encoded";
    const given = textOf(raw, what);
    const url = URL.parse(given.includes("://") ? given : `http://${given}`);
    if (
      !url?.hostname ||
      url.hash ||
      url.search ||
      url.pathname.includes("@") ||
      !/^(https?|socks(5h?)?):$/.test(url.protocol) ||
      /%(?![\da-f]{2})/i.test(url.username + url.password)
    )
      throw expected(what);
    return url;
  },
};

export const natsUrl: Kind<URL> = {
  hint: "URL",
  parse(raw): URL {
    const url = URL.parse(textOf(raw, "a URL"));
    if (!url?.hostname || !/^(nats|tls):$/.test(url.protocol))
      throw expected("nats://[USER:PASSWORD@]HOST:PORT or tls://HOST:PORT");
    return url;
  },
};

export interface CodeReference {
  readonly file: string;
  readonly exportName: string | undefined;
}

/** `FILE[#Export]`, or 0.2's `package.module.Class`, which is found as `package/module.ts`. */
export const codeReference: Kind<CodeReference> = {
  hint: "FILE[#Export]",
  parse(raw, base): CodeReference {
    const given = text("", undefined, "FILE or FILE#Export").parse(raw, base);
    const dotted = /^((?:\w+\.)*\w+)\.([A-Za-z_]\w*)$/.exec(given);
    if (dotted?.[1] && !/\.([cm]?[jt]sx?|py)$/.test(given)) {
      // 0.2 looks for the module where it found the config module, which may itself be inside the package.
      const files = [base, process.cwd()].map((root) => resolve(root, `${dotted[1]?.replaceAll(".", "/")}.ts`));
      return { file: files.find(existsSync) ?? (files[0] as string), exportName: dotted[2] };
    }
    const [, file = given, exportName] = /^(.+)#([\w$]+)$/.exec(given) ?? [];
    return { file: fullPath(base, file), exportName };
  },
};

export const fileMode: Kind<number> = {
  hint: "MODE",
  parse(raw): number {
    // In a config file a bare 660 and 0o660 would be different numbers that look the same.
    if (typeof raw !== "string" || !/^0?[0-7]{3}$/.test(raw.trim()))
      throw expected('an octal mode, quoted in a config file: "660"');
    return Number.parseInt(raw, 8);
  },
};
