import { type Action, buttonFor, onSubmit, unconfirmedIn } from "./actions.ts";
import type { NodeStatus, ShownInvite } from "./answers.ts";
import { command } from "./commands.ts";
import { aFewOf, byId, element, labelsOf, may, partOf, setText, utc } from "./dom.ts";
import { ReadError, Remembered, read, session } from "./requests.ts";
import { drawTable, type KeyedRow } from "./table.ts";

const ROWS = 200;
const HOUR_SECONDS = 3600;
const listing = new Remembered<{ invites: ShownInvite[] }>(3000);

function revocation({ id, name, used }: ShownInvite, admitted: boolean): Action {
  const question = admitted
    ? `Revoke the invite ${id} for ${name}, and every host that it let in, of which there are up to ${used}? They are cut off at once, and can return only with a new invite, which someone must take to each.`
    : `Revoke the invite ${id} for ${name}? No more hosts can join with it. Those that have joined stay.`;
  return [
    admitted ? "Revoke with its hosts" : "Revoke",
    question,
    async () => {
      const answer = await read<Record<"revoked" | "unexplained" | "unconfirmed", string[]>>(
        `invites/${id}/revoke`,
        "POST",
        { admitted },
      );
      const { revoked, unexplained } = answer;
      return [
        ...(revoked.length ? [`Revoked: ${aFewOf(revoked)}`] : []),
        ...(admitted && unexplained.length
          ? [`These fit its name and stay, since the server does not know how they joined: ${aFewOf(unexplained)}`]
          : []),
        ...unconfirmedIn(answer),
      ];
    },
  ];
}

function rowOf(invite: ShownInvite): KeyedRow {
  const { id, name, state, used, uses, expires } = invite;
  const buttons = element("span", "", "buttons");
  if (state === "valid") buttons.append(buttonFor(revocation(invite, false)));
  if (used && name.includes("*")) buttons.append(buttonFor(revocation(invite, true)));
  const tone = state === "valid" ? "good" : "muted";
  return [
    id,
    [
      [name, "wrap"],
      [state, tone],
      `${used} of ${uses}`,
      expires && utc(expires),
      [labelsOf(invite), "wrap"],
      id,
      buttons,
    ],
  ];
}

/** A front that has no token makes no invites. */
export const mayInvite = (status: NodeStatus): boolean => may(status, "invite") && !!session.token;

/** Whoever may only invite sees no list. */
export async function readInvites(status: NodeStatus): Promise<() => void> {
  if (!mayInvite(status)) throw new ReadError(0, { message: "Inviting takes a token with --can invite." });
  const { invites } = may(status, "admin") ? await listing.read("invites") : { invites: undefined };
  return () => {
    byId("invite-list").hidden = !invites;
    const validFirst = (invites ?? [])
      .toReversed()
      .sort((a, b) => Number(b.state === "valid") - Number(a.state === "valid"));
    const rows = validFirst.slice(0, ROWS).map(rowOf);
    setText("invites-shown", partOf(rows.length, validFirst.length));
    drawTable("invites", ["Name", "State", "Used", "Expires (UTC)", "Labels", "Id", ""], rows, "None.");
  };
}

onSubmit("new-invite", (field) => {
  const wordsOf = (name: string): string[] =>
    field(name)
      .split(/[\s,]+/)
      .filter(Boolean);
  const order = {
    name: field("name"),
    server: wordsOf("server"),
    labels: wordsOf("labels"),
    uses: field("uses") ? Number(field("uses")) : undefined,
    ttl: field("hours") ? Number(field("hours")) * HOUR_SECONDS : undefined,
    approve: !!field("approve") || undefined,
  };
  return [
    "Invite",
    "",
    async () => {
      const { token, warning } = await read<{ token: string; warning?: string }>("invites", "POST", order);
      return [
        "Run this on the host, with --trust if it is to take deployments. It is shown only now.",
        command("client", "--join", token),
        ...(warning ? [warning] : []),
      ];
    },
  ];
});
