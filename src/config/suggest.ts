function distance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min((row[j] ?? 0) + (a[i] === b[j] ? 0 : 1), (row[j + 1] ?? 0) + 1, (next[j] ?? 0) + 1));
    }
    row = next;
  }
  return row[b.length] ?? 0;
}

function plain(word: string): string {
  return word.toLowerCase().replace(/[-_]/g, "").slice(0, 64);
}

/** True for a word that is one of the candidates but for its case or a slip or two. */
export function isMisspelling(typed: string, candidates: readonly string[]): boolean {
  return candidates.some((candidate) => distance(plain(typed), plain(candidate)) <= Math.min(2, typed.length / 4));
}

/** ` Did you mean X?`, or nothing when no candidate is near. */
export function suggest(typed: string, candidates: readonly string[]): string {
  const word = plain(typed);
  const score = (candidate: string): number =>
    Math.min(distance(word, plain(candidate)), word.length > 2 && plain(candidate).startsWith(word) ? 1.5 : 99);
  const [best] = candidates.toSorted((a, b) => score(a) - score(b));
  return best !== undefined && score(best) <= Math.max(2, word.length / 2) ? ` Did you mean ${best}?` : "";
}
