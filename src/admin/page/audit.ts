import { filter, queryOf, withFilters } from "./address.ts";
import type { TrailRows } from "./answers.ts";
import { byId, element, link, linkTo, setChildren, setText, utc } from "./dom.ts";
import { read } from "./requests.ts";
import { drawTable, type KeyedRow } from "./table.ts";

const ENTRIES = 200;
const FINE = ["ok", "queued", "pending"];
const GROUPS = { "": "Every action", "!connect,!disconnect": "All but connections" };

/** The choice in the address is offered even if the trail has no such action. */
function drawChoices(actions: readonly string[]): void {
  const values = new Set([...Object.keys(GROUPS), ...actions, filter("action")]);
  const options = Array.from(values, (value) =>
    Object.assign(element("option", GROUPS[value as keyof typeof GROUPS] ?? value), { value }),
  );
  setChildren("audit-action", options);
  const choice = byId<HTMLSelectElement>("audit-action");
  if (choice.value !== filter("action")) choice.value = filter("action");
}

export async function readTrail(): Promise<() => void> {
  const query = queryOf(["client", "by", "action", "before"], { limit: `${ENTRIES}` });
  const { entries, earlier, actions, unanswered } = await read<TrailRows>(`audit?${query}`);
  return () => {
    drawChoices(actions);
    const silent = `These servers did not answer, so their entries are missing: ${unanswered.join(", ")}.`;
    setText("audit-shown", unanswered.length ? silent : "");
    setChildren("audit-pages", [
      ...(filter("before") ? [link("Newest", withFilters({ before: "" }))] : []),
      ...(earlier ? [link("Older", withFilters({ before: earlier }))] : []),
    ]);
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
            utc(at),
            [detail ?? "", "wide"],
          ],
        ],
      );
    const none = filter("before") ? "There are no older entries." : "No entry matches.";
    drawTable("trail", ["Action", "Client", "Outcome", "By", "When (UTC)", "Detail"], rows, none);
  };
}
