import { canonicalIp, formatHostPort, type HostPort, parseHostPort } from "../base/address.ts";
import { toNoun } from "../base/names.ts";
import { ANY_OF, looksLikeSelector, parseSelector } from "../base/selector.ts";
import { expected, type Kind, list, path, tableOf, text, textOf, ValueError } from "./kinds.ts";

/** One `--expose`: a site, or with `tcp` a port. */
export interface Exposure {
  readonly tcp: boolean;
  readonly listen: HostPort;
  /** As it was given. */
  readonly to: string;
  /** The CLIENT of that path, which may hold `{name}`. Empty for the server. */
  readonly target: string;
  readonly noun: string;
  /** The `Host` of a site, which may hold `{name}`. */
  readonly host?: string;
  readonly crt?: string;
  readonly key?: string;
  readonly password?: string;
}

export const NAME_MARK = "{name}";
const FORM = "[tcp://][HOST:]PORT=PATH, such as 3000=/client/web1/grafana";

const table = tableOf({
  listen: text("ADDRESS"),
  to: text("PATH"),
  host: text("HOST", /^[\w.-]*(\{name\})?[\w.-]*$/, "a hostname with no port, which may hold {name}"),
  crt: path("FILE"),
  key: path("FILE"),
  password: text("TEXT"),
});

/** Reads `/server/NOUN` or `/client/CLIENT/NOUN`. */
export function parseNounPath(given: string): { target: string; noun: string } | undefined {
  const [, client, noun] = /^\/(?:server|client\/([^/\s?#%]+))\/(\w[\w.-]*(?:\/[\w.-]+)*)\/?$/.exec(given) ?? [];
  const target = client?.toLowerCase() ?? "";
  return noun ? { target: canonicalIp(target) ?? target, noun: toNoun(noun) } : undefined;
}

function parseExposure(raw: unknown, base: string): Exposure {
  const [left, right] = typeof raw === "object" ? [] : textOf(raw, FORM).split(/=(.*)/s);
  if (typeof raw !== "object" && !right) throw expected(FORM);
  const { listen: address, to, host: typed, ...more } = table.parse(right ? { listen: left, to: right } : raw, base);
  if (!address || !to) throw new ValueError(`"${address ? "to" : "listen"}" is missing`);
  const tcp = /^tcp:\/\//i.test(address);
  const listen = parseHostPort(address.replace(/^(tcp|http):\/\/|\/$/gi, ""), { host: "127.0.0.1", port: 0 });
  if (!listen?.port) throw new ValueError(`${address} is not [tcp://][HOST:]PORT`);
  const place = parseNounPath(to);
  if (!place) throw new ValueError(`${to} is not /server/NOUN or /client/CLIENT/NOUN`);
  const named = place.target.includes(NAME_MARK);
  const host = typed?.toLowerCase().replace(/\.$/, "") ?? (named ? `${NAME_MARK}.localhost` : undefined);
  const fault = faultOf({ tcp, listen, to, ...place, host, ...more }, named);
  if (fault) throw new ValueError(fault);
  return { tcp, listen, to, ...place, host, ...more };
}

function faultOf({ tcp, to, target, host, crt, key, password }: Exposure, named: boolean): string | undefined {
  const selector = target.startsWith(ANY_OF) ? parseSelector(target.slice(ANY_OF.length)) : undefined;
  if (typeof selector === "string") return selector;
  if (!selector && looksLikeSelector(target))
    return `${to} is many clients, and a site or a port leads to one. For whichever is least busy, write ${ANY_OF}${target}`;
  if (named && selector) return `in ${to}, {name} names one client, so it cannot go with ${ANY_OF}`;
  if (named ? !/^[\w.-]*\{name\}[\w.-]*$/.test(target) : /[{}]/.test(target))
    return `in ${to}, the client may hold {name} once, beside letters and digits`;
  if (tcp && named) return "a TCP connection has no Host to take {name} from. Use `restpipe connect`";
  if (tcp && (host || crt || key || password)) return '"host", "crt", "key" and "password" are only for a site';
  if (!named && host?.includes(NAME_MARK)) return '"host" has {name}, and "to" does not';
  if (named && !host?.includes(NAME_MARK)) return '"to" has {name}, and "host" does not';
  return !crt === !key ? undefined : '"crt" and "key" go together';
}

/** A selector has commas too, so only one that a new `PORT=/` follows parts two items. */
const items = list({ parse: parseExposure }, /,(?=\s*[\w.:[\]/-]*\d\/?\s*=\s*\/)/);

export const exposures: Kind<Exposure[]> = {
  hint: "[tcp://][HOST:]PORT=PATH",
  repeats: true,
  parse(raw, base): Exposure[] {
    const all = items.parse(raw, base);
    for (const [address, sharing] of Map.groupBy(all, ({ listen }) => formatHostPort(listen))) {
      if (
        new Set(sharing.map(({ host }) => host)).size < sharing.length ||
        (sharing.length > 1 && sharing.some(({ tcp }) => tcp))
      )
        throw new ValueError(`${address} is given twice. Only sites that differ in "host" can share an address`);
      if (new Set(sharing.map(({ crt }) => !crt)).size > 1)
        throw new ValueError(`the sites on ${address} must all have "crt" and "key", or none`);
    }
    return all;
  },
};
