// Run by scripts/release: prints the licences of all that the binary holds besides restpipe's own code.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { allPackages, manifestOf, ROOT } from "./packages.ts";

/** Throws for a package that states no licence, so that none is shipped unnoticed. */
function textOf(dir, { name, license, author }) {
  const files = readdirSync(dir).filter((file) => /^(licen[cs]e|copying|notice|copyright)/i.test(file));
  if (files.length) return files.map((file) => readFileSync(join(dir, file), "utf8").trim()).join("\n\n");
  const readme = readdirSync(dir).find((file) => /^readme/i.test(file));
  const section = readme && /^(?:#+ *)?licen[cs]e\s*\n([\s\S]*)/im.exec(readFileSync(join(dir, readme), "utf8"))?.[1];
  if (!section && !license) throw new Error(`${name} states no licence.`);
  return (
    section?.trim() ??
    `The package has no licence file. It names ${license}, and its author is ${author?.name ?? author}.`
  );
}

const sections = new Map();
const runtime = readFileSync(join(ROOT, "node_modules/bun-types/docs/project/license.mdx"), "utf8");
sections.set(
  `Bun ${Bun.version}, from https://github.com/oven-sh/bun`,
  runtime.replace(/^---\n[\s\S]*?\n---\n/, "").trim(),
);
for (const dir of allPackages()) {
  const manifest = manifestOf(dir);
  sections.set(`${manifest.name} ${manifest.version} (${manifest.license ?? "see below"})`, textOf(dir, manifest));
}
for (const name of ["LGPL-2", "LGPL-2.1", "Apache-2.0"]) {
  const path = `/usr/share/common-licenses/${name}`;
  if (existsSync(path)) sections.set(`${name}, for the parts of Bun that are under it`, readFileSync(path, "utf8"));
  else console.error(`There is no ${path} here, so the notices lack that text. Release from Debian or Ubuntu.`);
}

const rule = "=".repeat(80);
await Bun.write(
  Bun.stdout,
  [
    "The restpipe binary holds the software below, each under its own licence. These are not restpipe's terms.\n",
    ...Array.from(sections, ([title, text]) => `${rule}\n${title}\n${rule}\n\n${text}\n`),
  ].join("\n"),
);
