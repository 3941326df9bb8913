import type { TrailRows } from "./answers.ts";
import { byId, linkTo, read, setText } from "./dom.ts";
import { drawTable, type KeyedRow } from "./table.ts";

const ENTRIES = 200;
const FINE = ["ok", "queued", "pending"];

export async function readTrail(): Promise<() => void> {
  const [client = "", by = ""] = ["audit-client", "audit-by"].map((id) => byId<HTMLInputElement>(id).value.trim());
  const { entries, unanswered } = await read<TrailRows>(
    `audit?${new URLSearchParams({ client, by, limit: `${ENTRIES}` })}`,
  );
  return () => {
    const notes = [
      entries.length === ENTRIES && `The newest ${ENTRIES}. \`restpipe audit --since\` has the rest.`,
      unanswered.length && `These servers did not answer, so their entries are missing: ${unanswered.join(", ")}.`,
    ];
    setText("audit-shown", notes.filter(Boolean).join(" "));
    const rows = entries
      .toReversed()
      .map(
        ({ at, by, action, client, outcome, detail }): KeyedRow => [
          `${at} ${action} ${client}`,
          [
            action,
            [client && linkTo(client), "wrap"],
            [outcome, FINE.includes(outcome) ? "" : "bad"],
            [by, "wrap"],
            at.replace("T", " ").replace(/\..*/, ""),
            [detail ?? "", "wide"],
          ],
        ],
      );
    drawTable("trail", ["Action", "Client", "Outcome", "By", "When (UTC)", "Detail"], rows, "No entry matches.");
  };
}
