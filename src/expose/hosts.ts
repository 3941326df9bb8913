import { canonicalIp, isLocalName, isLoopback } from "../base/address.ts";
import { type Exposure, NAME_MARK } from "../config/exposure.ts";

/** What `{name}` can stand for: never a glob, a selector or an address. */
const CLIENT_NAME = /^[a-z\d][\w.-]{0,254}$/;

/** Sorts exposures so that those which take fewer host names come first, and so are asked first. */
export function narrowestFirst(exposures: readonly Exposure[]): Exposure[] {
  const breadth = ({ host }: Exposure): number =>
    host === undefined ? 1000 : host.includes(NAME_MARK) ? 999 - host.length : 0;
  return exposures.toSorted((a, b) => breadth(a) - breadth(b));
}

/**
 * Returns the CLIENT that a visitor of this host name reaches, or `undefined` if the exposure does not take the name.
 */
export function targetAt(
  { host, target, listen, port }: Exposure,
  name: string,
  localHosts: readonly string[],
): string | undefined {
  if (host === undefined)
    return port || !name || !isLoopback(listen.host) || isLocalName(name, localHosts) ? target : undefined;
  const [before = "", after] = host.split(NAME_MARK);
  if (after === undefined) return name === host ? target : undefined;
  const part =
    name.startsWith(before) && name.endsWith(after) ? name.slice(before.length, name.length - after.length) : "";
  const client = target.replace(NAME_MARK, () => part);
  return CLIENT_NAME.test(part) && !canonicalIp(client) ? client : undefined;
}

/** Browsers keep cookies by host name, and not by port. Returns pairs of sites that lead to different places under one name. */
export function sharingCookies(exposures: readonly Exposure[]): [Exposure, Exposure][] {
  const sites = exposures.filter(({ port }) => !port);
  return sites.flatMap((site, at) => {
    const twin = sites.slice(0, at).find(({ host, target }) => host === site.host && target !== site.target);
    return twin ? [[twin, site] satisfies [Exposure, Exposure]] : [];
  });
}

export function cookieWarning([a, b]: readonly [Exposure, Exposure]): string {
  return `The sites for ${a.to} and ${b.to} differ only in port, so a browser sends each the other's cookies. Give each a "host" of its own.`;
}
