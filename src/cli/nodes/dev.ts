import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { startClient } from "../../app/client.ts";
import { fleetStateIn } from "../../app/fleet-state.ts";
import type { Node } from "../../app/node.ts";
import { startServer } from "../../app/server.ts";
import { Supervisor } from "../../app/supervisor.ts";
import { formatHostPort } from "../../base/address.ts";
import { UsageError, UserError } from "../../base/errors.ts";
import type { Role } from "../../base/names.ts";
import { until } from "../../base/wait.ts";
import { readEnvFile } from "../../config/env-file.ts";
import { path } from "../../config/kinds.ts";
import { loadSettings } from "../../config/load.ts";
import { type Flags, type Settings, tableFor } from "../../config/table.ts";
import { faultOfValue, faultOfVariableName } from "../../config/variables.ts";
import { Authority } from "../../identity/ca/authority.ts";
import { createAuthority, readIssuer } from "../../identity/ca/files.ts";
import { defaultPaths } from "../../identity/identity.ts";
import { Ledger } from "../../storage/ledger.ts";
import { configureLog } from "../../telemetry/log.ts";
import { BindError } from "../../transport/bind-error.ts";
import { type Command, settingOptions } from "../command.ts";
import { out } from "../output.ts";

const NAME = "localhost";
const ENV_FILE = path("FILE");

/** Returns a function that reads the file into the environment, which handlers inherit. That throws `UserError`. */
function variablesFrom(file: string): () => void {
  const before = { ...process.env };
  let names: string[] = [];
  return () => {
    const variables = readEnvFile(file);
    for (const [name, value] of variables) {
      const fault = faultOfVariableName(name) ?? faultOfValue(name, value);
      if (fault) throw new UsageError(`In ${file}: ${fault}`);
    }
    for (const name of names)
      if (before[name] === undefined) delete process.env[name];
      else process.env[name] = before[name];
    names = [...variables.keys()];
    Object.assign(process.env, Object.fromEntries(variables));
  };
}

async function makeIdentities(root: string): Promise<void> {
  const paths = defaultPaths("server", join(root, "server"));
  await createAuthority(paths);
  const state = fleetStateIn(await Ledger.open(paths.dir));
  await new Authority(readIssuer(paths), state).issue(NAME, "client", join(root, "client"), []);
  state.ledger.close();
}

function curl({ ingresses: { front }, settings }: Node, path: string): string[] {
  const { address } = front;
  if (!address) return [];
  const base =
    "unix" in address
      ? `--unix-socket ${address.unix} localhost`
      : formatHostPort(address).replace("127.0.0.1", "localhost");
  return [`  curl ${settings.httpToken ? '-H "Authorization: Bearer $RP_HTTP_TOKEN" ' : ""}${base}${path}`];
}

function suggestions(server: Node, client: Node): string {
  const own = server.handlers.examplePaths();
  const theirs = client.handlers.examplePaths();
  const lines = [
    ...own.flatMap((path) => curl(client, `/server/${path}`)),
    ...theirs.flatMap((path) => curl(server, `/client/${NAME}/${path}`)),
  ];
  const { address } = server.ingresses.front;
  const page = address && "port" in address ? `\nStatus page: http://${formatHostPort(address)}/_/` : "";
  const watching = server.settings.handler
    ? `\n${server.settings.handler.file} runs on both sides, and reloads when you save it.`
    : "";
  const next = client.settings.trust?.length
    ? `\nTo try a deployment: restpipe deploy NAME FILE --to ${NAME} --sign KEY`
    : "\nTo put a handler on real hosts, see `restpipe keygen --help` and `restpipe deploy --help`.";
  return `A server and a client named ${NAME} are connected. Try:\n\n${lines.join("\n")}\n${page}${watching}${next}`;
}

export const dev: Command = {
  silent: true,
  description: "Run a server and a client on loopback with a throwaway CA, and reload the handler on save",
  options: {
    ...settingOptions("server", ["handler", "files", "forward", "expose", "config"]),
    isolate: { ...tableFor("server").isolate, default: "true", help: "Run the handler in a process of its own" },
    env: { kind: ENV_FILE, help: "Give the handler the variables in this file, as `restpipe set` does on a host" },
    ...settingOptions("client", ["trust"]),
    serverHttp: { ...tableFor("server").http, help: "The server's front" },
    clientHttp: { ...tableFor("client").http, help: "The client's front" },
    ...settingOptions("server", [
      "handlerMemory",
      "handlerStall",
      "timeout",
      "maxBody",
      "maxInflight",
      "statusCodes",
      "traceback",
      "statsd",
      "logLevel",
      "logFormat",
      "accessLog",
    ]),
  },
  examples: ["restpipe dev", "restpipe init && restpipe dev --handler handler.ts", "restpipe dev --files docs=./docs"],
  async run(input): Promise<void> {
    const root = mkdtempSync(join(tmpdir(), "restpipe-dev-"));
    process.on("exit", () => rmSync(root, { recursive: true, force: true }));
    const envFile = input.get("env", ENV_FILE);
    const readVariables = envFile && variablesFrom(envFile);
    const env = { ...process.env };
    let pipeAddress = "";
    // Whatever the environment says of a real node's identity and peers must not reach this pair.
    const settingsFor = async (role: Role): Promise<Settings> => {
      if (readVariables) readVariables();
      const { keyFile, crtFile, caFile, http } = tableFor(role);
      const identity = {
        dir: join(root, role),
        keyFile: keyFile.default,
        crtFile: crtFile.default,
        caFile: caFile.default,
      };
      const fixed: Flags = {
        ...identity,
        listen: "127.0.0.1:0",
        server: pipeAddress,
        proxy: "off",
        watch: true,
        drain: "1",
        http: input.flags[`${role}Http`] ?? http.default,
      };
      const settings = await loadSettings(role, { ...input.flags, ...fixed }, env, { isolate: true });
      return {
        ...settings,
        expose: settings.expose?.filter(({ target }) => !target === (role === "client")),
        cluster: undefined,
        join: undefined,
        serverName: undefined,
        crl: undefined,
        listenWs: undefined,
        httpCrt: undefined,
        httpKey: undefined,
      };
    };
    const supervisor = new Supervisor(settingsFor);
    if (envFile) supervisor.alsoWatch(envFile);
    const settings = await settingsFor("server");
    configureLog(settings);
    await makeIdentities(root);
    const named =
      (flag: string) =>
      (error: unknown): never => {
        throw error instanceof BindError && error.flag === "--http"
          ? new BindError(error.error, error.where, flag)
          : error;
      };
    const server = await supervisor
      .start((control) => startServer(settings, control, true))
      .catch(named("--server-http"));
    pipeAddress = formatHostPort(server.address);
    const client = await supervisor
      .start(async (control) => startClient(await settingsFor("client"), control))
      .catch(named("--client-http"));
    if (!(await until(() => client.healthy(), performance.now() + 10_000)))
      throw new UserError("The client did not connect within 10 s. The log above says why.");
    const running = supervisor.run();
    out.log(suggestions(server, client));
    await running;
  },
};
