import { ignore } from "../../base/errors.ts";
import type { DeploymentStatus } from "../../deploy/hub/status.ts";
import { deploymentOf, UPGRADE } from "../../deploy/statement.ts";
import type { Input } from "../command.ts";
import { itemsIn, logLineInWords } from "../fleet/logs.ts";
import { localFront } from "../local-front.ts";
import { out } from "../output.ts";

const LINES = 10;
const SHOWN_LINES = 40;
const PATIENCE_MS = 5000;

/** Prints the end of the log of a rollout's first host that has failed, if the caller may read it. */
export async function printLastLines(
  input: Input,
  { name, hosts }: DeploymentStatus,
  first: string | undefined,
): Promise<void> {
  const { client } =
    hosts.find((host) => host.client === first && host.state === "failed") ??
    hosts.find(({ state }) => state === "failed") ??
    {};
  if (!client) return;
  const deployment = deploymentOf(name) === UPGRADE ? "" : deploymentOf(name);
  const query = new URLSearchParams({ clients: client, deployment, limit: String(LINES) });
  const read = async (): Promise<string[]> => {
    const response = await (await localFront(input, ["server"]))(`/_/logs?${query}`, {
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    const items = response.ok ? (await Array.fromAsync(itemsIn(response))).flat() : [];
    return items.flatMap((item) => ("at" in item ? logLineInWords(item).trimEnd().split("\n") : []));
  };
  const lines = (await read().catch(ignore)) ?? [];
  if (lines.length) out.info(`The last lines of ${client}:\n${lines.slice(-SHOWN_LINES).join("\n")}`);
  out.info(`For more, run: restpipe logs ${client}${deployment && ` --deployment ${deployment}`}`);
}
