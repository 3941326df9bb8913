import { isHeaderValue } from "../event/headers.ts";
import type { Reply } from "../event/types.ts";

const NOUN_PATH = /^\/(?:server|self|client\/[^/]+)\/[^/]+/;

/**
 * Confines a reply's cookies to its noun's path. All nouns share the front's origin, so a cookie that one sets would
 * otherwise be sent to the others.
 */
export function narrowCookies(
  reply: Reply,
  { pathname, fields }: { pathname: string; fields: Record<string, string> },
): Reply {
  if (!reply.headers.includes("set-cookie:")) return reply;
  // A proxy before the front knows better at which path the caller sees the noun, so its `X-Forwarded-Prefix` wins.
  const noun = NOUN_PATH.exec(pathname)?.[0];
  const given = fields["x-forwarded-prefix"] ?? noun ?? pathname;
  const base = (isHeaderValue(given) ? given : "").replace(/\/$/, "").replaceAll(";", "%3B");
  const narrow = (attribute: string): string => {
    const path = /^\s*path\s*=\s*(.*?)\s*$/i.exec(attribute)?.[1];
    return path === undefined || `${path}/`.startsWith(`${base}/`) ? attribute : ` Path=${base || "/"}`;
  };
  const headers = reply.headers.replace(/^set-cookie:.*$/gm, (line) => {
    const [pair, ...attributes] = line.split(";");
    const placed = attributes.some((each) => /^\s*path\s*=/i.test(each));
    // A cookie with no path gets the URL's directory, which for the noun's own URL would cover the whole client.
    return [pair, ...attributes.map(narrow), ...(placed || pathname !== noun ? [] : [` Path=${base}`])].join(";");
  });
  return { ...reply, headers };
}
