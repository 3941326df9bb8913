import { existsSync } from "node:fs";
import { checkSettings } from "../../app/ingresses.ts";
import { UserError } from "../../base/errors.ts";
import * as kinds from "../../config/kinds.ts";
import { givenOutsideFile, loadSettings, SYSTEM_DIR } from "../../config/load.ts";
import { settingsOf } from "../../config/table.ts";
import { dialVariables, keptBackBySudo } from "../../host/dial-variables.ts";
import { accountOf, installService, keptVariables, unreadable, unwritable } from "../../host/install-service.ts";
import { renderUnit } from "../../host/unit.ts";
import { pathsOf } from "../../identity/identity.ts";
import { isUnwritten, tokenFileIn } from "../../identity/joining/token.ts";
import { program } from "../../runtime/own-process.ts";
import { type Command, roleOf, settingOptions } from "../command.ts";
import { out, writeAll } from "../output.ts";

const USER = kinds.text("USER", /^[a-z_][\w-]{0,31}$/, "a user's name");
const ROOT = kinds.path("DIR");

export const install: Command = {
  description: "Write a hardened systemd unit that runs a node with these flags",
  positionals: { ROLE: "server or client" },
  options: (role) => ({
    print: { kind: kinds.flag, help: "Only print the unit" },
    user: { kind: USER, help: "The user to run as, created if missing", default: "restpipe" },
    root: { kind: ROOT, help: "Write the unit and its secrets under this directory, as for an image", default: "/" },
    ...settingOptions(role === "client" ? "client" : "server", settingsOf(role === "client" ? "client" : "server")),
  }),
  examples: [
    "sudo restpipe service install server --handler /etc/restpipe/handler.ts",
    "sudo restpipe service install client --join <token> --files reports=/srv/reports",
    "restpipe service install client --print",
  ],
  async run(input): Promise<void> {
    const role = roleOf(input.positionals[0]);
    const settings = await loadSettings(role, input.flags, { ...process.env, STATE_DIRECTORY: SYSTEM_DIR });
    // What would stop the service from starting is better found now.
    await checkSettings(settings);
    if (settings.handler && !(await Bun.file(settings.handler.file).exists()))
      throw new UserError(`The handler file ${settings.handler.file} does not exist.`);
    const plan = {
      settings,
      given: givenOutsideFile(role, input.flags),
      program: program(),
      user: input.get("user", USER) ?? "restpipe",
      variables: dialVariables(settings, process.env),
    };
    const unit = renderUnit(plan);
    const lost = keptBackBySudo(settings);
    if (lost.length)
      out.info(
        `sudo did not pass on ${lost.join(", ")}. If the service needs that to reach its server, install again with: sudo --preserve-env=${lost.join()} restpipe …`,
      );
    if (role === "client" && !settings.join && !existsSync(pathsOf(settings).crt))
      out.info(`There is no client identity in ${settings.dir} yet. The service needs one there, or --join.`);
    const awaited = tokenFileIn(settings.join);
    if (awaited && isUnwritten(awaited))
      out.info(
        `There is no token in ${awaited} yet. The service will wait for one, which the user ${plan.user} must be able to read.`,
      );
    if (!input.get("print", kinds.flag)) {
      const root = input.get("root", ROOT) ?? "/";
      const path = installService(plan, unit, root);
      out.result({ name: unit.name, path });
      if (unit.secrets.size)
        out.info(`The service gets ${[...unit.secrets.keys()].join(", ")} from ${unit.secretsPath}.`);
      const kept = keptVariables(unit, root);
      if (kept.length)
        out.info(
          `${unit.secretsPath} still has ${kept.join(", ")} from before. A variable overrides the config file, so remove any that you no longer want.`,
        );
      out.log(
        `Wrote ${path}. Start it with:\n  systemctl daemon-reload && systemctl enable ${unit.name} && systemctl restart ${unit.name}`,
      );
      return;
    }
    if (input.get("json", kinds.flag)) out.result({ name: unit.name, unit: unit.text });
    else writeAll(1, unit.text);
    if (unit.secrets.size)
      out.info(
        `Secrets are left out. Put ${[...unit.secrets.keys()].join(", ")} in ${unit.secretsPath}, with mode 600.`,
      );
    for (const path of new Set(unreadable(unit, accountOf(plan.user))))
      out.info(`The user ${plan.user} will not be able to read ${path}.`);
    for (const path of unwritable(unit, accountOf(plan.user)))
      out.info(`The user ${plan.user} will not be able to write ${path}.`);
  },
};
