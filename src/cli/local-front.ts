import { TOKEN_PREFIX } from "../access/scoped-tokens.ts";
import { formatHostPort } from "../base/address.ts";
import { ignore, messageOf, UsageError, UserError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { givenOutsideFile, SYSTEM_DIR } from "../config/load.ts";
import type { SettingReport } from "../config/report.ts";
import type { Launch, SettingName } from "../config/table.ts";
import { PipeFailError, raiseForException } from "../handlers/api.ts";
import { type Fetch, fetcher, probe, type RunningNode, runningNode, stuckError } from "../host/running-node.ts";
import { type Input, type Option, settingOptions } from "./command.ts";

export const FRONT_OPTIONS: Record<string, Option> = settingOptions("server", [
  "dir",
  "http",
  "httpToken",
  "httpCrt",
  "config",
]);
FRONT_OPTIONS.httpCrt = {
  ...(FRONT_OPTIONS.httpCrt as Option),
  help: "The certificate of an HTTPS front, or its CA's",
  defaultText: "the system's CAs",
};
FRONT_OPTIONS.http = {
  ...(FRONT_OPTIONS.http as Option),
  help: "The front to use; also https://HOST:PORT",
  defaultText: "that of the node that runs from --dir, else port 8234 or 8235",
};

/** The node that runs from --dir, or with none given, from this user's directory or else the system's. */
export async function nodeOf(input: Input, role: Role, token?: string): Promise<RunningNode | undefined> {
  const { dir } = await input.settings(role);
  const named = givenOutsideFile(role, input.flags);
  return (
    (await runningNode(dir, role, token)) ??
    (named.has("dir") || named.has("config") ? undefined : runningNode(SYSTEM_DIR, role, token))
  );
}

/** How a running node was started, and what is in force there. */
export async function settingsInForce(
  input: Input,
  role: Role,
): Promise<{ pid: number; launch: Launch; report: SettingReport[] } | undefined> {
  const node = await nodeOf(input, role).catch(ignore);
  const response = node?.stuck ? undefined : await node?.front("/_/settings").catch(ignore);
  return node && response?.ok
    ? { pid: node.pid, ...((await response.json()) as { launch: Launch; report: SettingReport[] }) }
    : undefined;
}

/** The settings that this command's own flags give, but for the directory. */
export function flaggedSettings(input: Input, role: Role): SettingName[] {
  return [...givenOutsideFile(role, input.flags, {}).keys()].filter((name) => name !== "dir");
}

export function notRunning(roles: readonly Role[], dir: string, more = ""): UserError {
  return new UserError(
    `No ${roles.join(" or ")} is running from ${dir}.\nStart it, or pass the --dir that it runs with. Finding it takes the right to read that, so try sudo.${more}`,
  );
}

/** The front of the first of these roles that is running on this host. */
export async function localFront(input: Input, roles: readonly Role[]): Promise<Fetch> {
  return (await findFront(input, roles)).front;
}

/** Finds a front as `localFront` does, and also gives its node's directory, or else its address. */
export async function findFront(input: Input, roles: readonly Role[]): Promise<{ front: Fetch; address: string }> {
  const tried = new Set<string>();
  for (const role of roles) {
    // A front that the user has named is the one that is meant. So is a scoped token.
    const named = givenOutsideFile(role, input.flags);
    const token = String(named.get("httpToken")?.raw);
    const node = named.has("http")
      ? undefined
      : await nodeOf(input, role, token.startsWith(TOKEN_PREFIX) ? token : undefined);
    if (node?.stuck) throw stuckError(role, node.pid);
    if (node) return { front: node.front, address: node.dir };
  }
  const [only] =
    roles.length === 1 && !givenOutsideFile("server", input.flags).has("http") && input.flags.dir ? roles : [];
  const other = only && (await nodeOf(input, only === "server" ? "client" : "server"));
  if (other) throw new UserError(`A ${other.role} runs from ${input.flags.dir}, and this takes a ${only}.`);
  for (const role of roles) {
    const settings = await input.settings(role);
    // Another node may answer on the default port.
    if (settings.sources.dir && !settings.sources.http) continue;
    if (settings.http === "off")
      throw new UsageError("The front is off (--http off), so there is nothing to call through.");
    const front = fetcher(settings.http, settings.httpToken, settings.httpCrt);
    const address = "unix" in settings.http ? `unix:${settings.http.unix}` : formatHostPort(settings.http);
    tried.add(address);
    const state = await probe(front);
    if (state === "stuck") throw stuckError(role);
    if (state === "up") return { front, address };
  }
  const elsewhere = "\nFor one on another machine, give --http, and neither --dir nor RP_DIR.";
  if (!tried.size) throw notRunning(roles, (await input.settings("server")).dir, elsewhere);
  if (process.env.RP_HTTP && !input.flags.http)
    throw new UserError(
      `No front answers on ${[...tried].join(" or ")}, which RP_HTTP names.\nCheck that the node runs there, and that this machine can reach it. For a front with HTTPS, write https://HOST:PORT.`,
    );
  throw new UserError(
    `No front answers on ${[...tried].join(" or ")}.\nStart \`restpipe ${roles[0]}\`, or pass the --dir that it runs with. Finding it by its directory takes the right to read that, so try sudo.${input.flags.http ? " For a front with HTTPS, write --http https://HOST:PORT." : ""}`,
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

export async function readFront<Answer>(input: Input, roles: readonly Role[], path: string): Promise<Answer> {
  const front = await localFront(input, roles);
  return (await (await expectSuccess(await front(path))).json()) as Answer;
}
