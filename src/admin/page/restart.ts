import { RESTART_SECONDS } from "../../base/rollout.ts";
import type { Action } from "./actions.ts";
import type { DeploymentRow } from "./answers.ts";
import { aFewOf } from "./dom.ts";
import { accepted, linesOf, send } from "./requests.ts";

interface RestartLine {
  client: string | null;
  delivery?: string;
  data?: { restarted: boolean };
  exception?: { class: string; message: string };
}

function outcomeOf({ delivery, data, exception }: RestartLine): string {
  if (!exception) return data?.restarted ? "Restarted" : "Not running it";
  if (exception.class === "Skipped") return "Skipped, since too many have failed";
  return `${delivery === "unknown" ? "May or may not have restarted" : "Failed"} (${exception.message})`;
}

/** The same call as `restpipe restart` makes. `only` is one host's name. */
export function restartOf({ name, to, batch, maxFailures, settle }: DeploymentRow, only?: string): Action {
  const headers = {
    "x-event-batch": String(batch),
    "x-event-max-failures": String(maxFailures),
    "x-event-timeout": String(settle + RESTART_SECONDS),
  };
  const query = new URLSearchParams({ name, settle: String(settle) });
  const where = only ?? `each connected host in ${to}, ${batch} at a time`;
  return [
    "Restart",
    `Restart the process of ${name} on ${where}? Its calls wait meanwhile. Keep this page open until that has ended.`,
    async (tell) => {
      const path = `../client/${encodeURIComponent(`${only ?? to},*`)}/@restart?${query}`;
      const response = await accepted(await send(path, { method: "POST", headers }));
      const hosts: RestartLine[] = [];
      const summary = (): string[] =>
        Array.from(
          Map.groupBy(hosts, outcomeOf),
          ([words, same]) => `${words}: ${aFewOf(same.map(({ client }) => client ?? "the hosts of another server"))}`,
        );
      try {
        for await (const lines of linesOf<RestartLine>(response)) {
          hosts.push(...lines);
          tell(["Under way…", ...summary()].join("\n"));
        }
      } catch {
        return [
          ...summary(),
          "The node stopped answering. The hosts that were restarting go on with it, and no other begins.",
        ];
      }
      const absent = response.headers.get("fan-out-absent-names")?.split(",").map(decodeURIComponent) ?? [];
      const all = [...summary(), ...(absent.length ? [`Not restarted, because absent: ${aFewOf(absent)}`] : [])];
      return all.length ? all : ["No connected host matches."];
    },
  ];
}
