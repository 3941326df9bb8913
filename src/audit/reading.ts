import { isoTime } from "../base/time.ts";
import { Refused } from "../event/failure.ts";
import { type Gathered, question } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { AuditPage, AuditQuery, KeptEntry } from "./store.ts";
import type { AuditTrail } from "./trail.ts";

/** `GET /_/audit`. */
export interface AuditAnswer {
  /** Oldest first. */
  readonly entries: (Omit<KeptEntry, "seq" | "kept" | "at"> & { at: string | null; server?: string | undefined })[];
  /** The cursor to pass as `after`, to get the entries that follow. */
  readonly next: string;
  /** Whether there are further entries already. */
  readonly more: boolean;
  readonly unanswered: readonly string[];
}

/** The last entry that the reader has from each server. */
type Places = Record<string, number>;
type Asked = Omit<AuditQuery, "after"> & { readonly places: Places | undefined };

interface AuditingServers {
  readonly label: string;
  gather<Answer>(question: string, argument: unknown): Promise<Gathered<Answer>>;
}

function placesIn(cursor: string): Places {
  try {
    const places = JSON.parse(Buffer.from(cursor, "base64url").toString());
    if (typeof places === "object" && Object.values(places).every(Number.isSafeInteger)) return places;
  } catch {}
  throw new Refused("BadRequest", "`after` takes the `next` of an earlier answer.");
}

/** The trails of all servers, as one. */
export class AuditReader {
  constructor(
    private readonly trail: AuditTrail,
    private readonly others?: AuditingServers,
  ) {}

  readonly fromServer: Route = question<Asked>((asked) => this.own(asked));

  /** Throws `Refused`. */
  async read(query: Omit<AuditQuery, "after">, cursor: string | undefined): Promise<AuditAnswer> {
    const asked = { ...query, places: cursor === undefined ? undefined : placesIn(cursor) };
    const [own, theirs] = await Promise.all([this.own(asked), this.others?.gather<AuditPage>("audit", asked)]);
    const pages = [{ server: this.others?.label ?? "", value: own }, ...(theirs?.answers ?? [])];
    const all = pages
      .flatMap(({ server, value }) => value.entries.map((entry) => ({ ...entry, server })))
      .sort((a, b) => a.kept - b.kept);
    const newest = !asked.places && query.since === undefined;
    const taken = newest ? all.slice(-query.limit) : all.slice(0, query.limit);
    const places = { ...asked.places };
    let more = false;
    for (const { server, value } of pages) {
      const mine = taken.filter((entry) => entry.server === server);
      const whole = newest || (mine.length === value.entries.length && mine.length < query.limit);
      places[server] = whole ? value.head : (mine.at(-1)?.seq ?? places[server] ?? 0);
      more ||= !whole;
    }
    return {
      entries: taken
        .sort((a, b) => a.at - b.at)
        .map(({ at, by, action, client, outcome, detail, server }) => ({
          at: isoTime(at),
          by,
          action,
          client,
          outcome,
          detail,
          server: server || undefined,
        })),
      next: Buffer.from(JSON.stringify(places)).toString("base64url"),
      more,
      unanswered: theirs?.unanswered ?? [],
    };
  }

  private own({ places, ...query }: Asked): Promise<AuditPage> {
    return this.trail.read({ ...query, after: places && (places[this.others?.label ?? ""] ?? 0) });
  }
}
