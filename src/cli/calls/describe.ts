import { METHODS, SERVER } from "../../base/names.ts";
import * as kinds from "../../config/kinds.ts";
import type { ScheduleStatus } from "../../event/schedule-status.ts";
import { fieldsOf } from "../../offers/json-schema.ts";
import type { Offer } from "../../offers/offers.ts";
import type { Command } from "../command.ts";
import { FRONT_OPTIONS, readFront } from "../local-front.ts";
import { out, printJson, printTable, shortTime } from "../output.ts";

function rowsOf({ noun, kind, verbs, methods, deployment }: Offer): unknown[][] {
  if (!methods)
    return [
      [
        kind === "http" && verbs.length === METHODS.length ? "(any)" : verbs.join(","),
        verbs.includes("CONNECT") ? noun : `${noun}/…`,
        kind,
        "",
      ],
    ];
  return Object.entries(methods).map(([verb, { parameters, required, summary, query }]) => {
    const steps = parameters.map((name, at) => `${at < required ? "" : "["}${at ? "/" : "//"}${name.toUpperCase()}`);
    const fields = Array.from(fieldsOf(query ?? {}), ([name, field]) => (field.required ? `${name}=` : `[${name}=]`));
    return [
      verb,
      noun + steps.join("") + "]".repeat(parameters.length - required) + (fields.length ? `?${fields.join("&")}` : ""),
      deployment ? `${kind} (${deployment})` : kind,
      summary ?? "",
    ];
  });
}

type NodeAnswer = {
  offers: Offer[] | null;
  degraded?: string[];
  facts?: Record<string, string>;
  schedules?: ScheduleStatus[];
};

function printSchedules(schedules: readonly ScheduleStatus[]): void {
  out.log("");
  printTable(
    ["METHOD", "SCHEDULE", "LAST RUN", "OUTCOME", "NEXT RUN"],
    schedules.map(({ method, cron, tz, last, next }) => [
      method,
      tz ? `${cron} (${tz})` : cron,
      shortTime(last?.at),
      last?.outcome,
      shortTime(next),
    ]),
  );
}

export const describe: Command = {
  description: "Show what a client, or the server, offers to this host",
  positionals: { NAME: "A client's name, or `server`" },
  options: FRONT_OPTIONS,
  examples: ["restpipe describe web1", "restpipe describe server --json"],
  async run(input): Promise<void> {
    const name = (input.positionals[0] ?? "").toLowerCase();
    const node = await (name === SERVER
      ? readFront<NodeAnswer>(input, ["client", "server"], "/_/server")
      : readFront<NodeAnswer>(input, ["server", "client"], `/_/clients/${encodeURIComponent(name)}`));
    if (input.get("json", kinds.flag)) return printJson(node);
    for (const fault of node.degraded ?? []) out.log(`${name} is degraded: ${fault}`);
    if (node.offers) printTable(["VERB", "PATH", "KIND", "SUMMARY"], node.offers.flatMap(rowsOf));
    else out.log(`${name} is not described: it has not connected yet, or runs an older restpipe.`);
    if (node.schedules?.length) printSchedules(node.schedules);
    const facts = Object.entries(node.facts ?? {}).map(([key, value]) => `@${key}=${value}`);
    if (facts.length) out.log(`\nFacts: ${facts.join(", ")}`);
  },
};
