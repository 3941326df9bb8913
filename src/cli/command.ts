import { UsageError } from "../base/errors.ts";
import type { Role } from "../base/names.ts";
import { flag, type Kind, ValueError } from "../config/kinds.ts";
import { loadSettings } from "../config/load.ts";
import { suggest } from "../config/suggest.ts";
import { flagOf, type Setting, type SettingName, type Settings, tableFor } from "../config/table.ts";

export interface Option<Value = unknown> extends Setting<Value> {
  readonly short?: string;
}

export interface Command {
  readonly description: string;
  /** By name as help shows it. One in brackets is optional, and one with "..." repeats. */
  readonly positionals?: Readonly<Record<string, string>>;
  /** By camel-case name. A function, when they depend on the first positional. */
  readonly options:
    | Readonly<Record<string, Option>>
    | ((first: string | undefined) => Readonly<Record<string, Option>>);
  readonly examples: readonly string[];
  /** It prints no result, and so has no `--json`. */
  readonly silent?: true;
  /** May return an exit code. */
  run(input: Input): Promise<number | undefined> | Promise<void>;
}

export function settingOptions(role: Role, names: readonly SettingName[]): Record<string, Option> {
  const table = tableFor(role);
  return Object.fromEntries(names.map((name) => [name, table[name]]));
}

export function optionsOf({ options, silent }: Command, args: readonly string[]): Readonly<Record<string, Option>> {
  const own =
    typeof options === "function" ? options(args.find((arg) => arg === "server" || arg === "client")) : options;
  return silent ? own : { ...own, json: { kind: flag, help: "Print JSON" } };
}

export function roleOf(word: string | undefined): Role {
  if (word === "server" || word === "client") return word;
  throw new UsageError(`Expected "server" or "client", not "${word}".${suggest(word ?? "", ["server", "client"])}`);
}

/** A command's arguments. citty would let an unknown flag pass and keep one value of a repeated one, so they are read here. */
export class Input {
  readonly positionals: string[] = [];
  readonly flags: Record<string, string | string[] | boolean> = {};

  constructor(
    private readonly name: string,
    command: Command,
    readonly args: readonly string[],
  ) {
    const options = optionsOf(command, args);
    const rest = [...args];
    for (let arg = rest.shift(); arg !== undefined; arg = rest.shift()) {
      if (arg === "--") this.positionals.push(...rest.splice(0));
      else if (/^-./.test(arg)) this.readFlag(arg, rest, options);
      else this.positionals.push(arg);
    }
    const names = Object.keys(command.positionals ?? {});
    const missing = names.slice(this.positionals.length).filter((each) => !each.startsWith("["));
    const usage = `Usage: restpipe ${[name, ...names].join(" ")} [flags]`;
    if (missing.length) throw new UsageError(`Missing ${missing.join(" and ")}.\n${usage}`);
    // It is not repeated, since it may be a token whose flag was forgotten.
    const hint = this.flags.join ? " If the token was wrapped over lines, put quotes around it." : "";
    if (this.positionals.length > names.length && !names.at(-1)?.includes("..."))
      throw new UsageError(`Too many arguments: ${name} takes ${names.length || "none but flags"}.${hint}\n${usage}`);
  }

  /** The value of one of the command's own flags. */
  get<Value>(name: string, kind: Kind<Value>): Value | undefined {
    try {
      return this.flags[name] === undefined ? undefined : kind.parse(this.flags[name], process.cwd());
    } catch (error) {
      if (!(error instanceof ValueError)) throw error;
      throw new UsageError(
        `Bad value ${JSON.stringify(String(this.flags[name]))} for --${flagOf(name)}: ${error.message}.`,
      );
    }
  }

  require<Value>(name: string, kind: Kind<Value>): Value {
    const value = this.get(name, kind);
    if (value === undefined)
      throw new UsageError(`Missing --${flagOf(name)} ${kind.hint}.\nSee \`restpipe ${this.name} --help\`.`);
    return value;
  }

  settings(role: Role): Promise<Settings> {
    return loadSettings(role, this.flags);
  }

  private readFlag(arg: string, rest: string[], options: Readonly<Record<string, Option>>): void {
    const [, typed = "", inline] = (arg.startsWith("--") ? /^(--[^=]*)(?:=(.*))?$/s : /^(-.)(.+)?$/s).exec(arg) ?? [];
    const entries = Object.entries(options);
    const negated = entries.find(([name, { kind }]) => !kind.hint && typed === `--no-${flagOf(name)}`);
    const [name, option] =
      negated ?? entries.find(([each, { short }]) => typed === `--${flagOf(each)}` || typed === `-${short}`) ?? [];
    if (!name || !option) {
      const known = entries.flatMap(([each, setting]) =>
        setting.default === "true" ? `--no-${flagOf(each)}` : `--${flagOf(each)}`,
      );
      throw new UsageError(
        `Unknown flag ${typed} for \`restpipe ${this.name}\`.${suggest(typed, known)}\nSee \`restpipe ${this.name} --help\`.`,
      );
    }
    if (!option.kind.hint) {
      this.flags[name] = negated ? false : (inline ?? true);
      return;
    }
    const value = inline ?? (rest[0]?.startsWith("--") ? undefined : rest.shift());
    if (value === undefined) throw new UsageError(`${typed} needs a value: ${typed} ${option.kind.hint}`);
    this.flags[name] = option.kind.repeats ? [...[this.flags[name] ?? []].flat().map(String), value] : value;
  }
}
