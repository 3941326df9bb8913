import type { Confirmation } from "../../admin/fleet/fleet-route.ts";
import type { LabelledClients } from "../../admin/fleet/label-routes.ts";
import { formatLabels } from "../../base/selector.ts";
import { parseLabelChanges } from "../../inventory/labels.ts";
import type { Command } from "../command.ts";
import { out, printTable } from "../output.ts";
import { ADMIN_OPTIONS, AdminClient } from "./admin-client.ts";

function printLabels({ clients }: LabelledClients): void {
  out.result({ clients });
  printTable(
    ["NAME", "LABELS"],
    clients.map(({ name, labels }) => [name, formatLabels(labels) || null]),
  );
}

export const label: Command = {
  description: "Set, remove or show the labels by which clients are chosen",
  positionals: { NAME: "A client, or a selector", "[LABEL...]": "KEY=VALUE sets a label, and KEY- removes one" },
  options: ADMIN_OPTIONS,
  examples: ["restpipe label web1 role=web env=prod old-", "restpipe label 'db*' role=db"],
  async run(input): Promise<void> {
    const [clients = "", ...labels] = input.positionals;
    const changes = parseLabelChanges(labels);
    const admin = await AdminClient.open(input);
    if (!changes.size) return printLabels(await admin.get(`labels?${new URLSearchParams({ clients })}`));
    const answer = await admin.post<LabelledClients & Confirmation>("labels", { clients, labels });
    printLabels(answer);
    admin.reportConfirmation(answer);
  },
};
