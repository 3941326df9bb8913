import { checkTokenName } from "../../access/scoped-tokens.ts";
import { formatGrant, tokenScopeOf } from "../../access/scopes.ts";
import { type NewToken, TOKEN_KINDS, type TokenListing, type TokenRevocation } from "../../admin/fleet/token-routes.ts";
import { someOf } from "../../base/lists.ts";
import * as kinds from "../../config/kinds.ts";
import type { Command } from "../command.ts";
import { out, printJson, printTable, shortTime } from "../output.ts";
import { ADMIN_OPTIONS, AdminClient } from "./admin-client.ts";

const { to, handlers, grants, can, ttl } = TOKEN_KINDS;

export const create: Command = {
  description: "Print a new token that opens only a part of the server's front",
  positionals: { NAME: "Whom it is for, as logs and handlers will see it" },
  options: {
    to: { kind: to, help: "The clients that it may call; repeatable", defaultText: "all" },
    handlers: { kind: handlers, help: "What it may call there, such as get_*; repeatable", defaultText: "all" },
    grant: { kind: grants, help: "Those handlers on those clients, and on no others; repeatable" },
    can: { kind: can, help: "What it may do to the whole fleet; repeatable. With this alone, it calls nothing" },
    ttl: { kind: ttl, help: "How long it works", defaultText: "90 days" },
    ...ADMIN_OPTIONS,
  },
  examples: [
    "restpipe token create dashboard --to role=web --handlers 'get_*'",
    "restpipe token create oncall --grant '*:get_*' --grant 'web1:post_restart'",
    "restpipe token create ci --can deploy",
  ],
  async run(input): Promise<void> {
    const name = checkTokenName(input.positionals[0] ?? "");
    const wish = {
      to: input.get("to", to),
      handlers: input.get("handlers", handlers),
      grants: input.get("grant", grants),
      can: input.get("can", can),
    };
    const seconds = input.get("ttl", ttl);
    tokenScopeOf(wish);
    const admin = await AdminClient.open(input);
    const made = await admin.post<NewToken>("tokens", { name, ...wish, ttl: seconds });
    out.log(made.token);
    out.result({ name, token: made.token, expires: made.expires });
    for (const warning of made.warnings) out.info(warning);
    if (process.stderr.isTTY) out.info(`It is not shown again, and works until ${shortTime(made.expires)}.`);
    admin.reportConfirmation(made);
  },
};

export const list: Command = {
  description: "List the scoped tokens",
  options: ADMIN_OPTIONS,
  examples: ["restpipe token list"],
  async run(input): Promise<void> {
    const { tokens } = await (await AdminClient.open(input)).get<{ tokens: TokenListing[] }>("tokens");
    if (input.get("json", kinds.flag)) return printJson(tokens);
    const hasGrants = tokens.some((token) => token.grants.length);
    printTable(
      ["NAME", "STATE", "TO", "HANDLERS", "EXPIRES", "CAN", ...(hasGrants ? ["GRANTS"] : [])],
      tokens.map((token) => [
        token.name,
        token.state,
        token.to.join(" ") || undefined,
        token.handlers.join(" ") || undefined,
        shortTime(token.expires),
        token.can.join(" ") || (hasGrants ? undefined : ""),
        ...(hasGrants ? [token.grants.map(formatGrant).join(" ")] : []),
      ]),
    );
  },
};

export const revoke: Command = {
  description: "End a scoped token, its open calls and the deferred events that it has queued",
  positionals: { NAME: "The token's name" },
  options: ADMIN_OPTIONS,
  examples: ["restpipe token revoke dashboard"],
  async run(input): Promise<number> {
    const name = checkTokenName(input.positionals[0] ?? "");
    const admin = await AdminClient.open(input);
    const revocation = await admin.post<TokenRevocation>(`tokens/${name}/revoke`);
    const { invites, usedInvites } = revocation;
    out.log(`Revoked the token ${name}${invites.length ? `, and the ${invites.length} invite(s) that it made` : ""}.`);
    out.result({ name, invites });
    if (usedInvites.length)
      out.log(
        `Hosts that joined with these stay, until \`ca revoke --invite ID --admitted\`: ${someOf(usedInvites, 20)}`,
      );
    return admin.reportConfirmation(revocation);
  },
};
