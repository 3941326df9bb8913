import { someOf } from "../../base/lists.ts";
import type { ListedEntry } from "../../deploy/hub/settings-operations.ts";
import type { DeploymentStatus } from "../../deploy/hub/status.ts";
import { settingsNameOf, UPGRADE } from "../../deploy/statement.ts";
import { out, printTable } from "../output.ts";
import { countsOf, printHosts } from "./listing.ts";
import { shownValue } from "./set-plan.ts";
import type { HubFront } from "./signing.ts";

const SHOWN_CHARACTERS = 200;

function selectorInWords(to: string | null): string {
  return to ?? "(every host)";
}

function printEntries(name: string, entries: readonly ListedEntry[], rollout: DeploymentStatus | undefined): void {
  out.result({ name, entries, rollout: rollout ?? null });
  if (entries.length)
    printTable(
      ["KEY", "TO", "VALUE"],
      entries.map(({ key, to, value }) => [key, selectorInWords(to), shownValue(value, SHOWN_CHARACTERS)]),
    );
  else out.log(`Nothing is set for ${name}.`);
  if (!rollout) return;
  out.log(`\nThe rollout is ${rollout.state}: ${countsOf(rollout)}`);
  const behind = rollout.hosts.filter(({ state }) => state !== "current");
  if (behind.length) printHosts(rollout, behind);
}

function printValues(
  name: string,
  client: string,
  entries: readonly ListedEntry[],
  rollout: DeploymentStatus | undefined,
): void {
  const { state = null, cause = null } = rollout?.hosts.find((host) => host.client === client) ?? {};
  out.result({ name, client, state, cause, entries });
  if (entries.length)
    printTable(
      ["KEY", "FROM", "BEATS", "VALUE"],
      entries.map(({ key, to, beats = [], value }) => [
        key,
        selectorInWords(to),
        someOf(beats.map(selectorInWords), 3) || undefined,
        shownValue(value, SHOWN_CHARACTERS),
      ]),
    );
  else out.log(`No entry of ${name} matches ${client}.`);
  if (state === "current") out.log(`\n${client} has these settings.`);
  else if (state === "absent") out.log(`\n${client} is absent, and may not have these settings yet.`);
  else if (state) out.log(`\n${client} does not have these settings: ${state}${cause ? `: ${cause}` : ""}`);
  else if (entries.length && name !== UPGRADE)
    out.log(`\n${client} gets these settings once ${name} is deployed to it.`);
}

/** Prints a deployment's entries, or what one host gets and why. */
export async function listSettings(front: HubFront, name: string, client: string | undefined): Promise<void> {
  const query = client ? `?client=${encodeURIComponent(client)}` : "";
  const { entries, stands } = await front.ask<{ entries: ListedEntry[]; stands: boolean }>(
    `/_/deployments/${name}/settings${query}`,
  );
  const rollout = stands ? await front.ask<DeploymentStatus>(`/_/deployments/${settingsNameOf(name)}`) : undefined;
  if (client) printValues(name, client, entries, rollout);
  else printEntries(name, entries, rollout);
}
