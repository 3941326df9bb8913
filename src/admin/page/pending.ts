import { type Action, buttonFor } from "./actions.ts";
import type { NodeStatus, PeerRow } from "./answers.ts";
import { command } from "./commands.ts";
import { ago, byId, may } from "./dom.ts";
import { read } from "./requests.ts";
import { drawTable, type KeyedRow } from "./table.ts";

function dangerOf({ name, replaces }: PeerRow): string {
  return replaces
    ? `Another host has the name ${name}. Approving this one revokes that host, and cuts it off at once.`
    : "";
}

function approval(host: PeerRow): Action {
  const { name, address, fingerprint } = host;
  const question = `Let the host at ${address} in as ${name}? Its own log must show the key ${fingerprint}. ${dangerOf(host)}`;
  return [
    host.replaces ? "Approve and replace" : "Approve",
    question.trim(),
    () =>
      read(`names/${encodeURIComponent(name)}/approve`, "POST", { key: fingerprint, replace: !!host.replaces }).then(
        () => undefined,
      ),
  ];
}

export function drawPending(hosts: readonly PeerRow[], status: NodeStatus): void {
  const rows = hosts.map((host): KeyedRow => {
    const { name, address, fingerprint = name, invite, lastSeen } = host;
    const way = may(status, "admin") ? buttonFor(approval(host)) : command("ca", "approve", name, "--key", fingerprint);
    return [
      fingerprint,
      [[name, "wrap"], address, invite, lastSeen && ago(lastSeen), [dangerOf(host), "bad wrap"], [way, "wide"]],
    ];
  });
  byId("pending-list").hidden = !rows.length;
  drawTable("pending", ["Name", "Address", "Invite", "Since", "Warning", "To let it in"], rows, "");
}
