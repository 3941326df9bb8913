import { existsSync } from "node:fs";
import { join } from "node:path";
import { TOKEN_PREFIX } from "../../access/scoped-tokens.ts";
import type { Confirmation } from "../../admin/fleet/fleet-route.ts";
import { causeOf, ignore, UsageError, UserError } from "../../base/errors.ts";
import { givenOutsideFile } from "../../config/load.ts";
import type { Settings } from "../../config/table.ts";
import type { Exception } from "../../event/failure.ts";
import { inProcessFront, NO_SERVER_TO_ASK } from "../../host/in-process-admin.ts";
import { type Fetch, runningNode } from "../../host/running-node.ts";
import { hasAuthority, readIssuer } from "../../identity/ca/files.ts";
import { pathsOf } from "../../identity/identity.ts";
import { LEDGER_FILE } from "../../storage/ledger-format.ts";
import type { Input, Option } from "../command.ts";
import { FRONT_OPTIONS, findFront } from "../local-front.ts";
import { out } from "../output.ts";

// Every command that reads or changes the fleet is a client of the server's routes, wherever those are.

/** A revocation must not wait long for a server that is stuck. */
const STUCK_MS = 1500;
/** A change of labels for a large cluster takes minutes. */
const ANSWER_SECONDS = 3600;

export const ADMIN_OPTIONS: Record<string, Option> = {
  ...FRONT_OPTIONS,
  http: {
    ...(FRONT_OPTIONS.http as Option),
    help: "The front of a server elsewhere; also https://HOST:PORT",
    defaultText: "the server in --dir, running or not",
  },
  httpToken: { ...(FRONT_OPTIONS.httpToken as Option), help: "A token from `token create NAME --can admin`" },
};

function hasState(dir: string): boolean {
  return existsSync(join(dir, LEDGER_FILE)) || hasAuthority(dir);
}

/**
 * Whether the command is meant for the front in `--http` or `RP_HTTP`. On a node's own host, that variable says where the
 * node listens. So it counts only with a scoped token, or where `dir` holds no node.
 */
export async function isRemote(input: Input, holdsNode: (dir: string) => boolean): Promise<boolean> {
  const { flags } = input;
  const given = givenOutsideFile("server", flags);
  const hasScopedToken = String(given.get("httpToken")?.raw).trim().startsWith(TOKEN_PREFIX);
  if (flags.http !== undefined) return true;
  if (flags.dir !== undefined || !given.has("http")) return false;
  const { dir, sources } = await input.settings("server");
  if (hasScopedToken || !holdsNode(dir)) return true;
  if (!sources.dir) out.info(`This goes to ${dir}, and not to RP_HTTP, since RP_HTTP_TOKEN has no scoped token.`);
  return false;
}

/** Throws `UserError`. `needsCa` chooses the advice. */
function checkState(settings: Settings, needsCa: boolean): void {
  if (hasState(settings.dir)) return;
  if (needsCa) readIssuer(pathsOf(settings));
  throw new UserError(
    `There is no server's ledger in ${settings.dir}.\nRun this on the server, as a user who may read its directory, or name that with --dir. From another machine, give --http and --http-token.`,
  );
}

/** Throws `UsageError` for what a URL would not carry as one step of its path. */
export function pathOfName(name: string): string {
  if (/^\.{0,2}$/.test(name)) throw new UsageError(`"${name}" is not a client's name.`);
  return `names/${encodeURIComponent(name.toWellFormed())}`;
}

/** Turns a route's refusal into the error of a command. */
export async function errorOf(response: Response): Promise<UserError> {
  const { exception } = Object(await response.json().catch(ignore)) as { exception?: Exception };
  if (!exception)
    return new UserError(`The front answered ${response.status}. Is --http the front of a restpipe server?`);
  if (exception.class === "NotFound" || exception.class === "MethodNotAllowed")
    return new UserError(
      "That front does not have this route. It takes a server with restpipe 1.2.0 or later.\nUpgrade the server, or run this command on it, with no --http.",
    );
  if (response.status === 401)
    return new UserError(`${exception.message}\nPass it with --http-token or RP_HTTP_TOKEN.`);
  return response.status === 400 ? new UsageError(exception.message) : new UserError(exception.message);
}

export class AdminClient {
  /** `fallback` is for a server on this host that cannot write to its disk, where this command's user may be able to. */
  private constructor(
    private readonly front: Fetch,
    private readonly dir?: string,
    private readonly fallback?: Fetch,
  ) {}

  /** `needsCa` is for the `ca` commands. Throws `UserError`. */
  static async open(input: Input, needsCa = false): Promise<AdminClient> {
    const hasTokenFlag = String(input.flags.httpToken).startsWith(TOKEN_PREFIX);
    if (hasTokenFlag || (await isRemote(input, hasState)))
      return new AdminClient((await findFront(input, ["server"])).front);
    const settings = await input.settings("server");
    checkState(settings, needsCa);
    const node = await runningNode(settings.dir, "server", undefined, STUCK_MS);
    const inProcess = inProcessFront(settings, node);
    const answers = node?.administers && !node.stuck;
    return answers ? new AdminClient(node.front, settings.dir, inProcess) : new AdminClient(inProcess, settings.dir);
  }

  get<Answer>(path: string): Promise<Answer> {
    return this.ask(path, { method: "GET" });
  }

  post<Answer>(path: string, body: object = {}): Promise<Answer> {
    return this.ask(path, { method: "POST", body: JSON.stringify(body) });
  }

  /** Says so if a server of the cluster has not confirmed a change. Returns the exit code of a revocation. */
  reportConfirmation({ unconfirmed }: Confirmation): number {
    if (unconfirmed.includes(NO_SERVER_TO_ASK))
      out.info(
        `Could not confirm it with any other server, because none answers from ${this.dir}.\nThey hear of it when this one runs. To be sure, run this command on each.`,
      );
    else if (unconfirmed.length)
      out.info(
        `Could not confirm it with these servers: ${unconfirmed.join(", ")}.\nThey take it up when they can read it from NATS. To be sure, run this command on each.`,
      );
    return unconfirmed.length ? 1 : 0;
  }

  /** Throws `UserError`. */
  private async ask<Answer>(path: string, init: RequestInit): Promise<Answer> {
    const request = {
      ...init,
      headers: { "content-type": "application/json", "x-event-timeout": String(ANSWER_SECONDS) },
    };
    try {
      const first = await this.front(`/_/${path}`, request);
      const response = first.status === 507 && this.fallback ? await this.fallback(`/_/${path}`, request) : first;
      if (!response.ok) throw await errorOf(response);
      return (await response.json()) as Answer;
    } catch (error) {
      if (error instanceof UserError) throw error;
      const doubt = init.method === "GET" ? "" : "\nThe change may have been made. Look, or run the command again.";
      throw new UserError(`The server stopped answering: ${causeOf(error)}${doubt}`);
    }
  }
}
