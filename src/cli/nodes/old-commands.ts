import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { UserError } from "../../base/errors.ts";
import type { Role } from "../../base/names.ts";
import { loadSettings, SYSTEM_DIR } from "../../config/load.ts";
import { type Flags, type SettingName, type Settings, settingsOf } from "../../config/table.ts";
import { detach, enterDaemon } from "../../host/daemon.ts";
import { pathsOf, readProfile, writeProfile } from "../../identity/identity.ts";
import { type Command, type Input, type Option, settingOptions } from "../command.ts";
import { out } from "../output.ts";
import { installFiles } from "./identity.ts";
import { serve } from "./nodes.ts";

// RestPipe 0.2's six commands, for a symlink to the binary that has one of their names.

function placesOf(role: Role): { dir: string; http: string } {
  return { dir: SYSTEM_DIR, http: `unix:/tmp/rp${role}.gunicorn.sock` };
}

function optionsFor(role: Role, names: readonly SettingName[]): Record<string, Option> {
  const defaults: Record<string, string> = { ...placesOf(role), httpMode: "666, or 660 with --http-group" };
  const options = Object.entries(settingOptions(role, names));
  return Object.fromEntries(
    options.map(([name, option]) => [name, { ...option, defaultText: defaults[name] ?? option.defaultText }]),
  );
}

/** Any user may open its sockets, as any may reach a front's default port. */
function settingsFor(role: Role, input: Input): Promise<Settings> {
  const load = (more: Flags): Promise<Settings> =>
    loadSettings(role, input.flags, process.env, { ...placesOf(role), ...more });
  return load({}).then((settings) => (settings.httpGroup ? settings : load({ httpMode: "666" })));
}

export function setIdentity(role: Role): Command {
  return {
    description: `Install the ${role}'s key and certificate, and set any old ones aside`,
    positionals: {
      KEY: "The private key",
      CRT: "Its certificate",
      "[CA]": "The CA's certificate; default: the ca.crt.pem beside CRT",
    },
    options: optionsFor(role, ["dir", "keyPassphrase", "config"]),
    examples: [`rp_${role}_set_identity ${role}.key.pem ${role}.crt.pem${role === "server" ? " ca.crt.pem" : ""}`],
    async run(input): Promise<void> {
      const [key = "", crt = "", given] = input.positionals;
      const settings = await settingsFor(role, input);
      const beside = resolve(dirname(crt), "ca.crt.pem");
      const ca = given ?? [beside, pathsOf(settings).ca].find(existsSync);
      if (!ca) {
        throw new UserError(
          `There is no CA certificate at ${beside}, and restpipe verifies the other side with one.\nCopy it there, or give it as a third argument.`,
        );
      }
      installFiles(settings, { key, crt, ca }, true);
      const { servers } = role === "client" ? readProfile(dirname(crt)) : {};
      if (servers?.length) writeProfile(settings.dir, { servers });
    },
  };
}

export function start(role: Role, mode: "dev" | "prod"): Command {
  const name = `rp_${role}_start_gunicorn_${mode}`;
  return {
    silent: true,
    description: `Run a ${role} in the ${mode === "dev" ? "foreground" : "background"}, with its front on RestPipe 0.2's socket`,
    options: optionsFor(role, settingsOf(role)),
    examples: [name],
    async run(input): Promise<void> {
      const ready = enterDaemon();
      if (mode === "dev" || ready) return serve(() => settingsFor(role, input), ready);
      const { pid, who, log } = await detach(await settingsFor(role, input), [name, ...input.args]);
      out.log(`The ${role} runs as ${who}, with the process id ${pid}, and logs to ${log}.`);
      out.log(`Nothing restarts it. For that, stop it and see \`restpipe service install ${role} --help\`.`);
    },
  };
}
