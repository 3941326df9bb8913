import { existsSync } from "node:fs";
import { ignore } from "../../base/errors.ts";
import type { Role } from "../../base/names.ts";
import { flag } from "../../config/kinds.ts";
import { loadSettings } from "../../config/load.ts";
import { type Settings, settingsOf } from "../../config/table.ts";
import { diagnose } from "../../host/doctor.ts";
import type { Finding } from "../../host/doctor-network.ts";
import { withFleetSettings } from "../../host/fleet-settings.ts";
import { pathsOf } from "../../identity/identity.ts";
import { type Command, type Input, roleOf, settingOptions } from "../command.ts";
import { flaggedSettings, nodeOf, settingsInForce } from "../local-front.ts";
import { out, printJson } from "../output.ts";

/** The role that is running. Else a server if the directory holds only a server's identity. */
async function guessRole(input: Input): Promise<Role> {
  if (input.flags.join) return "client";
  for (const role of ["client", "server"] as const) if (await nodeOf(input, role).catch(ignore)) return role;
  const has = (role: Role): Promise<boolean> =>
    input.settings(role).then(
      (settings) => existsSync(pathsOf(settings).crt),
      () => false,
    );
  return !(await has("client")) && (await has("server")) ? "server" : "client";
}

export const doctor: Command = {
  description: "Check a node from its settings to the server's hello, and name the first thing wrong",
  positionals: { "[ROLE]": "server or client; default: whichever has an identity in --dir" },
  options: {
    ...settingOptions("server", settingsOf("server")),
    ...settingOptions("client", settingsOf("client")),
  },
  examples: [
    "restpipe doctor",
    "restpipe doctor --join <token>",
    "restpipe doctor client --config /etc/restpipe/restpipe.toml",
  ],
  async run(input): Promise<number> {
    const role = input.positionals[0] ? roleOf(input.positionals[0]) : await guessRole(input);
    const json = input.get("json", flag);
    const findings: Finding[] = [];
    const running = input.flags.config ? undefined : await settingsInForce(input, role);
    // Read anew, so that what has been broken since it started is found before a restart finds it.
    const load = async (): Promise<Settings> => {
      const own = await input.settings(role);
      if (!running) return withFleetSettings(own);
      const { flags, env, defaults, cwd } = running.launch;
      Object.assign(process.env, env);
      const given = flaggedSettings(input, role).map((name) => [name, own[name]]);
      return {
        ...(await loadSettings(role, flags, env, defaults, cwd).then(withFleetSettings)),
        ...Object.fromEntries(given),
      };
    };
    for await (const finding of diagnose(load, running?.pid)) {
      findings.push(finding);
      if (!json)
        out.log(
          `${finding.ok ? "ok  " : "FAIL"}  ${finding.check.padEnd(12)} ${finding.detail.replaceAll("\n", `\n${" ".repeat(19)}`)}`,
        );
    }
    if (json) printJson(findings);
    return findings.every(({ ok }) => ok) ? 0 : 1;
  },
};
