import { formatHostPort } from "../base/address.ts";
import { messageOf, UsageError, UserError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import type { FrontAddress } from "../config/kinds.ts";
import type { Settings } from "../config/table.ts";
import { PipeFailError, raiseForException } from "../handlers/api.ts";
import { type Input, type Option, settingOptions } from "./command.ts";

export const FRONT_OPTIONS: Record<string, Option> = settingOptions("server", ["http", "httpToken", "config"]);
FRONT_OPTIONS.http = {
  ...(FRONT_OPTIONS.http as Option),
  help: "The front to use",
  defaultText: "this host's, on port 8234 or 8235",
};

export type Fetch = (path: string, init?: RequestInit) => Promise<Response>;

function fetcher(address: FrontAddress, { httpToken }: Settings): Fetch {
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
    if (httpToken) headers.set("x-restpipe-token", httpToken);
    return fetch(`http://${base}${path}`, { ...init, ...options, headers } as RequestInit);
  };
}

/** The front of the first of these roles that is running on this host. */
export async function localFront(input: Input, roles: readonly Role[]): Promise<Fetch> {
  const tried = new Set<string>();
  for (const role of roles) {
    const settings = await input.settings(role);
    if (settings.http === "off")
      throw new UsageError("The front is off (--http off), so there is nothing to call through.");
    const front = fetcher(settings.http, settings);
    tried.add("unix" in settings.http ? `unix:${settings.http.unix}` : formatHostPort(settings.http));
    if (await front("/_/health", { signal: AbortSignal.timeout(5000) }).catch(() => undefined)) return front;
  }
  throw new UserError(
    `No front answers on ${[...tried].join(" or ")}.\nStart \`restpipe ${roles[0]}\`, or pass the --http or --config that it runs with.`,
  );
}

/** Turns a failed call into an error for the terminal. */
export async function expectSuccess(response: Response): Promise<Response> {
  try {
    return await raiseForException(response);
  } catch (error) {
    if (!(error instanceof PipeFailError)) throw error;
    const facts = [
      `status ${error.status}`,
      `code ${error.code}`,
      error.delivery && `delivery ${error.delivery}`,
      `event ${error.eventId}`,
    ];
    const frames = error.traceback.split("\n").filter((line) => /^\s/.test(line));
    const hint = error.status === 401 ? ["Pass it with --http-token or RP_HTTP_TOKEN."] : [];
    throw new UserError(
      [
        `${error.class || "Error"}: ${messageOf(error)}`,
        ...frames,
        ...hint,
        `(${facts.filter(Boolean).join(", ")})`,
      ].join("\n"),
    );
  }
}
