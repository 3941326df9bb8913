import type { RotationRow } from "./answers.ts";
import { command, signed } from "./commands.ts";
import { aFewOf, ago, byId, linkTo, partOf, setChildren, setText, utc } from "./dom.ts";
import { Remembered } from "./requests.ts";
import { drawTable, type KeyedRow } from "./table.ts";

const ROWS = 200;
const URGENCY = ["failed", "too-old", "waiting", "absent", "done"];
const TONES: Record<string, string> = {
  done: "good",
  failed: "bad",
  "too-old": "bad",
  waiting: "first",
  absent: "muted",
};
const progress = new Remembered<RotationRow>(2000);

function aboutOf({ phase, beganAt, endedAt, lateUntil, invites }: RotationRow): string {
  const ending = invites.length
    ? ` These invites stop working at the finish: ${aFewOf(invites.map(({ id, name }) => `${id} (${name})`))}.`
    : "";
  if (phase === "moving")
    return `It began ${ago(beganAt ?? "")}, and both CAs are trusted until it is finished.${ending}`;
  const late =
    lateUntil && Date.parse(lateUntil) > Date.now() ? ` Hosts that were off can move until ${utc(lateUntil)} UTC.` : "";
  return phase ? `It was ${phase} ${ago(endedAt ?? "")}.${late}` : "This fleet has never changed its CA.";
}

/** Who has moved to a new CA. */
export async function readRotation(): Promise<() => void> {
  const rotation = await progress.read("rotation");
  return () => {
    const { phase, nodes } = rotation;
    const groups = Map.groupBy(nodes, ({ state }) => state);
    const counts = URGENCY.flatMap((state) => (groups.has(state) ? `${groups.get(state)?.length} ${state}` : []));
    setText("ca-phase", phase ?? "", phase ? `badge ${phase === "moving" ? "first" : "muted"}` : "");
    const isEarly = phase === "moving" && nodes.some(({ moved }) => !moved);
    const warning = isEarly && "To finish now, and leave behind those that have not moved, add --yes.";
    setText("ca-about", [aboutOf(rotation), counts.join(", "), warning].filter(Boolean).join("\n"));
    const steps =
      phase === "moving"
        ? ["--finish", "--abort"].map((flag) => command("ca", "rotate", flag))
        : [signed("ca", "rotate")];
    setChildren("ca-steps", steps);
    const shown = URGENCY.flatMap((state) => groups.get(state) ?? []).slice(0, ROWS);
    const rows = shown.map(
      ({ name, role, state, moved, cause }): KeyedRow => [
        name,
        [
          [role === "client" ? linkTo(name) : name, "wrap"],
          [state, TONES[state]],
          moved ? "new" : "old",
          [cause ?? "", "wide"],
        ],
      ],
    );
    byId("move-list").hidden = !phase;
    setText("moves-shown", partOf(rows.length, nodes.length));
    drawTable("moves", ["Node", "State", "CA", "Cause"], rows, "None.");
  };
}
