import { cleanSchema, isRecord, type JsonSchema, resolved } from "../offers/json-schema.ts";

export type JsonObject = Record<string, unknown>;

/** Names that a library makes up for a schema that only refers to itself. */
const MADE_UP = /^(__schema\d+|\d+)$/;
const DEFINED = "#/$defs/";

/** A peer's words, where tools would read Markdown and HTML. */
function asText(words: string): string {
  return words.replace(/[\\[<]/g, "\\$&");
}

/** The schemas among an OpenAPI document's components. One that has a name is there once, however many methods use it. */
export class SchemaComponents {
  readonly schemas: Record<string, JsonSchema> = Object.create(null);
  /** By a schema's name and all that it leads to. */
  private readonly named = new Map<string, string>();

  constructor(private readonly unique: (wanted: string) => string) {}

  /** Returns the reference to a method's schema. `id` is its name if it has none. */
  share(id: string, root: JsonObject): JsonSchema {
    const alias = Object.keys(root).every((key) => key.startsWith("$")) && resolved(root, root) !== root;
    return this.within(id, root)({ $ref: alias ? root.$ref : "#" });
  }

  /** Returns what makes any part of `root` fit for the document, by adding the schemas that it refers to. */
  within(id: string, root: JsonObject): (part: unknown) => JsonSchema {
    const definitions = Object.entries(isRecord(root.$defs) ? root.$defs : {});
    const parts = new Map<string, unknown>([
      ["#", root],
      ...definitions.map(([key, part]) => [DEFINED + key, part] as const),
    ]);
    const names = new Map<string, string>();
    const due: string[] = [];
    const link = (reference: string): string | undefined => {
      if (!parts.has(reference)) return undefined;
      if (!names.has(reference)) {
        const key = reference.slice(DEFINED.length);
        const own = [key, Object(parts.get(reference)).id, Object(parts.get(reference)).title].find(
          (each) => typeof each === "string" && each && !MADE_UP.test(each),
        );
        const identity = own && `${own} ${identityOf(reference, parts)}`;
        const known = this.named.get(identity);
        // A schema with a default is one thing as a body, and another as a result.
        const variant = own && Object.hasOwn(this.schemas, own) ? `${own}_${id.split("_").at(-1)}` : own;
        const name = known ?? this.unique((variant ?? (key ? `${id}_${key}` : id)).slice(0, 200));
        names.set(reference, name);
        if (identity) this.named.set(identity, name);
        if (!known) due.push(reference);
      }
      return `#/components/schemas/${names.get(reference)}`;
    };
    return (part) => {
      const cleaned = cleanSchema(part, link, asText);
      for (let next = due.shift(); next; next = due.shift())
        this.schemas[names.get(next) as string] = cleanSchema(parts.get(next), link, asText);
      return cleaned;
    };
  }
}

/** Past this many, a schema is taken to differ from every other, since comparing costs the square of them. */
const MOST_COMPARED = 64;

/** Equal schemas get the same text, wherever in their documents they and their parts stand. */
function identityOf(reference: string, parts: ReadonlyMap<string, unknown>): string {
  const reached = [reference];
  const number = (each: string): string =>
    String(reached.includes(each) ? reached.indexOf(each) : reached.push(each) - 1);
  const hash = new Bun.CryptoHasher("sha256");
  for (const each of reached) {
    if (reached.length > MOST_COMPARED) return crypto.randomUUID();
    hash.update(JSON.stringify(cleanSchema(parts.get(each), number, asText), comparable));
  }
  return hash.digest("hex");
}

/** zod marks a result's objects as closed, and not those of a body, though they come from one schema. */
function comparable(key: string, value: unknown): unknown {
  if (key === "additionalProperties" && value === false) return undefined;
  return isRecord(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value;
}
