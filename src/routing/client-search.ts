import type { View } from "../access/view.ts";
import { formatLabels, type Labels, looksLikeSelector, parseSelector, type Selector } from "../base/selector.ts";
import { mapInSlices } from "../base/slices.ts";

/** As much of a client's row as a search reads. */
interface Searchable {
  readonly name: string;
  readonly state: string;
  readonly address: string | null;
  readonly labels?: Labels;
  readonly invite?: string | undefined;
  readonly invitedUntil?: string | null;
  readonly degraded?: readonly string[] | undefined;
  readonly duplicate?: true | undefined;
}

export function fits(selector: Selector, { name, state }: Searchable, view: View): boolean {
  // A pending host has none of the labels or facts of the client whose name it asks for.
  if (state === "pending") return selector.matches(name, {});
  return view.fits(selector, name, state === "connected" || state === "draining");
}

/** The test for one word of a search. The word is a state, a selector, or part of a name, an address or a label. */
function searchFor(text: string, view: View): (row: Searchable) => boolean {
  const selector = looksLikeSelector(text) ? parseSelector(text) : undefined;
  if (typeof selector === "object") return (row) => row.name === text || fits(selector, row, view);
  return ({ name, address, state, labels = {}, invitedUntil, degraded, duplicate, invite }) =>
    name.includes(text) ||
    address?.includes(text) ||
    state === text ||
    invite === text ||
    (text === "duplicate" && !!duplicate) ||
    (text === "degraded" && !!degraded) ||
    (text === "invited" && !!invitedUntil) ||
    formatLabels(labels).includes(text);
}

/**
 * Keeps the rows that fit every word of the search. A word such as `role=we` that no row fits at all is taken as half
 * typed, and `widened` says what was made of it.
 */
export async function searched<Row extends Searchable>(
  rows: Row[],
  text: string,
  view: View,
): Promise<{ matching: Row[]; widened: string[] }> {
  const whole = text.toLowerCase();
  const words = whole
    .replace(/\s*(\||!?=)\s*/g, "$1")
    .split(/[\s,]+/)
    .filter(Boolean);
  const fitting = async (terms: string[]): Promise<Row[]> => {
    const tests = terms.map((term) => searchFor(term, view));
    const verdicts = await mapInSlices(rows, (row) => row.name === whole || tests.every((test) => test(row)));
    return rows.filter((_, at) => verdicts[at]);
  };
  const exact = words.length ? await fitting(words) : rows;
  if (exact.length) return { matching: exact, widened: [] };
  const terms: string[] = [];
  for (const word of words) terms.push(/[^!]=/.test(word) && !(await fitting([word])).length ? `${word}*` : word);
  const widened = terms.filter((term) => !words.includes(term));
  const matching = widened.length ? await fitting(terms) : [];
  return { matching, widened: matching.length ? widened : [] };
}
