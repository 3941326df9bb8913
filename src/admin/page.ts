import { emptyReply } from "../event/failure.ts";
import type { Reply } from "../event/types.ts";
import script from "./generated/page.js.txt" with { type: "text" };
import template from "./page/index.html" with { type: "text" };
import style from "./page/style.css" with { type: "text" };

function hashOf(text: string): string {
  return `'sha256-${Bun.CryptoHasher.hash("sha256", text, "base64")}'`;
}

const html = String(template)
  .replace("<style></style>", () => `<style>${style}</style>`)
  .replace('<script type="module"></script>', () => `<script type="module">${script}</script>`);
// Nothing but this script and this style can run, whatever text a peer gets onto the page.
const policy = `default-src 'none'; script-src ${hashOf(script)}; style-src ${hashOf(style)}; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`;

/** `/_/`: one document, with no outside assets. */
export function page(): Reply {
  const headers = `content-security-policy:${policy}\ncache-control:no-store\nreferrer-policy:no-referrer\n`;
  return { ...emptyReply(200, headers), contentType: "text/html; charset=utf-8", body: Buffer.from(html) };
}
