import type { Node } from "../app/node.ts";
import { Supervisor } from "../app/supervisor.ts";
import { type Settings, settingsOf } from "../config/table.ts";
import { describeFront } from "../front/front.ts";
import { configureLog, log } from "../telemetry/log.ts";
import { type Command, settingOptions } from "./command.ts";

/** Runs a node until a signal ends it. `load` reads the settings, now and at each reload. */
export async function serve(load: () => Promise<Settings>, onReady?: () => void): Promise<void> {
  const supervisor = new Supervisor(load);
  const settings = await load();
  configureLog(settings);
  if (settings.passedOver.length)
    log.warn(`Passing over keys of ${settings.config} that restpipe has no use for: ${settings.passedOver.join(", ")}`);
  const start =
    settings.role === "server"
      ? (await import("../app/server.ts")).startServer
      : (await import("../app/client.ts")).startClient;
  const node = await supervisor.start<Node>((control) => start(settings, control));
  const { address } = node.ingresses.front;
  if (address) log.info(`The front is on ${describeFront(address)}`);
  onReady?.();
  await supervisor.run();
}

export const server: Command = {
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
  description: "Run a client",
  options: settingOptions("client", settingsOf("client")),
  examples: [
    "restpipe client --join <token>",
    "restpipe client --handler handler.ts",
    "restpipe client --files reports=/srv/reports --forward app=http://127.0.0.1:3000",
  ],
  run: (input) => serve(() => input.settings("client")),
};
