import { type ArgsDef, type CommandDef, defineCommand, renderUsage, runCommand } from "citty";
import { messageOf, stackOf, UsageError, UserError } from "../base/errors.ts";
import { VERSION } from "../base/version.ts";
import { flag } from "../config/kinds.ts";
import { suggest } from "../config/suggest.ts";
import { flagOf } from "../config/table.ts";
import { Refused } from "../event/failure.ts";
import { supplyApi } from "../handlers/supply.ts";
import { type Command, Input, optionsOf } from "./command.ts";
import { out, printing, writeAll } from "./output.ts";

const COMMANDS: Record<string, () => Promise<Command>> = {
  dev: async () => (await import("./dev.ts")).dev,
  server: async () => (await import("./nodes.ts")).server,
  client: async () => (await import("./nodes.ts")).client,
  "ca init": async () => (await import("./ca.ts")).init,
  "ca invite": async () => (await import("./ca-invites.ts")).invite,
  "ca invites": async () => (await import("./ca-invites.ts")).invites,
  "ca approve": async () => (await import("./ca-invites.ts")).approve,
  "ca issue": async () => (await import("./ca.ts")).issue,
  "ca list": async () => (await import("./ca.ts")).list,
  "ca revoke": async () => (await import("./ca-revoke.ts")).revoke,
  "ca forget": async () => (await import("./ca-revoke.ts")).forget,
  "ca move": async () => (await import("./ca-invites.ts")).move,
  "identity set": async () => (await import("./identity.ts")).set,
  "identity show": async () => (await import("./identity.ts")).show,
  init: async () => (await import("./init.ts")).init,
  call: async () => (await import("./call.ts")).call,
  connect: async () => (await import("./connect.ts")).connect,
  clients: async () => (await import("./listings.ts")).clients,
  describe: async () => (await import("./describe.ts")).describe,
  events: async () => (await import("./listings.ts")).events,
  jobs: async () => (await import("./jobs.ts")).jobs,
  audit: async () => (await import("./audit.ts")).audit,
  keygen: async () => (await import("./keygen.ts")).keygen,
  deploy: async () => (await import("./deploy.ts")).deploy,
  deployments: async () => (await import("./deployments.ts")).deployments,
  undeploy: async () => (await import("./deployments.ts")).undeploy,
  upgrade: async () => (await import("./upgrade.ts")).upgrade,
  run: async () => (await import("./script.ts")).run,
  label: async () => (await import("./label.ts")).label,
  "token create": async () => (await import("./token.ts")).create,
  "token list": async () => (await import("./token.ts")).list,
  "token revoke": async () => (await import("./token.ts")).revoke,
  backup: async () => (await import("./backup.ts")).backup,
  restore: async () => (await import("./backup.ts")).restore,
  reload: async () => (await import("./running.ts")).reload,
  health: async () => (await import("./running.ts")).health,
  config: async () => (await import("./running.ts")).config,
  doctor: async () => (await import("./doctor.ts")).doctor,
  "service install": async () => (await import("./service.ts")).install,
};

/** RestPipe 0.2's commands. The overview leaves them out. */
for (const role of ["server", "client"] as const) {
  COMMANDS[`rp_${role}_set_identity`] = async () => (await import("./old-commands.ts")).setIdentity(role);
  for (const mode of ["dev", "prod"] as const)
    COMMANDS[`rp_${role}_start_gunicorn_${mode}`] = async () => (await import("./old-commands.ts")).start(role, mode);
}

const EXAMPLES = [
  "restpipe dev                                          # try it on one machine",
  "restpipe server                                       # on the hub",
  "restpipe ca invite web1 --server hub.example.com:1234 # on the hub: prints a token",
  "restpipe client --join <token>                        # on web1",
  "curl localhost:8234/client/web1/time                  # on the hub",
];

function argsOf(command: Command, args: readonly string[]): ArgsDef {
  const positionals = Object.entries(command.positionals ?? {}).map(([name, description]) => {
    return [name.replace(/[[\]]/g, ""), { type: "positional", description, required: !name.startsWith("[") }];
  });
  const flags = Object.entries(optionsOf(command, args)).map(([name, option]) => {
    const { kind, help, short, defaultText } = option;
    const fallback = defaultText ?? (kind.hint ? option.default : undefined);
    const on = option.default === "true";
    const description = on
      ? help.replace(/^\w/, (first) => `Do not ${first.toLowerCase()}`)
      : fallback
        ? `${help} (default: ${fallback})`
        : help;
    return [
      `${on ? "no-" : ""}${flagOf(name)}`,
      { type: kind.hint ? "string" : "boolean", description, valueHint: kind.hint, alias: short },
    ];
  });
  return Object.fromEntries([...positionals, ...flags]);
}

