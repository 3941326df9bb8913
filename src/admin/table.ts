import { deny } from "../access/denials.ts";
import { selectorOf } from "../access/selection.ts";
import type { Selector } from "../base/selector.ts";
import { count, type Kind, ValueError } from "../config/kinds.ts";
import { Refused, refuse } from "../event/failure.ts";
import { caught } from "../event/route-table.ts";
import type { Caller, PipeEvent, Reply, Route } from "../event/types.ts";

/** `anyone` needs no token. `scoped` also takes a scoped token, and must answer from that caller's view. A function says which scoped tokens it takes. */
type Who = "anyone" | "scoped" | "operator" | ((caller: Caller) => boolean);

type QueryValues<Query> = { [Name in keyof Query]?: Query[Name] extends Kind<infer Value> ? Value : never };

/** One route under `/_/`. */
export interface AdminRoute {
  /** GET answers HEAD too. */
  readonly verb: "get" | "post" | "delete";
  /** `:id` stands for one segment, and `*` for all that follow. */
  readonly path: string;
  readonly who: Who;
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

/** The table of a front's routes under `/_/`. It checks the path, the verb, the caller and the query, in that order. */
export class AdminTable {
  private readonly rows: (AdminRoute & { readonly pattern: RegExp })[];

  /** `denied` hears of each scoped token that is turned away. */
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
    const { who } = row;
    if (event.caller.token && (typeof who === "function" ? !who(event.caller) : who === "operator")) {
      this.denied?.(event);
      return deny(event);
    }
    return row.run(event, row.pattern.exec(event.path)?.[1] ?? "", queryOf(row, new URLSearchParams(event.query)));
  });
}
