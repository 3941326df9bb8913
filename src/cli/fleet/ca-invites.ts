import type { InviteListing } from "../../admin/fleet/invite-routes.ts";
import type { MoveReport } from "../../admin/fleet/move-route.ts";
import { type Approval, FINGERPRINT } from "../../admin/fleet/name-routes.ts";
import { someOf } from "../../base/lists.ts";
import { formatLabels } from "../../base/selector.ts";
import * as kinds from "../../config/kinds.ts";
import type { Invitation } from "../../identity/ca/authority.ts";
import { INVITE_KINDS, inviteOrderOf } from "../../identity/joining/invite-order.ts";
import { isShared } from "../../identity/joining/invites.ts";
import { checkInvitedName } from "../../identity/names/syntax.ts";
import type { Command } from "../command.ts";
import { out, printJson, printTable, shortTime } from "../output.ts";
import { ADMIN_OPTIONS, AdminClient, pathOfName } from "./admin-client.ts";
import { LABELS } from "./ca.ts";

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
    ...ADMIN_OPTIONS,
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
    const labels = input.get("label", LABELS) ?? [];
    const order = inviteOrderOf(name, labels, wishes);
    const admin = await AdminClient.open(input, true);
    const { id, token, warning } = await admin.post<Invitation>("invites", {
      ...wishes,
      name,
      labels,
      server: input.flags.server,
    });
    out.log(token);
    out.result({ id, token });
    if (warning) out.info(`Warning: ${warning}`);
    if (process.stderr.isTTY)
      out.info(
        `That is the invite ${id}. On ${isShared(order) ? `up to ${order.uses} hosts` : name}, within ${order.ttlSeconds} s, run: restpipe client --join <that token>`,
      );
  },
};

export const invites: Command = {
  description: "List the invites, with their ids and uses",
  options: ADMIN_OPTIONS,
  examples: ["restpipe ca invites"],
  async run(input): Promise<void> {
    const { invites: rows } = await (await AdminClient.open(input, true)).get<{ invites: InviteListing[] }>("invites");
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
  options: { key: { kind: FINGERPRINT, help: "Only if its key has this fingerprint" }, ...ADMIN_OPTIONS },
  examples: ["restpipe ca approve pos-17"],
  async run(input): Promise<void> {
    const name = input.positionals[0]?.toLowerCase() ?? "";
    const key = input.get("key", FINGERPRINT)?.toLowerCase();
    const admin = await AdminClient.open(input, true);
    const { fingerprint, address, replaces } = await admin.post<Approval>(`${pathOfName(name)}/approve`, { key });
    out.log(`Approved ${name}, with the key ${fingerprint}, from ${address}. It joins when it next asks, within 10 s.`);
    out.result({ name, fingerprint, address, replaces });
    if (replaces) out.log(`It replaces the host that had that name, whose certificates are revoked.`);
  },
};

export const move: Command = {
  description: "Tell the clients where the server will be",
  options: {
    server: { kind: server, help: "A new address, as the clients will reach it (required); repeatable" },
    ...ADMIN_OPTIONS,
  },
  examples: ["restpipe ca move --server hub2.example.com:1234"],
  async run(input): Promise<void> {
    input.require("server", server);
    const admin = await AdminClient.open(input);
    const report = await admin.post<MoveReport>("addresses", { server: input.flags.server });
    const { servers, moved, told, untold, absent } = report;
    admin.reportConfirmation(report);
    out.result({ servers, moved, told, untold, absent });
    out.log(`Clients are told that the server will be at ${servers.join(", ")}.`);
    if (!report.announced) return out.log("The server is not running, or did not answer. It tells them once it does.");
    for (const [names, what] of [
      [moved, "have reached it there, and given up the old address"],
      [told, "keep the old address too, until a new one works"],
      [untold, "could not be told, because their restpipe is too old or they cannot write to their disk"],
      [absent, "are absent, and are told when they connect. Keep the old address until then"],
    ] as const)
      if (names.length) out.log(`${names.length} ${what}: ${someOf(names, 10)}`);
  },
};
