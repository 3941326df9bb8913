import { formatHostPort } from "../base/address.ts";
import { messageOf, UsageError, UserError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { givenOutsideFile, SYSTEM_DIR } from "../config/load.ts";
import { PipeFailError, raiseForException } from "../handlers/api.ts";
import type { Fetch } from "../host/running-node.ts";
import { fetcher, probe, runningNode, stuckError } from "../host/running-node.ts";
import { TOKEN_PREFIX } from "../identity/scoped-tokens.ts";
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
  help: "The front to use",
  defaultText: "that of the node that runs from --dir, else port 8234 or 8235",
};

/** The front of the first of these roles that is running on this host. */
export async function localFront(input: Input, roles: readonly Role[]): Promise<Fetch> {
  const tried = new Set<string>();
  // A front that the user has named is the one that is meant.
  for (const role of roles) {
    const { dir } = await input.settings(role);
    const named = givenOutsideFile(role, input.flags);
    // So is a scoped token, which the node's record would put aside.
    const scoped = String(named.get("httpToken")?.raw).startsWith(TOKEN_PREFIX)
      ? String(named.get("httpToken")?.raw)
      : undefined;
    const dirs = named.has("http") ? [] : named.has("dir") || named.has("config") ? [dir] : [dir, SYSTEM_DIR];
    for (const each of dirs) {
      const node = await runningNode(each, role, scoped);
      if (node?.stuck) throw stuckError(role, node.pid);
      if (node) return node.front;
    }
  }
  for (const role of roles) {
    const settings = await input.settings(role);
    if (settings.http === "off")
      throw new UsageError("The front is off (--http off), so there is nothing to call through.");
    const front = fetcher(settings.http, settings.httpToken, settings.httpCrt);
    tried.add("unix" in settings.http ? `unix:${settings.http.unix}` : formatHostPort(settings.http));
    const state = await probe(front);
    if (state === "stuck") throw stuckError(role);
    if (state === "up") return front;
  }
  throw new UserError(
    `No front answers on ${[...tried].join(" or ")}.\nStart \`restpipe ${roles[0]}\`, or pass the --dir that it runs with. Finding it by its directory takes the right to read that, so try sudo.`,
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
