import { TOKEN_ACTIONS } from "../access/known-names.ts";
import { UsageError, UserError } from "../base/errors.ts";
import { someOf } from "../base/lists.ts";
import { SERVER } from "../base/names.ts";
import { looksLikeSelector } from "../base/selector.ts";
import { isoTime } from "../base/time.ts";
import * as kinds from "../config/kinds.ts";
import { parseRule } from "../config/rules.ts";
import { suggest } from "../config/suggest.ts";
import { idOfInvite } from "../identity/invites.ts";
import { Ledger } from "../identity/ledger.ts";
import type { ScopedToken } from "../identity/scoped-tokens.ts";
import { stateOfToken, TOKEN_PREFIX } from "../identity/scoped-tokens.ts";
import type { Command, Input } from "./command.ts";
import { confirmInCluster } from "./confirm.ts";
import { LEDGER_OPTIONS, serverWithLedger, suggestName, withLedger } from "./ledger.ts";
import { out, printJson, printTable, shortTime } from "./output.ts";

const TO: kinds.Kind<string[]> = { hint: "SELECTOR", repeats: true, parse: (raw) => [raw].flat().map(String) };
const HANDLERS = kinds.list(kinds.text("GLOB"));
const CAN = kinds.list(kinds.oneOf(...TOKEN_ACTIONS));
const TTL = kinds.seconds(0.1, 3653 * 86_400);
const DEFAULT_TTL = 90 * 86_400;

function nameIn({ positionals: [given = ""] }: Input): string {
  // It is not repeated, since it may be the token itself.
  if (!/^[a-z\d][\w.-]{0,63}$/i.test(given) || given.startsWith(TOKEN_PREFIX))
    throw new UsageError(
      'Give the token\'s name: up to 64 letters, digits, ".", "_" or "-". `restpipe token list` shows them.',
    );
  return given.toLowerCase();
}

function scopeIn(input: Input): Pick<ScopedToken, "to" | "handlers" | "can"> {
  const can = [...new Set(input.get("can", CAN))];
  if (can.length && input.flags.to === undefined && input.flags.handlers === undefined)
    return { to: [], handlers: [], can };
  try {
    const given = { from: "*", to: input.get("to", TO) ?? "*", handlers: input.get("handlers", HANDLERS) ?? "*" };
    const rule = parseRule(given, "it");
    if (!rule.handlers.length) throw new kinds.ValueError("--handlers is empty");
    if (rule.to.includes(SERVER))
      throw new kinds.ValueError("a token is for the server's front, which reaches only clients");
    const listed = rule.to.find((each) => /^[^*=]*,[^*=]*$/.test(each));
    if (listed) throw new kinds.ValueError(`${listed} is read as one name. For several, repeat --to`);
    return { ...rule, can };
  } catch (error) {
    if (!(error instanceof kinds.ValueError)) throw error;
    throw new UsageError(`Bad scope: ${error.message}.`);
  }
}

export const create: Command = {
  description: "Print a new token that opens only a part of the server's front",
  positionals: { NAME: "Whom it is for, as logs and handlers will see it" },
  options: {
    to: { kind: TO, help: "The clients that it may call; repeatable", defaultText: "all" },
    handlers: { kind: HANDLERS, help: "What it may call there, such as get_*; repeatable", defaultText: "all" },
    can: { kind: CAN, help: "What it may do to the whole fleet; repeatable. With this alone, it calls nothing" },
    ttl: { kind: TTL, help: "How long it works", defaultText: "90 days" },
    ...LEDGER_OPTIONS,
  },
  examples: [
    "restpipe token create dashboard --to role=web --handlers 'get_*'",
    "restpipe token create ci --can deploy",
  ],
  async run(input): Promise<void> {
    const name = nameIn(input);
    const scope = scopeIn(input);
    const ttl = input.get("ttl", TTL) ?? DEFAULT_TTL;
    const settings = await serverWithLedger(input);
    const terms = (["to", "handlers", "can"] as const).flatMap((key) =>
      scope[key].length ? `${key} ${scope[key].join(" ")}` : [],
    );
    const detail = `${name}: ${[...terms, `for ${ttl} s`].join("; ")}`;
    await withLedger(settings.dir, async (ledger) => {
      const { text, token } = ledger.noted({ action: "token-create", detail }, () =>
        ledger.tokens.create(name, scope, ttl),
      );
      out.log(text);
      out.result({ name, token: text, expires: isoTime(token.expires) });
      for (const each of scope.to)
        if (!looksLikeSelector(each) && !ledger.get(each))
          out.info(`No client is named ${each} yet.${suggestName(each, ledger)}`);
      if (process.stderr.isTTY)
        out.info(`It is not shown again, and works until ${shortTime(isoTime(token.expires))}.`);
      await confirmInCluster(settings, ledger, ledger.tokens.register.kind, [token.id]);
    });
  },
};

export const list: Command = {
  description: "List the scoped tokens",
  options: LEDGER_OPTIONS,
  examples: ["restpipe token list"],
  async run(input): Promise<void> {
    const tokens = await withLedger(
      (await serverWithLedger(input)).dir,
      (ledger) => ledger.tokens.all(),
      Ledger.openOrCopy,
    );
    const rows = tokens
      .sort((a, b) => a.name.localeCompare(b.name) || a.created - b.created)
      .map((token) => {
        const { name, to, handlers, can, created, expires } = token;
        return {
          name,
          state: stateOfToken(token),
          to,
          handlers,
          can,
          created: isoTime(created),
          expires: isoTime(expires),
        };
      });
    if (input.get("json", kinds.flag)) return printJson(rows);
    printTable(
      ["NAME", "STATE", "TO", "HANDLERS", "EXPIRES", "CAN"],
      rows.map(({ name, state, to, handlers, can, expires }) => [
        name,
        state,
        to.join(" ") || undefined,
        handlers.join(" ") || undefined,
        shortTime(expires),
        can.join(" "),
      ]),
    );
  },
};

export const revoke: Command = {
  description: "End a scoped token, its open calls and the deferred events that it has queued",
  positionals: { NAME: "The token's name" },
  options: LEDGER_OPTIONS,
  examples: ["restpipe token revoke dashboard"],
  async run(input): Promise<number> {
    const name = nameIn(input);
    const settings = await serverWithLedger(input);
    return withLedger(settings.dir, async (ledger) => {
      const ids = ledger.write(() => {
        const revoked = ledger.tokens.revoke(name);
        if (revoked.length) ledger.notes.add({ action: "token-revoke", detail: name });
        return revoked;
      });
      if (!ids.length)
        throw new UserError(
          `There is no token named ${name}.${suggest(
            name,
            ledger.tokens.all().map((each) => each.name),
          )}`,
        );
      const made = ledger.invites.all().filter(({ by }) => by && ids.includes(by));
      const used = made.filter(({ used }) => used).map(idOfInvite);
      out.log(`Revoked the token ${name}${made.length ? `, and the ${made.length} invite(s) that it made` : ""}.`);
      out.result({ name, invites: made.map(idOfInvite) });
      if (used.length)
        out.log(`Hosts that joined with these stay, until \`ca revoke --invite ID --admitted\`: ${someOf(used, 20)}`);
      return (await confirmInCluster(settings, ledger, ledger.tokens.register.kind, ids)) ? 0 : 1;
    });
  },
};
