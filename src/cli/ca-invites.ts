import { knownMatches, selectorOf } from "../access/selection.ts";
import { storedEndpoint } from "../base/address.ts";
import { maskCredentials } from "../base/credentials.ts";
import { ignore, UsageError } from "../base/errors.ts";
import { someOf } from "../base/lists.ts";
import { formatLabels } from "../base/selector.ts";
import { isoTime } from "../base/time.ts";
import * as kinds from "../config/kinds.ts";
import { runningNode } from "../host/running-node.ts";
import { readIssuer } from "../identity/authority.ts";
import { INVITE_KINDS, inviteOrderOf } from "../identity/invite-order.ts";
import type { Invite } from "../identity/invites.ts";
import { idOfInvite, isShared } from "../identity/invites.ts";
import { Joining } from "../identity/joining.ts";
import { Ledger } from "../identity/ledger.ts";
import { MOST_ADDRESSES } from "../identity/move-follower.ts";
import { checkInvitedName } from "../identity/names.ts";
import type { MoveNews } from "../routing/move-announcer.ts";
import { LABELS, ledgerDir, withAuthority } from "./ca.ts";
import type { Command } from "./command.ts";
import { confirmInCluster } from "./confirm.ts";
import { LEDGER_OPTIONS, serverWithLedger, withLedger } from "./ledger.ts";
import { out, printJson, printTable, shortTime } from "./output.ts";

const FINGERPRINT = kinds.text(
  "FINGERPRINT",
  /^[\da-f]{8,}$/i,
  "at least 8 digits of a fingerprint from `restpipe ca list`",
);
const { server, uses, ttl, ephemeral } = INVITE_KINDS;

export const invite: Command = {
  description: "Print a token with which one host can join, or with a * in the name, many",
  positionals: { NAME: "The client's name, or a glob such as 'pos-*' for a shared invite" },
  options: {
    server: { kind: server, help: "This server, as the client will reach it (required); repeatable" },
    label: { kind: LABELS, help: "A label for each client that joins; repeatable" },
    ttl: { kind: ttl, help: "How long the token works", default: "3600" },
    uses: { kind: uses, help: "How many hosts a shared invite lets in", defaultText: "100" },
    approve: { kind: kinds.flag, help: "Each host waits for `ca approve`" },
    ephemeral: { kind: ephemeral, help: "Forget a host that has been absent for this long" },
    replace: { kind: kinds.flag, help: "When it is used, revoke the name's old certificates" },
    ...LEDGER_OPTIONS,
  },
  examples: [
    "restpipe ca invite web1 --server hub.example.com:1234",
    "restpipe ca invite 'pos-*' --uses 250 --ttl 7776000 --label role=pos --server hub.example.com:1234",
  ],
  async run(input): Promise<void> {
    const name = checkInvitedName(input.positionals[0] ?? "");
    input.require("server", server);
    const wishes = Object.fromEntries(
      Object.entries(INVITE_KINDS).map(([flag, kind]) => [flag, input.get<unknown>(flag, kind)]),
    );
    const order = inviteOrderOf(name, input.get("label", LABELS) ?? [], wishes);
    const { id, token, warning } = await withAuthority(
      input,
      (authority) => authority.invite(order),
      isShared(order) ? undefined : name,
    );
    out.log(token);
    out.result({ id, token });
    if (warning) out.info(`Warning: ${warning}`);
    if (process.stderr.isTTY)
      out.info(
        `That is the invite ${id}. On ${isShared(order) ? `up to ${order.uses} hosts` : name}, within ${order.ttlSeconds} s, run: restpipe client --join <that token>`,
      );
  },
};

function stateOfInvite(invite: Invite, ledger: Ledger): string {
  if (invite.revoked) return "revoked";
  if (invite.used >= invite.uses) return "used";
  if (invite.expires <= Date.now()) return "expired";
  return new Joining(ledger).lapseOf(invite) ? "revoked" : "valid";
}

