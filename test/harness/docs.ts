import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./process.ts";

/** The code blocks of one language on a page, such as `docs/http.md`. */
export const codeIn = (page, language) =>
  Array.from(
    readFileSync(join(ROOT, page), "utf8").matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, "gs")),
    ([, code]) => code,
  );
