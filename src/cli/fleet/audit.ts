import type { AuditAnswer } from "../../audit/reading.ts";
import { UsageError } from "../../base/errors.ts";
import { isoTime } from "../../base/time.ts";
import * as kinds from "../../config/kinds.ts";
import { askerFor } from "../asker.ts";
import type { Command } from "../command.ts";
import { FRONT_OPTIONS } from "../local-front.ts";
import { out, printJson, printJsonLine, printTable, shortTime } from "../output.ts";

const NAME = kinds.text("NAME");
const LIMIT = kinds.count(1, 1_000_000);
const PAGE = 2000;
const FOLLOW_MS = 500;

type AuditEntries = AuditAnswer["entries"];

function cellsOf({ at, by, action, client, outcome, detail }: AuditEntries[number]): unknown[] {
  return [
    shortTime(at),
    by.replace(/^(key:.{17}).+/, "$1…"),
    action,
    client,
    outcome,
    detail?.replace(/\s*\n\s*/g, " ") ?? "",
  ];
}

export const audit: Command = {
  description: "Show who did what, oldest first",
  options: {
    since: { kind: kinds.moment, help: "All from this time on, such as 2026-01-31 or 2h", defaultText: "the last 100" },
    client: { kind: NAME, help: "Only what concerns this client" },
    by: { kind: NAME, help: "Only what this user, token or key did" },
    limit: { kind: LIMIT, help: `How many at most; without --since, up to ${PAGE}` },
    follow: { kind: kinds.flag, help: "Go on printing entries as they come; with --json, one on each line" },
    ...FRONT_OPTIONS,
  },
  examples: ["restpipe audit --since 2h", "restpipe audit --client web1 --follow", "restpipe audit --by ci --json"],
  async run(input): Promise<number> {
    const json = input.get("json", kinds.flag);
    const follow = input.get("follow", kinds.flag);
    const since = isoTime(input.get("since", kinds.moment));
    const limit = input.get("limit", LIMIT) ?? (since ? Number.POSITIVE_INFINITY : 100);
    if (!since && limit > PAGE) throw new UsageError(`For more than ${PAGE} entries, give --since.`);
    const filters = { since: since ?? "", client: input.get("client", NAME) ?? "", by: input.get("by", NAME) ?? "" };
    const ask = await askerFor<AuditAnswer>(input, ["server"], "/_/audit", follow ? "The trail" : undefined);
    const silent = new Set<string>();
    let after = "";
    const next = async (most: number): Promise<AuditAnswer> => {
      const answer = await ask(`?${new URLSearchParams({ ...filters, after, limit: String(Math.min(most, PAGE)) })}`);
      after = answer.next;
      for (const server of answer.unanswered)
        if (!silent.has(server) && silent.add(server))
          out.info(`The server ${server} did not answer, so its entries are missing.`);
      return answer;
    };
    const entries: AuditEntries = [];
    for (let more = true; more && entries.length < limit; ) {
      const answer = await next(limit - entries.length);
      entries.push(...answer.entries);
      more = answer.more;
    }
    if (!json) printTable(["AT", "BY", "ACTION", "CLIENT", "OUTCOME", "DETAIL"], entries.map(cellsOf));
    else if (follow) entries.forEach(printJsonLine);
    else printJson({ entries, unanswered: [...silent] });
    while (follow) {
      const answer = await next(PAGE);
      for (const entry of answer.entries)
        json
          ? printJsonLine(entry)
          : out.log(
              cellsOf(entry)
                .map((cell) => cell ?? "-")
                .join("  "),
            );
      if (!answer.more) await Bun.sleep(FOLLOW_MS);
    }
    return Number(silent.size > 0);
  },
};
