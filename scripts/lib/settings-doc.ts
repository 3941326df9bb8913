// Run by scripts/generate: rewrites the table in docs/settings.md from the table of settings.
import { entriesFor, flagOf, tableFor, variableOf } from "../../src/config/table.ts";

export function settingsTable(): string {
  const rows = entriesFor("server").map(([name, { kind, help, only, secret, defaultText, default: value }]) => {
    const onClient: unknown = Reflect.get(tableFor("client")[name], "default");
    const fallback = value === onClient ? value && `\`${value}\`` : `server \`${value}\`, client \`${onClient}\``;
    const notes = [only && `${only} only`, secret && "secret"].filter(Boolean).join(", ");
    const flag = `\`--${value === "true" ? "no-" : ""}${flagOf(name)}${kind.hint ? ` ${kind.hint}` : ""}\``;
    const forms = `\`${variableOf(name)}\`${name === "config" ? "" : `, \`${name}\``}`;
    const cells = [flag, forms, defaultText ?? fallback ?? "", `${help}${notes && ` (${notes})`}`];
    return `| ${cells.map((cell) => cell.replaceAll("|", "\\|")).join(" | ")} |\n`;
  });
  return `| Flag | Variable, config key | Default | Meaning |\n|---|---|---|---|\n${rows.join("")}`;
}

if (import.meta.main) {
  const page = Bun.file("docs/settings.md");
  await Bun.write(page, (await page.text()).replace(/^\| Flag \|.*\n(\|.*\n)*/m, settingsTable));
}
