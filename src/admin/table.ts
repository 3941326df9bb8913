import { denialFor, deny } from "../access/denials.ts";
import { selectorOf } from "../access/selection.ts";
import type { Selector } from "../base/selector.ts";
import { count, type Kind, ValueError } from "../config/kinds.ts";
import { holdsStateDirectory, RESTPIPE } from "../event/callers.ts";
import { Refused, refuse } from "../event/failure.ts";
import { caught } from "../event/route-table.ts";
import type { Caller, PipeEvent, Reply, Route } from "../event/types.ts";

/** Says whether a scoped token may use a route. */
export type TokenCheck = (caller: Caller) => boolean;

/**
 * Who may use a route:
 * - `anyone` needs no token.
 * - `operator` is whoever may use the front, but no scoped token.
 * - `scoped` adds every scoped token, and the route must answer from that caller's view.
 * - A `TokenCheck` adds the scoped tokens that pass it.
 * - `privileged` takes those tokens and a command that holds the state directory, but not the front's own token. A token
 *   that fails the check is told to use `right`.
 */
type Who = "anyone" | "scoped" | "operator" | TokenCheck | { readonly privileged: TokenCheck; readonly right: string };

/** What the OpenAPI document says of a route. */
export interface RouteDescription {
  readonly id: string;
  readonly summary: string;
  /** What `:id` stands for. */
  readonly parameter?: string;
  /** JSON Schemas, by the body's field. */
  readonly body?: Readonly<Record<string, object>>;
  readonly required?: readonly string[];
  /** The type of an answer that is not JSON. */
  readonly gives?: string;
}

type QueryValues<Query> = { [Name in keyof Query]?: Query[Name] extends Kind<infer Value> ? Value : never };

/** One route under `/_/`. */
export interface AdminRoute {
  /** GET answers HEAD too. */
  readonly verb: "get" | "post" | "delete";
  /** `:id` stands for one segment, and `*` for all that follow. */
  readonly path: string;
  readonly who: Who;
  readonly description?: RouteDescription;
  readonly query: Readonly<Record<string, Kind<unknown>>>;
  run(event: PipeEvent, id: string, query: Record<string, unknown>): Reply | Promise<Reply>;
}

/** `run` gets what `:id` or `*` stood for, and the parameters that were given and are not empty. It may throw `Refused`. */
export function adminRoute<Query extends AdminRoute["query"]>(
  line: `${"GET" | "POST" | "DELETE"} ${string}`,
  who: Who,
  query: Query,
  run: (event: PipeEvent, id: string, query: QueryValues<Query>) => Reply | Promise<Reply>,
): AdminRoute {
  const [verb = "", path = ""] = line.split(" ");
  return { verb: verb.toLowerCase() as AdminRoute["verb"], path, who, query, run: run as AdminRoute["run"] };
}

export const TEXT: Kind<string> = { parse: String };
/** 0 is the same as none. */
export const LIMIT = count(0, Number.MAX_SAFE_INTEGER);
export const SELECTOR: Kind<Selector> = { parse: (raw) => selectorOf(String(raw)) };

function queryOf({ query }: AdminRoute, given: URLSearchParams): Record<string, unknown> {
  const values = Object.entries(query).map(([name, kind]) => {
    try {
      return [name, given.get(name) ? kind.parse(given.get(name), "") : undefined];
    } catch (error) {
      throw error instanceof ValueError ? new Refused("BadRequest", `Bad value for ${name}: ${error.message}.`) : error;
    }
  });
  return Object.fromEntries(values);
}

export function mayUse({ who }: AdminRoute, caller: Caller): boolean {
  if (typeof who === "object")
    // Another server of the cluster has already made this check for its own caller.
    return caller.token ? who.privileged(caller) : holdsStateDirectory(caller) || caller === RESTPIPE;
  if (!caller.token) return true;
  return typeof who === "function" ? who(caller) : who !== "operator";
}

function denialOf({ who }: AdminRoute, caller: Caller): string {
  if (typeof who !== "object") return denialFor(caller);
  const needed = `It takes a token from \`restpipe token create NAME --can ${who.right}\`, or a command on the server itself.`;
  return `${caller.token ? denialFor(caller) : "The front's own token does not allow that, and nor does a front that has none."} ${needed}`;
}

/** The table of a front's routes under `/_/`. It checks the path, the verb, the caller and the query, in that order. */
export class AdminTable {
  private readonly rows: (AdminRoute & { readonly pattern: RegExp })[];

  /** `denied` hears of each caller that is turned away. */
  constructor(
    readonly routes: readonly AdminRoute[],
    private readonly denied?: (event: PipeEvent) => void,
  ) {
    const sourceOf = (path: string): string => RegExp.escape(path).replace("\\x3aid", "([^/]+)").replace("\\*", "(.*)");
    this.rows = routes.map((route) => ({ ...route, pattern: new RegExp(`^${sourceOf(route.path)}/?$`) }));
  }

  with(more: readonly AdminRoute[]): AdminTable {
    return new AdminTable([...more, ...this.routes], this.denied);
  }

  isOpen(path: string): boolean {
    return this.rows.some(({ who, pattern }) => who === "anyone" && pattern.test(path));
  }

  readonly route: Route = caught(async (event) => {
    const here = this.rows.filter(({ pattern }) => pattern.test(event.path));
    if (!here.length) {
      const all = new Set(this.rows.map(({ path }) => `/_/${path.split("/")[0]}`));
      throw new Refused("NotFound", `There is no such path here. There is: ${[...all].join(", ")}.`);
    }
    const row = here.find(({ verb }) => verb === (event.verb === "head" ? "get" : event.verb));
    if (!row) {
      const allow = [...new Set(here.map(({ verb }) => (verb === "get" ? "GET, HEAD" : verb.toUpperCase())))].join(
        ", ",
      );
      return { ...refuse(event, "MethodNotAllowed", `This takes ${allow}.`), headers: `allow:${allow}\n` };
    }
    if (!mayUse(row, event.caller)) {
      this.denied?.(event);
      return deny(event, denialOf(row, event.caller));
    }
    return row.run(event, row.pattern.exec(event.path)?.[1] ?? "", queryOf(row, new URLSearchParams(event.query)));
  });
}
