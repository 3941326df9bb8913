import { canonicalIp, type Endpoint, formatHostPort, type HostPort } from "../base/address.ts";
import { UsageError } from "../base/errors.ts";
import { parseNetwork } from "../base/networks.ts";
import { proxyUrl, ValueError } from "./kinds.ts";
import type { Environment, Settings } from "./table.ts";

/** The proxy for a server, if it has one. Throws `UsageError` if the variable that applies to it cannot be used. */
export type ProxyChoice = (server: Endpoint) => URL | undefined;

/**
 * The variables that name a proxy for each scheme, as curl reads them. Like curl, this ignores `HTTP_PROXY`, which a
 * web server may have set from a request.
 */
const VARIABLES = {
  tls: ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"],
  wss: ["wss_proxy", "WSS_PROXY", "https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"],
  ws: ["ws_proxy", "WS_PROXY", "http_proxy", "all_proxy", "ALL_PROXY"],
};

export const PROXY_VARIABLES = [...new Set(Object.values(VARIABLES).flat()), "no_proxy", "NO_PROXY"];

/**
 * Says whether `NO_PROXY` exempts a server. The list may hold `*`, names (which cover their subdomains), addresses and
 * networks.
 */
function isExcepted(list: string, server: HostPort): boolean {
  const host = server.host.toLowerCase().replace(/\.$/, "");
  const address = canonicalIp(host);
  return (list.toLowerCase().match(/[^\s,]+/g) ?? []).some((entry) => {
    if (entry === "*" || entry === formatHostPort(server).toLowerCase()) return true;
    if (address) return parseNetwork(entry)?.(address);
    const domain = entry.replace(/^\*?\.|\.$/g, "");
    return host === domain || host.endsWith(`.${domain}`);
  });
}

/** Chooses each server's proxy. One named with `--proxy` is used for every server, whatever the environment says. */
export function proxyOf({ proxy }: Pick<Settings, "proxy">, env: Environment): ProxyChoice {
  return (server) => {
    if (proxy) return proxy === "off" ? undefined : proxy;
    const variable = VARIABLES[server.scheme ?? "tls"].find((name) => env[name]);
    if (!variable || isExcepted(env.no_proxy || env.NO_PROXY || "", server)) return undefined;
    try {
      return proxyUrl.parse(env[variable], "");
    } catch (error) {
      if (!(error instanceof ValueError)) throw error;
      throw new UsageError(`Bad value for ${variable}: ${error.message}.\nTo dial directly, pass --proxy off.`);
    }
  };
}
