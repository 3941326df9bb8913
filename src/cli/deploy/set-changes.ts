import { decodeText } from "../../base/content.ts";
import { messageOf, UsageError } from "../../base/errors.ts";
import { readEnvFile } from "../../config/env-file.ts";
import { parseFleetValue, settingOfKey } from "../../config/fleet-values.ts";
import * as kinds from "../../config/kinds.ts";
import { readText } from "../../config/read-text.ts";
import { type Setting, tableFor } from "../../config/table.ts";
import { faultOfValue, faultOfVariableName } from "../../config/variables.ts";
import type { SettingChange } from "../../deploy/signer/settings-edit.ts";
import type { Input } from "../command.ts";
import { out } from "../output.ts";

// What `restpipe set` is asked to change. No error here shows a value, since that may be a secret in the wrong place.

export const SECRET: kinds.Kind<string[]> = {
  hint: "KEY[=@FILE]",
  repeats: true,
  parse: (raw) => [raw].flat().map(String),
};
export const FROM: kinds.Kind<string[]> = {
  hint: "FILE",
  repeats: true,
  parse: (raw, base) => [raw].flat().map((each) => kinds.path("FILE").parse(each, base)),
};

function changeIn(argument: string, place: number): SettingChange {
  const [key = "", value] = argument.split(/=(.*)/s);
  if (value !== undefined) return { key, value };
  if (key.endsWith("-")) return { key: key.slice(0, -1) };
  throw new UsageError(
    `Argument ${place + 2} is neither KEY=VALUE nor KEY-. Put quotes around a value that has spaces.`,
  );
}

async function readStdin(key: string): Promise<string> {
  if (process.stdin.isTTY)
    throw new UsageError(`Give the secret in a file, as in --secret ${key.slice(0, 24)}=@FILE, or pipe it in.`);
  try {
    return decodeText(await Bun.stdin.bytes()).replace(/\r+\n?/g, "\n");
  } catch (error) {
    throw new UsageError(`Cannot read the secret from stdin: ${messageOf(error)}.`);
  }
}

/** An editor or `echo` ends a line, and that is no part of a key. A value of several lines stays as it is. */
function withoutLineEnd(text: string): string {
  const line = text.replace(/\n+$/, "");
  return line.includes("\n") ? text : line;
}

async function secretsIn(input: Input, inFiles: ReadonlyMap<string, string>): Promise<SettingChange[]> {
  const given = (input.get("secret", SECRET) ?? []).map((each) => each.split(/=(.*)/s) as [string, string?]);
  const isFromStdin = ([key, source]: [string, string?]): boolean =>
    source === "-" || source === "@-" || (source === undefined && !inFiles.has(key));
  if (given.filter(isFromStdin).length > 1) throw new UsageError("Only one secret can come from stdin.");
  const changes: SettingChange[] = [];
  for (const [key, source] of given) {
    if (source === undefined && input.flags.from && !inFiles.has(key))
      throw new UsageError(`--secret names ${key.slice(0, 24)}, which is not in the file of --from.`);
    if (source !== undefined && source !== "-" && !source.startsWith("@"))
      throw new UsageError(
        `A secret cannot be on the command line, where \`ps\` and the shell's history see it. Write --secret ${key.slice(0, 24)}=@FILE, or pipe it to --secret ${key.slice(0, 24)}.`,
      );
    const read = async (): Promise<string> =>
      isFromStdin([key, source])
        ? readStdin(key)
        : readText(kinds.fullPath(process.cwd(), source?.slice(1) ?? ""), "the secret");
    const value = source === undefined && inFiles.has(key) ? inFiles.get(key) : withoutLineEnd(await read());
    if (!value)
      throw new UsageError(`The secret ${key.slice(0, 64)} is empty. To remove it, write ${key.slice(0, 64)}-.`);
    changes.push({ key, value, secret: true });
  }
  return changes;
}

function checkForDeployment({ key, value }: SettingChange): void {
  const fault = faultOfVariableName(key) ?? (value && faultOfValue(key, value));
  if (fault) throw new UsageError(fault);
}

function checkForNode({ key, value, secret }: SettingChange): void {
  if (value === undefined) return;
  const name = settingOfKey(key);
  const fault = faultOfValue(key, value);
  if (fault) throw new UsageError(fault);
  const parsed = parseFleetValue(key, value, secret === true, "/");
  if (name === "trust" && !(parsed as string[]).length)
    throw new UsageError("That would leave the hosts with no key to trust, and so with no way to be given one.");
  const { secret: isSensitive }: Setting<unknown> = tableFor("client")[name];
  const hasPassword = name === "proxy" ? value.includes("@") : isSensitive;
  if (hasPassword && secret !== true)
    out.info(`The server can read ${key}. To keep it from the server, give it with --secret.`);
}

/** The command line beats the files. Throws `UsageError`. */
export async function changesIn(input: Input, isOfNode: boolean): Promise<SettingChange[]> {
  const files = input.get("from", FROM) ?? [];
  const inFiles = new Map(files.flatMap((file) => [...readEnvFile(file)]));
  if (files.length && !inFiles.size) throw new UsageError(`${files.join(" and ")} has no line of the form NAME=VALUE.`);
  const typed = [...input.positionals.slice(1).map(changeIn), ...(await secretsIn(input, inFiles))];
  const read = Array.from(inFiles, ([key, value]): SettingChange => ({ key, value, secret: "as-before" }));
  const changes = [...new Map([...read, ...typed].map((change) => [change.key, change])).values()];
  for (const change of changes) (isOfNode ? checkForNode : checkForDeployment)(change);
  const [twice] =
    Map.groupBy(typed, ({ key }) => key)
      .entries()
      .find(([, all]) => all.length > 1) ?? [];
  if (twice) throw new UsageError(`${twice} is given twice. For other hosts, run the command again with another --to.`);
  const literal = inFiles.keys().find((key) => /\$\{\w+[:}]/.test(inFiles.get(key) ?? ""));
  if (literal) out.info(`${literal} refers to another variable. It is set as it is written, with nothing filled in.`);
  return changes;
}
