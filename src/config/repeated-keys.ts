// The runtime's parsers keep the last of two equal keys, and drop the other without a word.

export interface RepeatedKey {
  readonly key: string;
  readonly line: number;
}

const JSON_TOKEN = /\/\/.*|\/\*[\s\S]*?\*\/|("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[\w$]+)(\s*:)?|[{}]/g;

/** Finds a key that one object has twice. The text must already have parsed as JSON, and may have comments. */
export function repeatedInJson(text: string): RepeatedKey | undefined {
  const open: Set<string>[] = [];
  for (const { 0: token, 1: word = "", 2: colon, index } of text.matchAll(JSON_TOKEN)) {
    if (token === "{") open.push(new Set());
    else if (token === "}") open.pop();
    if (!colon) continue;
    const key = /^["']/.test(word) ? String(Bun.JSONC.parse(word)) : word;
    if (open.at(-1)?.has(key)) return { key, line: text.slice(0, index).split("\n").length };
    open.at(-1)?.add(key);
  }
  return undefined;
}

export async function repeatedInYaml(text: string): Promise<RepeatedKey | undefined> {
  const { parseAllDocuments } = await import("yaml");
  const error = parseAllDocuments(text)
    .flatMap(({ errors }) => errors)
    .find(({ code }) => code === "DUPLICATE_KEY");
  if (!error) return undefined;
  return { key: /[\w.-]+/.exec(text.slice(error.pos[0]))?.[0] ?? "", line: error.linePos?.[0].line ?? 0 };
}
