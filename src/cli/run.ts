import { messageOf, stackOf, UsageError, UserError } from "../base/errors.ts";
import { flag } from "../config/kinds.ts";
import { suggest } from "../config/suggest.ts";
import { Refused } from "../event/failure.ts";
import { supplyApi } from "../handlers/supply.ts";
import { type Command, Input } from "./command.ts";
import { COMMANDS } from "./commands.ts";
import { completionsAfter, printHelp, printOverview } from "./help.ts";
import { out, printing } from "./output.ts";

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
  if (wantsHelp) {
    await printHelp(name, command, args);
    return 0;
  }
  supplyApi();
  const input = new Input(name, command, args);
  const result = await printing<unknown>(input.get("json", flag) ?? false, () => command.run(input));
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
