import type { Node } from "../../app/node.ts";
import { Supervisor } from "../../app/supervisor.ts";
import { ignore } from "../../base/errors.ts";
import { INSTALLED, VERSION } from "../../base/version.ts";
import { loadSettings } from "../../config/load.ts";
import { type Settings, settingsOf } from "../../config/table.ts";
import { describeFront } from "../../front/front.ts";
import type { Handover } from "../../host/handover.ts";
import { configureLog, log } from "../../telemetry/log.ts";
import { type Command, settingOptions } from "../command.ts";

/** How a client comes to run a binary from its pipe. `basics` reads only the settings that that takes. */
interface Upgrading {
  readonly handover: Handover;
  basics(): Promise<Settings>;
}

/** Runs a node until a signal ends it. `load` reads the settings, now and at each reload. */
export async function serve(load: () => Promise<Settings>, onReady?: () => void, upgrading?: Upgrading): Promise<void> {
  const supervisor = new Supervisor(load);
  const handover = upgrading?.handover;
  const settings = await load().catch(async (error) => {
    // A later version may know a setting that this one does not.
    const basics = await upgrading?.basics().catch(ignore);
    if (basics) await handover?.choose(basics, undefined);
    throw error;
  });
  configureLog(settings);
  await handover?.choose(settings, settings);
  if (settings.passedOver.length)
    log.warn(`Passing over keys of ${settings.config} that restpipe has no use for: ${settings.passedOver.join(", ")}`);
  if (INSTALLED)
    log.info(`This is restpipe ${VERSION}, from an upgrade. The installed one is ${INSTALLED.version}`, {
      binary: process.execPath,
    });
  await supervisor.keepOutputOf(settings);
  const node = await supervisor
    .start<Node>(async (control) =>
      settings.role === "server"
        ? (await import("../../app/server.ts")).startServer(settings, control)
        : (await import("../../app/client.ts")).startClient(
            settings,
            control,
            handover?.forNode(settings.dir, supervisor),
          ),
    )
    .catch((error) => {
      handover?.startFailed(error);
      throw error;
    });
  handover?.started(node);
  if (handover) supervisor.exitListeners.push((where) => handover.endedByHandler(where));
  const { address } = node.ingresses.front;
  if (address) log.info(`The front is on ${describeFront(address)}`);
  onReady?.();
  await supervisor.run();
  handover?.stopped();
  if (supervisor.restarting) handover?.startOver();
}

export const server: Command = {
  silent: true,
  description: "Run a server; with no identity in --dir, it creates a CA and its own certificate",
  options: settingOptions("server", settingsOf("server")),
  examples: [
    "restpipe server",
    "restpipe server --handler handler.ts --config restpipe.toml",
    "restpipe server --http unix:/run/restpipe/server.sock --http-group www-data",
  ],
  run: (input) => serve(() => input.settings("server")),
};

export const client: Command = {
  silent: true,
  description: "Run a client",
  options: settingOptions("client", settingsOf("client")),
  examples: [
    "restpipe client --join <token>",
    "restpipe client --handler handler.ts",
    "restpipe client --files reports=/srv/reports --forward app=http://127.0.0.1:3000",
  ],
  async run(input): Promise<void> {
    const { FleetSettings, withFleetSettings } = await import("../../host/fleet-settings.ts");
    const fleet = new FleetSettings(() => input.settings("client"));
    const handover = new (await import("../../host/handover.ts")).Handover(process.argv.slice(2), fleet);
    const basics = (): Promise<Settings> =>
      loadSettings("client", input.flags, process.env, {}, process.cwd(), ["dir", "trust", "localSettings"]).then(
        withFleetSettings,
      );
    await serve(() => fleet.load(), undefined, { handover, basics }).catch((error) => {
      handover.failed(error);
      throw error;
    });
  },
};
