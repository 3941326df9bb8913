import { type Action, buttonFor, onSubmit, unconfirmedIn } from "./actions.ts";
import type { NodeStatus, TokenRow } from "./answers.ts";
import { toCopy } from "./commands.ts";
import { aFewOf, utc } from "./dom.ts";
import { read } from "./requests.ts";
import { drawTable, type KeyedRow } from "./table.ts";

const DAY_SECONDS = 86_400;

function revocation(name: string, isOwn: boolean): Action {
  const own = isOwn ? " You are signed in with it." : "";
  return [
    "Revoke",
    `Revoke the token ${name}? Its calls and streams end at once, its jobs are cancelled, and its invites stop working.${own}`,
    async () => {
      const answer = await read<Record<"usedInvites" | "unconfirmed", string[]>>(
        `tokens/${encodeURIComponent(name)}/revoke`,
        "POST",
        {},
      );
      const joined = `Hosts that joined with its invites stay: ${aFewOf(answer.usedInvites)}`;
      return [...(answer.usedInvites.length ? [joined] : []), ...unconfirmedIn(answer)];
    },
  ];
}

function scopeOf({ to, handlers, grants, can }: TokenRow): string {
  const calls = [{ to, handlers }, ...grants].filter((each) => each.to.length);
  return [
    ...can,
    ...calls.map((each) => `${each.handlers.join(", ") || "no handler"} on ${each.to.join(" or ")}`),
  ].join("; ");
}

export async function readTokens(_: string, status: NodeStatus): Promise<() => void> {
  const { tokens } = await read<{ tokens: TokenRow[] }>("tokens");
  return () => {
    const rows = tokens.map((token): KeyedRow => {
      const { name, state, created, expires } = token;
      const button = state === "valid" ? buttonFor(revocation(name, name === status.token)) : "";
      return [
        `${name} ${created}`,
        [[name, "wrap"], [state, button ? "good" : "muted"], [scopeOf(token), "wide"], expires && utc(expires), button],
      ];
    });
    drawTable("tokens", ["Name", "State", "Allows", "Expires (UTC)", ""], rows, "None.");
  };
}

onSubmit("new-token", (field, fields) => {
  const order = {
    name: field("name"),
    to: field("to") ? [field("to")] : undefined,
    handlers: field("handlers") ? field("handlers").split(/[\s,]+/) : undefined,
    can: fields.getAll("can"),
    ttl: field("days") ? Number(field("days")) * DAY_SECONDS : undefined,
  };
  const isUnbounded = !order.to && !order.handlers && !order.can.length;
  return [
    "Make the token",
    isUnbounded ? `Make ${order.name}, which may call every handler on every client?` : "",
    async () => {
      const answer = await read<{ token: string } & Record<"warnings" | "unconfirmed", string[]>>(
        "tokens",
        "POST",
        order,
      );
      return [
        `This is the token ${order.name}. It is shown only now.`,
        toCopy(answer.token),
        ...answer.warnings,
        ...unconfirmedIn(answer),
      ];
    },
  ];
});
