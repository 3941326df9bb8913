import { extname } from "node:path";
import { messageOf, UsageError, UserError } from "../base/errors.ts";
import { importUserModule } from "./modules.ts";
import { withNumeralsAsTyped } from "./numerals.ts";
import { readText } from "./read-text.ts";
import { repeatedInJson, repeatedInYaml } from "./repeated-keys.ts";

const PARSERS: Record<string, (text: string) => unknown> = {
  ".toml": (text) => Bun.TOML.parse(text),
  ".json": (text) => Bun.JSONC.parse(text),
  ".yaml": (text) => Bun.YAML.parse(text),
  ".yml": (text) => Bun.YAML.parse(text),
};

/**
 * Finds the line of a syntax error, since the parsers do not give it. That is the first line at which the file, cut off
 * there, fails with the same message. Returns 0 if there is none.
 */
function faultyLine(text: string, parser: (text: string) => unknown, message: string): number {
  const lines = text.split("\n", 2000);
  const failsBy = (_: string, index: number): boolean => {
    try {
      parser(`${lines.slice(0, index + 1).join("\n")}\n`);
      return false;
    } catch (error) {
      return messageOf(error) === message;
    }
  };
  return lines.findIndex(failsBy) + 1;
}

async function parse(path: string): Promise<[values: unknown, asTyped?: unknown]> {
  const extension = extname(path).toLowerCase();
  if (/^\.([cm]?[jt]s|py)$/.test(extension)) {
    const { default: main, ...named } = await importUserModule(path, "the config file");
    return [{ ...named, ...(main as object) }];
  }
  const parser = PARSERS[extension];
  if (!parser)
    throw new UserError(`Cannot read the config file ${path}: its name must end in .toml, .json, .yaml or .ts.`);
  const text = readText(path, "the config file");
  let values: [values: unknown, asTyped?: unknown];
  try {
    values = text.trim() ? [parser(text), withNumeralsAsTyped(text, parser)] : [{}];
  } catch (error) {
    const at = faultyLine(text, parser, messageOf(error));
    const pasted = /[\u00a0\u2018-\u201d]/.test(text.split("\n")[at - 1] ?? "");
    const hint = pasted ? "\nThat line has a no-break space or a curly quote. Type it again." : "";
    throw new UserError(`Cannot read the config file ${path}${at ? `, line ${at}` : ""}: ${messageOf(error)}${hint}`);
  }
  const twice =
    extension === ".toml" ? undefined : await (extension === ".json" ? repeatedInJson : repeatedInYaml)(text);
  if (!twice) return values;
  throw new UserError(
    `Cannot read the config file ${path}, line ${twice.line}: it has the key ${twice.key} twice. Put the two together${extension === ".json" ? "" : ', or if a new item of a list starts there, put "- " before it'}.`,
  );
}

/** The keys and values of a config file, unchecked. */
export async function readConfigFile(path: string): Promise<Record<"values" | "asTyped", Record<string, unknown>>> {
  const [given, asTyped] = await parse(path).catch((error) => {
    throw error instanceof UserError ? new UsageError(error.message) : error;
  });
  const values = given ?? {};
  if (typeof values !== "object" || Array.isArray(values)) {
    throw new UsageError(`Cannot read the config file ${path}: it must hold one table of settings and their values.`);
  }
  return { values: values as Record<string, unknown>, asTyped: Object(asTyped) };
}
