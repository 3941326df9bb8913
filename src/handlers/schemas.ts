import { isJsonType } from "../base/content.ts";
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

/** From a library that has Standard JSON Schema. Nothing for what it cannot express. */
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

/** The body as the schema parses it, or the reply that refuses it. */
export async function validated(schema: StandardSchema, [mimetype, data]: PostData): Promise<PostData | Reply> {
  const empty = mimetype === "" && data === "";
  const result = await schema["~standard"].validate(empty ? undefined : data);
  if (!result.issues) return [mimetype, result.value];
  const issues = result.issues.slice(0, MOST_ISSUES).map(({ path = [], message }): Issue => {
    const keys = Array.from(path, (step) => (typeof step === "object" ? step.key : step));
    return {
      path: keys.map((key) => (typeof key === "number" ? key : String(key).slice(0, 200))),
      message: String(message).slice(0, 300),
    };
  });
  const problems = issues.map(
    ({ path, message }) => `${path.join(".") || "(the body)"}: ${message.replace(/\.$/, "")}`,
  );
  if (result.issues.length > issues.length) problems.push(`and ${result.issues.length - issues.length} more`);
  const hint = isJsonType(mimetype)
    ? ""
    : ` ${empty ? "There was no body" : `It came as ${mimetype || "bytes"}`}; JSON takes Content-Type: application/json.`;
  const message = `The body is not valid. ${problems.join("; ")}.${hint}`;
  return jsonReply({ exception: { message, traceback: "", class: "InvalidBody", issues } }, 400, CODE.threw);
}
