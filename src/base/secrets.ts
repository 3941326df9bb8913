import { MASK } from "./credentials.ts";

/** A shorter value is too likely to stand in other text by chance. */
const SHORTEST_SECRET = 4;
const SHORTEST_LINE = 8;

function hexOf(char: string, digits: number): string {
  return char.charCodeAt(0).toString(16).padStart(digits, "0");
}

/** As other languages quote it: JSON in ASCII, and Python's literals for text and for bytes. */
function quotedFormsOf(value: string): string[] {
  const json = JSON.stringify(value).slice(1, -1);
  const bare = json.replaceAll('\\"', '"');
  const literals = [bare, bare.replaceAll("'", "\\'")];
  const asBytes = (text: string): string =>
    Buffer.from(text)
      .toString("latin1")
      .replace(/[\x80-\xff]/g, (char) => `\\x${hexOf(char, 2)}`);
  return [
    json,
    json.replace(/[\x80-\uffff]/g, (char) => `\\u${hexOf(char, 4)}`),
    ...literals,
    ...literals.map(asBytes),
  ];
}

/** The ways in which a value is likely to be printed: as it is, quoted, in a URL, and a line at a time. */
function formsOf(value: string): string[] {
  const lines = value.split("\n").map((line) => line.trim());
  const password = URL.parse(value)?.password ?? "";
  const inUrls = [
    ...[encodeURIComponent, encodeURI].map((encode) => encode(value.toWellFormed())),
    new URLSearchParams({ v: value }).toString().slice("v=".length),
    Object.assign(new URL("http://host"), { search: `v=${value}` }).search.slice("?v=".length),
  ];
  const whole = [value, value.trim(), ...quotedFormsOf(value), ...inUrls];
  return [
    ...[...whole, password].filter((form) => form.length >= SHORTEST_SECRET),
    ...lines.filter((line) => line.length >= SHORTEST_LINE),
  ];
}

/** Returns a function that replaces these values in a text. */
export function maskerOf(values: Iterable<string>): (text: string) => string {
  const forms = [...new Set([...values].flatMap(formsOf))].sort((a, b) => b.length - a.length);
  if (!forms.length) return (text) => text;
  return (text) => forms.reduce((masked, form) => masked.replaceAll(form, MASK), text);
}

let mask = maskerOf([]);

/** From now on, these values are masked in this process's errors and in its log. */
export function keepSecret(values: Iterable<string>): void {
  mask = maskerOf(values);
}

export function withoutSecrets(text: string): string {
  return mask(text);
}
