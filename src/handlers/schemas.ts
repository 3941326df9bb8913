import { isJsonType } from "../base/content.ts";
import { ignore } from "../base/errors.ts";
import { CODE, jsonReply } from "../event/failure.ts";
import type { Reply } from "../event/types.ts";
import { isRecord } from "../offers/json-schema.ts";
import type { Issue, PostData, StandardSchema } from "./api.ts";

const MOST_ISSUES = 50;

type Converter = (options: { target: string; libraryOptions: object }) => unknown;

/** Some libraries' schemas are functions. */
export function isSchema(value: unknown): value is StandardSchema {
  return typeof Object(Object(value)["~standard"]).validate === "function";
}

/** Asks a library that has Standard JSON Schema. It gives nothing for a schema that the library cannot express. */
export function jsonSchemaOf(
  schema: StandardSchema | undefined,
  side: "input" | "output",
): Record<string, unknown> | undefined {
  try {
    const converters: Record<typeof side, Converter> | undefined = Object(schema?.["~standard"]).jsonSchema;
    const converted = converters?.[side]({ target: "draft-2020-12", libraryOptions: { unrepresentable: "any" } });
    return isRecord(converted) ? JSON.parse(JSON.stringify(converted)) : undefined;
  } catch {
    return undefined;
  }
}

/** Whether a `returns` schema is like `z.void()`: it has no JSON Schema, and takes `undefined` but not `null`. */
export function describesNothing(schema: StandardSchema): boolean {
  const takes = (value: unknown): boolean => {
    try {
      const result = schema["~standard"].validate(value);
      if (result instanceof Promise) result.catch(ignore);
      return !(result instanceof Promise) && !result.issues;
    } catch {
      return false;
    }
  };
  const keywords = Object.keys(jsonSchemaOf(schema, "output") ?? {}).filter(
    (key) => !/^(\$schema|description)$/.test(key),
  );
  return !keywords.length && takes(undefined) && ![null, {}, [], "", 0, false].some(takes);
}

type SchemaIssues = NonNullable<Awaited<ReturnType<StandardSchema["~standard"]["validate"]>>["issues"]>;

export function invalid(part: "body" | "query", all: SchemaIssues, hint = ""): Reply {
  const issues = all.slice(0, MOST_ISSUES).map(({ path = [], message }): Issue => {
    const keys = Array.from(path, (step) => (typeof step === "object" ? step.key : step));
    return {
      path: keys.map((key) => (typeof key === "number" ? key : String(key).slice(0, 200))),
      message: String(message).slice(0, 300),
    };
  });
  const problems = issues.map(
    ({ path, message }) => `${path.join(".") || `(the ${part})`}: ${message.replace(/\.$/, "")}`,
  );
  if (all.length > issues.length) problems.push(`and ${all.length - issues.length} more`);
  const message = `The ${part} is not valid. ${problems.join("; ")}.${hint}`;
  const kind = part === "body" ? "InvalidBody" : "InvalidQuery";
  return jsonReply({ exception: { message, traceback: "", class: kind, issues } }, 400, CODE.threw);
}

/** The body as the schema parses it, or the reply that refuses it. */
export async function validated(schema: StandardSchema, [mimetype, data]: PostData): Promise<PostData | Reply> {
  const empty = mimetype === "" && data === "";
  const result = await schema["~standard"].validate(empty ? undefined : data);
  if (!result.issues) return [mimetype, result.value];
  const hint = isJsonType(mimetype)
    ? ""
    : ` ${empty ? "There was no body" : `It came as ${mimetype || "bytes"}`}; JSON takes Content-Type: application/json.`;
  return invalid("body", result.issues, hint);
}
