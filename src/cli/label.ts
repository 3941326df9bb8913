import { knownMatches } from "../access/selection.ts";
import { UsageError, UserError } from "../base/errors.ts";
import { formatLabels, looksLikeSelector, parseSelector } from "../base/selector.ts";
import { parseLabelChanges } from "../identity/labels.ts";
import type { Ledger } from "../identity/ledger.ts";
import type { Command } from "./command.ts";
import { confirmInCluster } from "./confirm.ts";
import { LEDGER_OPTIONS, relabel, serverWithLedger, suggestName, withLedger } from "./ledger.ts";
import { out, printTable } from "./output.ts";

function clientsFor(given: string, ledger: Ledger, dir: string): string[] {
  const name = given.toLowerCase();
  const selector = looksLikeSelector(name) && !ledger.get(name) ? parseSelector(name) : undefined;
  if (typeof selector === "string") throw new UsageError(`Cannot choose the clients: ${selector}.`);
  if (selector?.facts.includes("state"))
    throw new UsageError(
      "`label` reads the ledger, which does not know @state. `restpipe clients` lists those clients.",
    );
  const clients = selector ? knownMatches(selector, ledger) : ledger.get(name)?.role === "client" ? [name] : [];
  if (clients.length) return clients;
  throw new UserError(
    `No client ${selector ? "matches" : "is named"} ${name} in ${dir}.${selector ? "" : suggestName(name, ledger)}\nThe client comes first, and its labels after it. A new one gets them with \`restpipe ca invite NAME --label KEY=VALUE\`.`,
  );
}

export const label: Command = {
  description: "Set, remove or show the labels by which clients are chosen",
  positionals: { NAME: "A client, or a selector", "[LABEL...]": "KEY=VALUE sets a label, and KEY- removes one" },
  options: LEDGER_OPTIONS,
  examples: ["restpipe label web1 role=web env=prod old-", "restpipe label 'db*' role=db"],
  async run(input): Promise<void> {
    const [name = "", ...words] = input.positionals;
    const changes = parseLabelChanges(words);
    const settings = await serverWithLedger(input);
    await withLedger(settings.dir, async (ledger) => {
      const clients = clientsFor(name, ledger, settings.dir);
      const changed = relabel(ledger, clients, changes);
      out.result({ clients: clients.map((name) => ({ name, labels: ledger.labels.of(name) })) });
      printTable(
        ["NAME", "LABELS"],
        clients.map((client) => [client, formatLabels(ledger.labels.of(client)) || null]),
      );
      await confirmInCluster(settings, ledger, ledger.labels.register.kind, changed);
    });
  },
};