export const invites: Command = {
  description: "List the invites, with their ids and uses",
  options: LEDGER_OPTIONS,
  examples: ["restpipe ca invites"],
  async run(input): Promise<void> {
    const read = (ledger: Ledger) =>
      ledger.invites
        .all()
        .sort((a, b) => a.expires - b.expires)
        .map((each) => {
          const { name, used, uses, labels, approve = false, replace = false, ephemeral = null } = each;
          return {
            id: idOfInvite(each),
            name,
            state: stateOfInvite(each, ledger),
            used,
            uses,
            expires: isoTime(each.expires),
            labels,
            approve,
            replace,
            ephemeral,
            by: ledger.tokens.get(each.by ?? "")?.name ?? null,
          };
        });
    const rows = await withLedger((await ledgerDir(input)).dir, read, Ledger.openOrCopy);
    if (input.get("json", kinds.flag)) return printJson(rows);
    printTable(
      ["ID", "NAME", "STATE", "USED", "EXPIRES", "LABELS", "TERMS"],
      rows.map((row) => [
        row.id,
        row.name,
        row.state,
        `${row.used}/${row.uses}`,
        shortTime(row.expires),
        formatLabels(row.labels) || null,
        [
          row.approve && "approve",
          row.replace && "replace",
          row.ephemeral && `ephemeral ${row.ephemeral} s`,
          row.by && `by ${row.by}`,
        ]
          .filter(Boolean)
          .join(", "),
      ]),
    );
  },
};

export const approve: Command = {
  description: "Let in a host that waits for approval",
  positionals: { NAME: "The name that it waits under" },
  options: { key: { kind: FINGERPRINT, help: "Only if its key has this fingerprint" }, ...LEDGER_OPTIONS },
  examples: ["restpipe ca approve pos-17"],
  async run(input): Promise<void> {
    const name = input.positionals[0]?.toLowerCase() ?? "";
    const key = input.get("key", FINGERPRINT)?.toLowerCase();
    const paths = await ledgerDir(input);
    readIssuer(paths);
    const { fingerprint, address, replaces } = await withLedger(paths.dir, (ledger) =>
      new Joining(ledger).approve(name, key),
    );
    out.log(`Approved ${name}, with the key ${fingerprint}, from ${address}. It joins when it next asks, within 10 s.`);
    out.result({ name, fingerprint, address, replaces });
    if (replaces) out.log(`It replaces the host that had that name, whose certificates are revoked.`);
  },
};

export const move: Command = {
  description: "Tell the clients where the server will be",
  options: {
    server: { kind: server, help: "A new address, as the clients will reach it (required); repeatable" },
    ...LEDGER_OPTIONS,
  },
  examples: ["restpipe ca move --server hub2.example.com:1234"],
  async run(input): Promise<void> {
    const servers = input.require("server", server).map(storedEndpoint);
    if (!servers.length || servers.length > MOST_ADDRESSES)
      throw new UsageError(`Give from 1 to ${MOST_ADDRESSES} addresses: --server HOST:PORT`);
    const settings = await serverWithLedger(input);
    const shown = servers.map(maskCredentials);
    const clients = await withLedger(settings.dir, async (ledger) => {
      ledger.noted({ action: "move", detail: shown.join(", ") }, () => ledger.notices.set("servers", { servers }));
      await confirmInCluster(settings, ledger, ledger.notices.register.kind, ["servers"]);
      return knownMatches(selectorOf("*"), ledger).filter((name) => ledger.get(name)?.expires);
    });
    const node = await runningNode(settings.dir, "server");
    const response = node?.stuck
      ? undefined
      : await node?.front("/_/move", { method: "POST", headers: { "x-event-timeout": "600" } }).catch(ignore);
    const news = response?.ok ? ((await response.json()) as MoveNews) : { moved: [], told: [], untold: [] };
    const heard = new Set([...news.moved, ...news.told, ...news.untold]);
    out.result({ servers: shown, ...news, absent: clients.filter((name) => !heard.has(name)) });
    out.log(`Clients are told that the server will be at ${shown.join(", ")}.`);
    if (!response?.ok) return out.log("The server is not running, or did not answer. It tells them once it does.");
    for (const [names, what] of [
      [news.moved, "have reached it there, and given up the old address"],
      [news.told, "keep the old address too, until a new one works"],
      [news.untold, "could not be told, because their restpipe is too old or they cannot write to their disk"],
      [
        clients.filter((name) => !heard.has(name)),
        "are absent, and are told when they connect. Keep the old address until then",
      ],
    ] as const)
      if (names.length) out.log(`${names.length} ${what}: ${someOf(names, 10)}`);
  },
};
