import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { PROXY_VARIABLES } from "../config/proxy.ts";
import type { Environment, Settings } from "../config/table.ts";

// The variables by which a client finds its way to the server. A service starts with none.

export const EXTRA_CAS = "NODE_EXTRA_CA_CERTS";

export function dialVariables({ role, proxy }: Settings, env: Environment): Map<string, string> {
  const names = role === "client" ? [...(proxy ? [] : PROXY_VARIABLES), EXTRA_CAS] : [];
  return new Map(
    names.flatMap((name) => {
      const value = env[name];
      return value ? [[name, name === EXTRA_CAS ? resolve(value) : value]] : [];
    }),
  );
}

/**
 * The variables that the user's shell has, and that sudo did not pass on. On Linux, root can read them from sudo
 * itself.
 */
export function keptBackBySudo(settings: Settings): string[] {
  if (!process.env.SUDO_USER) return [];
  try {
    const pairs = readFileSync(`/proc/${process.ppid}/environ`, "utf8").split("\0");
    const theirs = Object.fromEntries(pairs.map((pair) => pair.split(/=(.*)/s)));
    return [...dialVariables(settings, theirs).keys()].filter((name) => !process.env[name]);
  } catch {
    return [];
  }
}
