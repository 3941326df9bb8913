import { isoTime } from "../base/time.ts";
import { Refused } from "../event/failure.ts";
import { type Gathered, question } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import { type AuditPage, type AuditQuery, isWanted, type KeptEntry } from "./store.ts";
import type { AuditTrail } from "./trail.ts";

/** `GET /_/audit`. */
export interface AuditAnswer {
  /** Oldest first. */
  readonly entries: (Omit<KeptEntry, "seq" | "kept" | "at"> & { at: string | null; server?: string | undefined })[];
  /** The cursor to pass as `after`, to get the entries that follow. */
  readonly next: string;
  /** Whether there are further entries already. */
  readonly more: boolean;
  /** The cursor to pass as `before`, to get the entries that precede these. It is null if the page is not full. */
  readonly earlier: string | null;
  /** Every action that the trail has. */
  readonly actions: readonly string[];
  readonly unanswered: readonly string[];
}

/** A place in the trail of each server. */
type Places = Record<string, number>;
type AuditFilter = Omit<AuditQuery, "after" | "before">;
/** `places` are the last entries that the reader has, and `ends` are the first. */
type Asked = AuditFilter & Record<"places" | "ends", Places | undefined>;

interface AuditingServers {
  readonly label: string;
  gather<Answer>(question: string, argument: unknown): Promise<Gathered<Answer>>;
}

function placesIn(cursor: string | undefined): Places | undefined {
  if (cursor === undefined) return undefined;
  try {
    const places = JSON.parse(Buffer.from(cursor, "base64url").toString());
    if (typeof places === "object" && Object.values(places).every(Number.isSafeInteger)) return places;
  } catch {}
  throw new Refused("BadRequest", "`after` takes the `next` of an earlier answer, and `before` takes its `earlier`.");
}

function cursorOf(places: Places): string {
  return Buffer.from(JSON.stringify(places)).toString("base64url");
}

/** The trails of all servers, as one. */
export class AuditReader {
  constructor(
    private readonly trail: AuditTrail,
    private readonly others?: AuditingServers,
  ) {}

  readonly fromServer: Route = question<Asked>((asked) => this.own(asked));

  /** Throws `Refused`. */
  async read(query: AuditFilter, after: string | undefined, before?: string): Promise<AuditAnswer> {
    const asked = { ...query, places: placesIn(after), ends: placesIn(before) };
    const newest = !asked.places && query.since === undefined;
    if (asked.ends && !newest) throw new Refused("BadRequest", "`before` goes with neither `since` nor `after`.");
    const [own, theirs] = await Promise.all([this.own(asked), this.others?.gather<AuditPage>("audit", asked)]);
    const pages = [{ server: this.others?.label ?? "", value: own }, ...(theirs?.answers ?? [])];
    const all = pages
      .flatMap(({ server, value }) => value.entries.map((entry) => ({ ...entry, server })))
      // A 1.1.0 server knows neither filter.
      .filter(({ action, seq, server }) => isWanted(action, query.action) && seq < (asked.ends?.[server] ?? seq + 1))
      .sort((a, b) => a.kept - b.kept);
    const taken = newest ? all.slice(-query.limit) : all.slice(0, query.limit);
    const places = { ...asked.places };
    const ends = { ...asked.ends };
    let more = false;
    for (const { server, value } of pages) {
      const mine = taken.filter((entry) => entry.server === server);
      const whole = newest || (mine.length === value.entries.length && mine.length < query.limit);
      places[server] = whole ? value.head : (mine.at(-1)?.seq ?? places[server] ?? 0);
      ends[server] = mine[0]?.seq ?? ends[server] ?? value.head + 1;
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
      next: cursorOf(places),
      more,
      earlier: newest && taken.length === query.limit ? cursorOf(ends) : null,
      actions: [...new Set(pages.flatMap(({ value }) => value.actions ?? []))].sort(),
      unanswered: theirs?.unanswered ?? [],
    };
  }

  private own({ places, ends, ...query }: Asked): Promise<AuditPage> {
    const server = this.others?.label ?? "";
    return this.trail.read({ ...query, after: places && (places[server] ?? 0), before: ends?.[server] });
  }
}
