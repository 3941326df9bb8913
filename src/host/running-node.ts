import { formatHostPort } from "../base/address.ts";
import { codeOf, messageOf, UserError } from "../base/errors.ts";
import { localUser } from "../base/local-user.ts";
import type { Role } from "../base/names.ts";
import type { FrontAddress } from "../config/kinds.ts";
import { readNodeRecord } from "../storage/node-record.ts";
import { hostNamesOf, nameOf } from "../transport/tls/certificate.ts";
import { chainPem, readCertificates } from "../transport/tls/pem.ts";

export type Fetch = (path: string, init?: RequestInit) => Promise<Response>;

/** With the front's own certificate at hand, that is what is trusted, by whichever name the front is reached. */
function trustIn(crt: string | undefined): object {
  if (!crt) return { rejectUnauthorized: true };
  const chain = readCertificates(crt, "the front's certificate");
  const name =
    chain[0].ca && !hostNamesOf(chain[0]).length ? undefined : (hostNamesOf(chain[0])[0] ?? nameOf(chain[0]));
  return {
    rejectUnauthorized: true,
    ca: chainPem(chain),
    allowPartialTrustChain: true,
    serverName: name?.replace("*", "any"),
  };
}

/** Throws `UserError`. */
export function fetcher(address: FrontAddress, httpToken: string | undefined, httpCrt?: string): Fetch {
  const secure = "host" in address && (address.secure || httpCrt !== undefined);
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
    ...(secure && { tls: trustIn(httpCrt) }),
  };
  return (path, init = {}) => {
    const headers = new Headers(init.headers);
    // A front leaves a cut body hanging for a caller that says it will close, since that may be speaking HTTP/1.0.
    headers.set("connection", "keep-alive");
    if ("unix" in address) headers.set("x-restpipe-user", localUser());
    if (httpToken) headers.set("x-restpipe-token", httpToken);
    return fetch(`${secure ? "https" : "http"}://${base}${path}`, { ...init, ...options, headers } as RequestInit);
  };
}

const ANSWER_MS = 5000;

/** Asks with a deadline. `stuck` is a node that takes the connection and does not answer. */
export async function probe(front: Fetch, patienceMs = ANSWER_MS): Promise<"up" | "stuck" | "absent"> {
  const signal = AbortSignal.timeout(patienceMs);
  return front("/_/health", { signal }).then(
    () => "up",
    (error) => {
      if (/CERT|SIGNATURE|TLS|SSL/.test(codeOf(error)))
        throw new UserError(
          `The front's certificate is not trusted: ${messageOf(error)}.\nGive it, or its CA's, with --http-crt.`,
        );
      return signal.aborted ? "stuck" : "absent";
    },
  );
}

export interface RunningNode {
  readonly role: Role;
  readonly dir: string;
  readonly front: Fetch;
  readonly pid: number;
  readonly stuck: boolean;
  /** It has the routes that change the fleet, which 1.1.0 lacks. */
  readonly administers: boolean;
}

/** The node that runs from this directory, by its own record. */
export async function runningNode(
  dir: string,
  role: Role,
  token?: string,
  patienceMs?: number,
): Promise<RunningNode | undefined> {
  const record = readNodeRecord(dir, role);
  if (!record) return undefined;
  const front = fetcher({ unix: record.socket }, token ?? record.token);
  const state = await probe(front, patienceMs);
  if (state === "absent") return undefined;
  return { role, dir, front, pid: record.pid, stuck: state === "stuck", administers: !!record.administers };
}

export function stuckError(role: Role, pid?: number): UserError {
  return new UserError(
    `The ${role}${pid ? ` (process ${pid})` : ""} is running, and has not answered for ${ANSWER_MS / 1000} s. A handler may be holding its thread.\nRestart it. Under its unit, the watchdog does so within two minutes.`,
  );
}
