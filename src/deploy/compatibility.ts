import { isRecord, resolved } from "../offers/json-schema.ts";
import type { Offer, Signature } from "../offers/offers.ts";

type Compared = Record<string, unknown>;

const DEEPEST = 12;

function listOf(given: unknown): unknown[] | undefined {
  return given === undefined ? undefined : [given].flat();
}

function typesOf(schema: Compared): unknown[] | undefined {
  const choices = listOf(schema.anyOf ?? schema.oneOf)?.map((each) => listOf(Object(each).type));
  return listOf(schema.type) ?? (choices?.every(Boolean) ? choices.flat() : undefined);
}

/** How a value that fits `given` may fail to fit `wanted`, as [field, what] pairs. Bounds and patterns are not compared. */
function misfits(givenRoot: Compared, wantedRoot: Compared): [field: string, kind: "missing" | "type" | "values"][] {
  const found: ReturnType<typeof misfits> = [];
  const compare = (left: unknown, right: unknown, field: string, depth: number): void => {
    const given = resolved(left, givenRoot);
    const wanted = resolved(right, wantedRoot);
    if (depth > DEEPEST || found.length > 20) return;
    const had = typesOf(given);
    const takes = typesOf(wanted);
    const [values, allowed] = [given, wanted].map(
      (each) => listOf(each.enum) ?? ("const" in each ? [each.const] : undefined),
    );
    if (had && takes && had.some((type) => !takes.includes(type) && !(type === "integer" && takes.includes("number"))))
      found.push([field, "type"]);
    else if (allowed && (!values || values.some((value) => !allowed.includes(value)))) found.push([field, "values"]);
    const inside = (name: unknown): string => (field ? `${field}.${name}` : String(name));
    for (const name of listOf(wanted.required) ?? [])
      if (!listOf(given.required)?.includes(name)) found.push([inside(name), "missing"]);
    for (const [name, each] of Object.entries(isRecord(given.properties) ? given.properties : {}))
      compare(each, Object(wanted.properties)[name], inside(name), depth + 1);
    if (given.items) compare(given.items, wanted.items, `${field}[]`, depth + 1);
  };
  compare(givenRoot, wantedRoot, "", 0);
  return found;
}

function changesOf(old: Signature, next: Signature): string[] {
  // An argument that the path lacks is taken from the query by its name.
  const needed = next.parameters.slice(0, next.required).flatMap((name, at) => {
    if (at >= old.required) return `now requires the argument ${name}`;
    return old.parameters[at] === name ? [] : `has renamed its argument ${old.parameters[at]} to ${name}`;
  });
  const inRequest = (["body", "query"] as const).flatMap((part) =>
    (next[part] ? misfits(old[part] ?? {}, next[part]) : []).map(([field, kind]) => {
      const what = field ? `the ${part === "body" ? "field" : "query parameter"} ${field}` : `its ${part}`;
      return {
        missing: `now requires ${what}`,
        type: `takes another type for ${what}`,
        values: `takes fewer values for ${what}`,
      }[kind];
    }),
  );
  const inResult = (old.returns && next.returns ? misfits(next.returns, old.returns) : []).map(([field, kind]) => {
    const what = field ? `the field ${field}` : "its result";
    return kind === "missing" ? `may no longer return ${what}` : `may return something else as ${what}`;
  });
  return [...needed, ...inRequest, ...inResult];
}

/** What callers of the old offers would lose with the new, a sentence each. */
export function breakingChanges(old: readonly Offer[], next: readonly Offer[]): string[] {
  const lostApps = old.filter(({ noun, kind }) => kind === "http" && !next.some((offer) => offer.noun === noun));
  const ofMethods = old.flatMap(({ noun, methods = {} }) =>
    Object.entries(methods).flatMap(([verb, signature]) => {
      const now = next.find((offer) => offer.noun === noun)?.methods?.[verb];
      return (now ? changesOf(signature, now) : ["is gone"]).map((change) => `${verb.toLowerCase()}_${noun} ${change}`);
    }),
  );
  return [...ofMethods, ...lostApps.map(({ noun }) => `the web app ${noun} is gone`)];
}