async function printHelp(definition: CommandDef, examples: readonly string[]): Promise<void> {
  const usage = await renderUsage(definition);
  const plain = process.stdout.isTTY ? usage : Bun.stripANSI(usage);
  writeAll(
    1,
    `${plain.replace(/ +$/gm, "").trimEnd()}\n\nEXAMPLES\n\n${examples.map((line) => `  ${line}\n`).join("")}`,
  );
}

/** Help for all commands, or for one group of them. */
async function printOverview(group: string): Promise<void> {
  const members = Object.entries(COMMANDS).filter(([name]) => name.startsWith(group) && !name.startsWith("rp_"));
  const loaded = await Promise.all(
    members.map(async ([name, load]) => [name.slice(group.length), await load()] as const),
  );
  const subCommands = Object.fromEntries(
    loaded.map(([name, { description }]) => [name, defineCommand({ meta: { description } })]),
  );
  const meta = {
    name: `restpipe ${group}`.trim(),
    version: VERSION,
    description: "Call programs behind firewalls with plain HTTP",
  };
  await printHelp(
    defineCommand({ meta, subCommands }),
    group ? loaded.flatMap(([, { examples }]) => examples.slice(0, 1)) : EXAMPLES,
  );
}

/** For the scripts in `packaging`: what could follow these words. */
async function completionsAfter(words: readonly string[]): Promise<string[]> {
  const names = Object.keys(COMMANDS).filter((name) => !name.startsWith("rp_"));
  const name = names.find((each) => `${words.join(" ")} `.startsWith(`${each} `));
  const group = words.map((word) => `${word} `).join("");
  if (!name)
    return [
      ...new Set(
        names.flatMap((each) => (each.startsWith(group) ? (each.slice(group.length).split(" ")[0] ?? []) : [])),
      ),
    ];
  const command = await (COMMANDS[name] as () => Promise<Command>)();
  const options = Object.entries(optionsOf(command, words));
  const hint = options.find(([each]) => words.at(-1) === `--${flagOf(each)}`)?.[1].kind.hint;
  if (hint) return /^[a-z|]+$/.test(hint) ? hint.split("|") : [];
  const roles =
    group === `${name} ` && Object.keys(command.positionals ?? {})[0]?.includes("ROLE") ? ["server", "client"] : [];
  return [
    ...roles,
    "--help",
    ...options.map(([each, option]) => `--${option.default === "true" ? "no-" : ""}${flagOf(each)}`),
  ];
}

async function dispatch(given: readonly string[]): Promise<number> {
  if (given[0] === "--complete") {
    out.log((await completionsAfter(given.slice(1))).join("\n"));
    return 0;
  }
  const words = given[0] === "help" ? [...given.slice(1), "--help"] : given;
  const flags = given[0] === "help" || !words.includes("--") ? words : words.slice(0, words.indexOf("--"));
  const wantsHelp = flags.includes("--help") || flags.includes("-h");
  const [first = "", second = ""] = words;
  const name = [`${first} ${second}`, first].find((each) => Object.hasOwn(COMMANDS, each));
  if (!name) {
    const group = Object.keys(COMMANDS).some((each) => each.startsWith(`${first} `)) ? `${first} ` : "";
    const typed = group ? second : first;
    if (typed === "" || (wantsHelp && typed.startsWith("-"))) {
      await printOverview(group);
      return wantsHelp ? 0 : 2;
    }
    const known = Object.keys(COMMANDS).flatMap((each) =>
      each.startsWith(group) ? (each.slice(group.length).split(" ")[0] ?? []) : [],
    );
    const hint = typed.startsWith("-") ? " The command comes before its flags." : suggest(typed, known);
    throw new UsageError(`Unknown command "${group}${typed.split("=")[0]}".${hint}\nSee \`restpipe ${group}--help\`.`);
  }
  const command = await (COMMANDS[name] as () => Promise<Command>)();
  const args = words.slice(name.split(" ").length);
  const meta = { name: `restpipe ${name}`, description: command.description };
  if (wantsHelp) {
    await printHelp(defineCommand({ meta, args: argsOf(command, args) }), command.examples);
    return 0;
  }
  supplyApi();
  const input = new Input(name, command, args);
  const { result } = await printing(input.get("json", flag) ?? false, () =>
    runCommand(defineCommand({ meta, run: () => command.run(input) }), { rawArgs: [] }),
  );
  return Number(result ?? 0);
}

/** Returns the exit code: 0, 1 for a failure, 2 for a wrong call or setting. */
export async function run(args: readonly string[]): Promise<number> {
  try {
    return await dispatch(args);
  } catch (error) {
    out.error(
      error instanceof UserError || error instanceof Refused ? error.message : stackOf(error) || messageOf(error),
    );
    return error instanceof UserError ? error.exitCode : 1;
  }
}
