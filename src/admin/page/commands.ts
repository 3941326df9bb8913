import { element, onClick } from "./dom.ts";

/** Text from a host must stay one word in a shell. */
function quoted(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

/** Text to be pasted somewhere else. Without HTTPS a page has no clipboard, and the button then selects the text. */
export function toCopy(text: string): HTMLElement {
  const box = element("span", "", "copy");
  const code = element("code", text);
  const button = element("button", "Copy");
  Object.assign(button, { type: "button", ariaLabel: `Copy ${text}` });
  onClick(button, () => {
    getSelection()?.selectAllChildren(code);
    navigator.clipboard?.writeText(text).catch(() => {});
  });
  box.append(code, button);
  return box;
}

export function command(...words: string[]): HTMLElement {
  return toCopy(["restpipe", ...words].map(quoted).join(" "));
}

/** The page holds no signing key, so such a step is the operator's to run. */
export function signed(...words: string[]): HTMLElement {
  return command(...words, "--sign", "ops.key");
}
