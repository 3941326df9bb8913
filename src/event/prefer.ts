// The `Prefer` header (RFC 7240).

/** Splits the header into its preferences. A comma within quotes does not separate two. */
function itemsOf(header: string): string[] {
  return header.match(/(?:[^,"]|"(?:[^"\\]|\\.)*"?)+/g)?.map((item) => item.trim()) ?? [];
}

function pairOf(item: string): [name: string, value: string] {
  const [name = "", value = ""] = (item.split(";")[0] ?? "").split("=").map((part) => part.trim());
  return [name.toLowerCase(), value.replaceAll('"', "")];
}

/** One preference: its value, `""` if it has none, `undefined` if it is absent. */
export function preference(header: string | undefined, name: string): string | undefined {
  if (header === undefined) return undefined;
  return itemsOf(header)
    .map(pairOf)
    .find(([each]) => each === name)?.[1];
}

/** Removes one preference from the header, and leaves the others as they were written. */
export function withoutPreference(header: string, name: string): string {
  return itemsOf(header)
    .filter((item) => item && pairOf(item)[0] !== name)
    .join(", ");
}
