import type { Node } from "../app/node.ts";
import { Supervisor } from "../app/supervisor.ts";
import type { Role } from "../base/names.ts";
import { type Settings, settingsOf } from "../config/table.ts";
import { describeFront } from "../front/front.ts";
import { configureLog, log } from "../telemetry/log.ts";
import { type Command, type Input, settingOptions } from "./command.ts";

async function serve(input: Input, role: Role, start: (settings: Settings) => Promise<Node>): Promise<void> {
  const supervisor = new Supervisor(() => input.settings(role));
  const settings = await input.settings(role);
  configureLog(settings);
  const node = await supervisor.start(start(settings));
  if (node.front.address) log.info(`The front is on ${describeFront(node.front.address)}`);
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
  async run(input): Promise<void> {
    await serve(input, "server", (await import("../app/server.ts")).startServer);
  },
};

export const client: Command = {
  description: "Run a client",
  options: settingOptions("client", settingsOf("client")),
  examples: [
    "restpipe client --join <token>",
    "restpipe client --handler handler.ts",
    "restpipe client --files reports=/srv/reports --forward app=http://127.0.0.1:3000",
  ],
  async run(input): Promise<void> {
    await serve(input, "client", (await import("../app/client.ts")).startClient);
  },
};
