import { formatHostPort } from "../base/address.ts";
import { UserError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import type { FrontAddress } from "../config/kinds.ts";
import { readNodeRecord } from "../storage/node-record.ts";

export type Fetch = (path: string, init?: RequestInit) => Promise<Response>;

export function fetcher(address: FrontAddress, httpToken: string | undefined): Fetch {
  const base =
    "unix" in address
      ? "localhost"
      : formatHostPort({ ...address, host: { "0.0.0.0": "127.0.0.1", "::": "::1" }[address.host] ?? address.host });
  // With no kept connection, Bun never repeats a request.
  const options = {
    ...("unix" in address && address),
    redirect: "manual",
    decompress: false,
    keepalive: false,
    timeout: false,
    proxy: false,
  };
  return (path, init = {}) => {
    const headers = new Headers(init.headers);
    // A front leaves a cut body hanging for a caller that says it will close, since that may be speaking HTTP/1.0.
    headers.set("connection", "keep-alive");
    if (httpToken) headers.set("x-restpipe-token", httpToken);
    return fetch(`http://${base}${path}`, { ...init, ...options, headers } as RequestInit);
  };
}

const ANSWER_MS = 5000;

/** Asks with a deadline. `stuck` is a node that takes the connection and does not answer. */
export async function probe(front: Fetch): Promise<"up" | "stuck" | "absent"> {
  const signal = AbortSignal.timeout(ANSWER_MS);
  return front("/_/health", { signal }).then(
    () => "up",
    () => (signal.aborted ? "stuck" : "absent"),
  );
}

/** The node that runs from this directory, by its own record. */
export async function runningNode(
  dir: string,
  role: Role,
): Promise<{ front: Fetch; pid: number; stuck: boolean } | undefined> {
  const record = readNodeRecord(dir, role);
  if (!record) return undefined;
  const front = fetcher({ unix: record.socket }, record.token);
  const state = await probe(front);
  return state === "absent" ? undefined : { front, pid: record.pid, stuck: state === "stuck" };
}

export function stuckError(role: Role, pid?: number): UserError {
  return new UserError(
    `The ${role}${pid ? ` (process ${pid})` : ""} is running, and has not answered for ${ANSWER_MS / 1000} s. A handler may be holding its thread.\nRestart it. Under its unit, the watchdog does so within two minutes.`,
  );
}
