import { UsageError } from "../base/errors.ts";
import { proxyUrl, ValueError } from "./kinds.ts";
import type { Environment } from "./load.ts";
import type { Settings } from "./table.ts";

export interface ProxySettings {
  readonly url: URL;
  /** The entries of `NO_PROXY`. A proxy named with `--proxy` takes everything. */
  readonly except: readonly string[];
}

export function proxyOf({ proxy }: Pick<Settings, "proxy">, env: Environment = process.env): ProxySettings | undefined {
  if (proxy) return proxy === "off" ? undefined : { url: proxy, except: [] };
  const variable = ["https_proxy", "HTTPS_PROXY"].find((name) => env[name]);
  if (!variable) return undefined;
  try {
    const except = (env.no_proxy || env.NO_PROXY || "")
      .toLowerCase()
      .split(/[\s,]+/)
      .filter(Boolean);
    return { url: proxyUrl.parse(env[variable], ""), except };
  } catch (error) {
    if (!(error instanceof ValueError)) throw error;
    throw new UsageError(`Bad value for ${variable}: ${error.message}.\nTo dial directly, pass --proxy off.`);
  }
}
