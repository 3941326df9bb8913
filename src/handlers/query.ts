import type { Reply } from "../event/types.ts";
import { fieldsOf, isRecord, typesIn } from "../offers/json-schema.ts";
import type { StandardSchema } from "./api.ts";
import { invalid, jsonSchemaOf } from "./schemas.ts";

const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

/** Text that is not such a value stays text, for the schema to refuse in its own words. */
function typed(text: string, types: readonly unknown[]): unknown {
  if (types.includes("string")) return text;
  if (types.includes("boolean") && (text === "true" || text === "false")) return text === "true";
  const numeric = types.includes("number") || types.includes("integer");
  // A whole number that would be rounded is another number.
  const exact = NUMBER.test(text) && (!/^[+-]?\d+$/.test(text) || Number.isSafeInteger(Number(text)));
  return numeric && exact ? Number(text) : text;
}

/** What the schema asks for that no query can hold. */
export function unfitForQuery(schema: StandardSchema): string | undefined {
  const root = jsonSchemaOf(schema, "input") ?? {};
  const roots = typesIn(root, root);
  if (roots.length && roots.every(({ type }) => type !== "object"))
    return "must describe an object, with a member for each name";
  for (const [name, field] of fieldsOf(root)) {
    const leaves = typesIn(field.schema, root).flatMap((each) =>
      each.type === "array" ? typesIn(each.items, root) : [each],
    );
    if (
      leaves.some(({ type }) => type === "object") &&
      leaves.every(({ type }) => type === "object" || type === "null")
    )
      return `has an object in ${name}, but a query holds only text, numbers, booleans and lists of those`;
  }
  return undefined;
}

/** A method's `query` option. A query is all text, so the JSON Schema says which values are numbers, booleans and lists. */
export class QuerySchema {
  readonly json: Record<string, unknown> | undefined;
  private readonly fields: ReadonlyMap<string, { readonly schema: unknown }>;

  /** `taken` are the method's required arguments, which may come from the query too. */
  constructor(
    private readonly schema: StandardSchema,
    private readonly taken: readonly (string | undefined)[],
  ) {
    this.json = jsonSchemaOf(schema, "input");
    this.fields = fieldsOf(this.json ?? {});
  }

  /** The parsed value, or the reply that refuses it. */
  async parse(query: URLSearchParams): Promise<{ params: unknown } | Reply> {
    const given = Array.from(Map.groupBy(query, ([name]) => name))
      .filter(([name]) => this.fields.has(name) || !this.taken.includes(name))
      .map(([name, pairs]) => [
        name,
        this.read(
          name,
          pairs.map(([, text]) => text),
        ),
      ]);
    const result = await this.schema["~standard"].validate(Object.fromEntries(given));
    return result.issues ? invalid("query", result.issues) : { params: result.value };
  }

  private read(name: string, texts: readonly string[]): unknown {
    const root = this.json ?? {};
    const field = this.fields.get(name)?.schema;
    const choices = typesIn(field, root);
    const list = choices.find(({ type }) => type === "array");
    const single = choices.some(({ type }) => type !== "array" && type !== "null");
    const asList = texts.length > 1 || (list && !single);
    const types = (asList && isRecord(list?.items) ? typesIn(list.items, root) : choices).map(({ type }) => type);
    const values = texts.map((text) => typed(text, types));
    return asList ? values : values[0];
  }
}
