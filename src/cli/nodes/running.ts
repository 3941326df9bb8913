import type { Reloaded } from "../../app/reload.ts";
import { UserError } from "../../base/errors.ts";
import type { Role } from "../../base/names.ts";
import * as kinds from "../../config/kinds.ts";
import { reportOf } from "../../config/report.ts";
import { settingsOf } from "../../config/table.ts";
import { withFleetSettings } from "../../host/fleet-settings.ts";
import { type RunningNode, stuckError } from "../../host/running-node.ts";
import { withWaysToServer } from "../../identity/client/client-identity.ts";
import { type Command, type Input, roleOf, settingOptions } from "../command.ts";
import { expectSuccess, flaggedSettings, nodeOf, notRunning, settingsInForce } from "../local-front.ts";
import { out, printJson, printTable } from "../output.ts";

const WHERE = settingOptions("server", ["dir", "config"]);
const EITHER = { "[ROLE]": "server or client; default: whichever runs from --dir" };
/** A handler file may await something slow as it loads. This is still less than systemd's patience. */
const RELOAD_SECONDS = 80;

/** Throws `UserError` if there is none, or one does not answer. */
async function nodesFor(input: Input): Promise<RunningNode[]> {
  const roles: Role[] = input.positionals[0] ? [roleOf(input.positionals[0])] : ["server", "client"];
  const nodes = (await Promise.all(roles.map((role) => nodeOf(input, role)))).filter((node) => node !== undefined);
  const stuck = nodes.find((node) => node.stuck);
  if (stuck) throw stuckError(stuck.role, stuck.pid);
  if (nodes.length) return nodes;
  throw notRunning(roles, (await input.settings("server")).dir);
}

export const reload: Command = {
  description: "Reload the running node, wait for it, and fail if it refused anything",
  positionals: EITHER,
  options: WHERE,
  examples: ["sudo restpipe reload"],
  async run(input): Promise<number> {
    const nodes = await nodesFor(input).catch((error) => {
      // systemd names the process. It may have no record if it is from before an upgrade.
      const pid = Number(process.env.MAINPID);
      if (!(pid > 1)) throw error;
      process.kill(pid, "SIGHUP");
      throw new UserError(`Sent SIGHUP to process ${pid}, but cannot ask it what came of that. See its log.`);
    });
    let whole = true;
    for (const { role, front } of nodes) {
      const signal = AbortSignal.timeout(RELOAD_SECONDS * 1000);
      const response = await front("/_/reload", { method: "POST", signal }).catch(() => {
        throw new UserError(
          signal.aborted
            ? `The ${role} did not finish reloading within ${RELOAD_SECONDS} s. Does its handler file hold the thread?`
            : `The ${role} ended while it was reloading. Its log may say why.`,
        );
      });
      const { refused, postponed, warning } = (await (await expectSuccess(response)).json()) as Reloaded;
      out.result({ [role]: { refused, postponed, warning } });
      if (warning) out.info(warning);
      for (const cause of refused) out.error(cause);
      if (postponed.length) out.info(`These settings take a restart to change: ${postponed.join(", ")}`);
      if (refused.length) out.info("Everything that is not named above is reloaded.");
      else out.log(`Reloaded the ${role}.`);
      whole &&= !refused.length;
    }
    return whole ? 0 : 1;
  },
};

export const health: Command = {
  description: "Exit 0 if the running server listens, or the running client is connected",
  positionals: EITHER,
  options: WHERE,
  examples: ["restpipe health"],
  async run(input): Promise<void> {
    for (const { role, front } of await nodesFor(input)) {
      const healthy = (await front("/_/health")).ok;
      out.result({ [role]: { healthy } });
      if (!healthy)
        throw new UserError(
          role === "client"
            ? "The client is not connected. See `restpipe doctor`."
            : "The server is starting or stopping.",
        );
      out.log(`The ${role} is healthy.`);
    }
  },
};

export const config: Command = {
  description:
    "Show each setting and where it came from: those of the running node, or those that these flags would give",
  positionals: { ROLE: "server or client" },
  options: (word) => {
    const role = word === "client" ? word : "server";
    return { ...settingOptions(role, settingsOf(role)) };
  },
  examples: ["sudo restpipe config server", "restpipe config client --config restpipe.toml --json"],
  async run(input): Promise<void> {
    const role = roleOf(input.positionals[0]);
    const running = flaggedSettings(input, role).length ? undefined : await settingsInForce(input, role);
    const report = running?.report ?? reportOf(withWaysToServer(await withFleetSettings(await input.settings(role))));
    if (input.get("json", kinds.flag))
      return printJson(Object.fromEntries(report.map(({ name, ...rest }) => [name, rest])));
    out.info(
      running
        ? `In force in the running ${role}, process ${running.pid}:`
        : `As a ${role} would have them if it were started here:`,
    );
    const text = (value: unknown): unknown =>
      typeof value === "object" && value !== null ? JSON.stringify(value) : value;
    printTable(
      ["SETTING", "FROM", "VALUE"],
      report.map(({ name, source, value }) => [name, source, text(value)]),
    );
  },
};
