const NUMERAL =
  /(?<=^|[\s[{,:=])[+-]?(?:0[xob][\da-f_]+|\d[\d_]*\.?[\d_]*(?:e[+-]?\d+)?|\.\d+(?:e[+-]?\d+)?)(?=$|[\s\]},]|:\s)/gim;
const FIRST_MARK = 731_905_000_000_000;
const MARK = /731905\d{9}/g;

/**
 * Returns the file's values, with each number that does not print as it was typed (such as 007, 1.10 or 1e3) replaced
 * by the typed text. The parsers keep no source, so before parsing each such number is swapped for a marker. The marker
 * is itself a number, which is harmless wherever it stands.
 */
export function withNumeralsAsTyped(text: string, parse: (text: string) => unknown): unknown {
  const typed: string[] = [];
  const marked = text.replace(NUMERAL, (numeral) =>
    String(Number(numeral)) === numeral ? numeral : String(FIRST_MARK + typed.push(numeral) - 1),
  );
  const unmark = (each: string): string => each.replace(MARK, (mark) => typed[Number(mark) - FIRST_MARK] ?? mark);
  const restore = (value: unknown): unknown => {
    if (typeof value === "string") return unmark(value);
    if (typeof value === "number") return typed[value - FIRST_MARK] ?? value;
    if (Array.isArray(value)) return value.map(restore);
    if (Object(value).constructor !== Object || value === null || value === undefined) return value;
    return Object.fromEntries(Object.entries(value).map(([key, each]) => [unmark(key), restore(each)]));
  };
  try {
    return typed.length ? restore(parse(marked)) : undefined;
  } catch {
    return undefined;
  }
}
