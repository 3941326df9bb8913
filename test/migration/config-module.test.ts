import { expect, test } from "bun:test";
import { join } from "node:path";
import { startServer } from "../harness/nodes.ts";
import { eventually, fixture, freePort, startRestpipe, tempDir } from "../harness/process.ts";

test("the binary runs from 0.2's user config module", async () => {
  const server = await startServer();
  const dir = await server.issue("web1");
  const values = {
    TARGET_HOSTNAME: "127.0.0.1",
    TARGET_PORT: server.port,
    KEY_FILEPATH: join(dir, "restpipe.client.key.pem"),
    CRT_FILEPATH: join(dir, "restpipe.client.crt.pem"),
    CA_CRT_FILEPATH: join(dir, "ca.crt.pem"),
    EVENT_HANDLER_FQ_CLASS: `${fixture("handler.ts")}#default`,
    DEFAULT_CONNECTION_WAIT_TIMEOUT_S: 3,
  };
  const cwd = tempDir({
    "site/config.ts": Object.entries(values)
      .map(([name, value]) => `export const ${name} = ${JSON.stringify(value)};`)
      .join("\n"),
  });
  startRestpipe(["client", "--http", freePort()], {
    cwd,
    env: { RP_CLIENT_USER_CONFIG_MODULE: "site.config", RP_DIR: cwd },
  });
  await eventually(async () => (await server.connected()).length);
  expect(await server.json("/client/web1/time/utc")).toBe("utc");
});
