export type JsonSchema = boolean | { [keyword: string]: unknown };

const TYPES = ["null", "boolean", "object", "array", "number", "string", "integer"];
const DEEPEST = 32;

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function isDistinct(value: unknown, fits: (item: unknown) => boolean): boolean {
  return Array.isArray(value) && value.every(fits) && new Set(value).size === value.length;
}

function keywords(names: string, test: (value: unknown) => boolean): [string, typeof test][] {
  return names.split(" ").map((name) => [name, test]);
}

/** The keywords whose values hold no schema. */
const PLAIN = new Map([
  ...keywords("title format pattern contentEncoding contentMediaType", (value) => typeof value === "string"),
  ...keywords("minimum maximum exclusiveMinimum exclusiveMaximum", Number.isFinite),
  ...keywords("multipleOf", (value) => typeof value === "number" && value > 0),
  ...keywords(
    "minLength maxLength minItems maxItems minProperties maxProperties",
    (value) => Number.isInteger(value) && Number(value) >= 0,
  ),
  ...keywords("uniqueItems deprecated readOnly writeOnly", (value) => typeof value === "boolean"),
  // A value with a key such as `$ref` is dropped, since a tool that follows references looks for them in values too.
  ...keywords("const default", (value) => !/"\$\w+":/.test(JSON.stringify(value))),
  ...keywords(
    "enum examples",
    (value) => Array.isArray(value) && value.length > 0 && !/"\$\w+":/.test(JSON.stringify(value)),
  ),
  ...keywords("required", (value) => isDistinct(value, (name) => typeof name === "string")),
  ...keywords(
    "type",
    (value) => String(value) !== "" && isDistinct([value].flat(), (type) => TYPES.includes(type as string)),
  ),
]);

/**
 * Returns the well-formed part of a JSON Schema (2020-12) that may come from a peer. `link` rewrites or drops each
 * `$ref`, so that no reference leads a tool outside the document. `quote` likewise rewrites each description.
 */
export function cleanSchema(
  schema: unknown,
  link: (reference: string) => string | undefined,
  quote: (words: string) => string,
  depth = 0,
): JsonSchema {
  if (typeof schema === "boolean") return schema;
  if (!isRecord(schema) || depth > DEEPEST) return {};
  const inner = (each: unknown): JsonSchema => cleanSchema(each, link, quote, depth + 1);
  const cleaned = (keyword: string, value: unknown): unknown => {
    if (keyword === "description" && typeof value === "string") return quote(value);
    if (keyword === "$ref") return typeof value === "string" ? link(value) : undefined;
    if (/^(items|additionalProperties|propertyNames|contains|not|if|then|else)$/.test(keyword)) return inner(value);
    if (/^(allOf|anyOf|oneOf|prefixItems)$/.test(keyword))
      return Array.isArray(value) && value.length ? value.map(inner) : undefined;
    if (/^(properties|patternProperties)$/.test(keyword) && isRecord(value))
      return Object.fromEntries(
        Object.entries(value).flatMap(([name, each]) => (name.startsWith("$") ? [] : [[name, inner(each)]])),
      );
    return PLAIN.get(keyword)?.(value) ? value : undefined;
  };
  const entries = Object.entries(schema).map(([keyword, value]) => [keyword, cleaned(keyword, value)]);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}

/** The schema itself, or what its `$ref` leads to within `root`. */
export function resolved(given: unknown, root: Record<string, unknown>): Record<string, unknown> {
  const schema = isRecord(given) ? given : {};
  const steps = typeof schema.$ref === "string" ? schema.$ref.split("/").slice(1) : undefined;
  const target = steps?.reduce<unknown>((at, step) => (isRecord(at) ? at[step] : undefined), root);
  return isRecord(target) ? target : schema;
}

/** The alternatives that a schema allows, each with one `type`. */
export function typesIn(given: unknown, root: Record<string, unknown>, depth = 0): Record<string, unknown>[] {
  const schema = resolved(given, root);
  const choices = schema.anyOf ?? schema.oneOf;
  if (Array.isArray(choices) && depth < 4) return choices.flatMap((each) => typesIn(each, root, depth + 1));
  const values = "const" in schema ? [schema.const] : [schema.enum ?? []].flat();
  return [schema.type ?? values.map((value) => typeof value)].flat().map((type) => ({ ...schema, type }));
}

/** The properties of an object's schema. */
export function fieldsOf(root: Record<string, unknown>): Map<string, { schema: unknown; required: boolean }> {
  const { properties, required } = resolved(root, root);
  return new Map(
    Object.entries(isRecord(properties) ? properties : {}).map(([name, schema]) => [
      name,
      { schema, required: Array.isArray(required) && required.includes(name) },
    ]),
  );
}
