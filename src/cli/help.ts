import { type ArgsDef, defineCommand, renderUsage } from "citty";
import { VERSION } from "../base/version.ts";
import { flagOf } from "../config/table.ts";
import { type Command, optionsOf } from "./command.ts";
import { COMMAND_GROUPS, LISTED_COMMANDS } from "./commands.ts";
import { writeAll } from "./output.ts";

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

function section(title: string, lines: readonly string[]): string {
  return `${title.toUpperCase()}\n\n${lines.map((line) => `  ${line}\n`).join("")}`;
}

export async function printHelp(name: string, command: Command, args: readonly string[]): Promise<void> {
  const meta = { name: `restpipe ${name}`, description: command.description };
  const usage = await renderUsage(defineCommand({ meta, args: argsOf(command, args) }));
  const plain = process.stdout.isTTY ? usage : Bun.stripANSI(usage);
  writeAll(1, `${plain.replace(/ +$/gm, "").trimEnd()}\n\n${section("Examples", command.examples)}`);
}

/** Lists the commands by task. With a `prefix` such as "ca ", it lists only those that start with it. */
export async function printOverview(prefix: string): Promise<void> {
  const names = Object.keys(LISTED_COMMANDS).filter((name) => name.startsWith(prefix));
  const width = Math.max(...names.map((name) => name.length - prefix.length));
  const sections = [
    `Call programs behind firewalls with plain HTTP (restpipe v${VERSION})\n`,
    `USAGE restpipe ${prefix}COMMAND [FLAGS]\n`,
  ];
  const firstExamples: string[] = [];
  for (const [task, loaders] of Object.entries(COMMAND_GROUPS)) {
    const lines: string[] = [];
    for (const [name, load] of Object.entries(loaders).filter(([each]) => names.includes(each))) {
      const { description, examples } = await load();
      lines.push(`${name.slice(prefix.length).padEnd(width)}  ${description}`);
      firstExamples.push(...examples.slice(0, 1));
    }
    if (lines.length) sections.push(section(task, lines));
  }
  sections.push(section("Examples", prefix ? firstExamples : EXAMPLES));
  sections.push(`Run \`restpipe ${prefix}COMMAND --help\` for a command's flags.\n`);
  writeAll(1, sections.join("\n"));
}

/** What could follow these words. The completion scripts in `packaging` ask for it. */
export async function completionsAfter(words: readonly string[]): Promise<string[]> {
  const names = Object.keys(LISTED_COMMANDS);
  const name = names.find((each) => `${words.join(" ")} `.startsWith(`${each} `));
  const group = words.map((word) => `${word} `).join("");
  if (!name)
    return [
      ...new Set(
        names.flatMap((each) => (each.startsWith(group) ? (each.slice(group.length).split(" ")[0] ?? []) : [])),
      ),
    ];
  const command = await (LISTED_COMMANDS[name] as () => Promise<Command>)();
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
