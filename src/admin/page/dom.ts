// Text from peers reaches the page only through textContent.

import { someOf } from "../../base/lists.ts";
import type { NodeStatus, PeerRow } from "./answers.ts";

export const byId = <Kind = HTMLElement>(id: string): Kind => document.getElementById(id) as Kind;
export const compact = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });
export const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  text = "",
  className = "",
): HTMLElementTagNameMap[Tag] {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

const UNITS = { d: 86_400_000, h: 3_600_000, min: 60_000 };

export function duration(ms: number): string {
  const [unit, size] = Object.entries(UNITS).find(([, each]) => ms >= each) ?? ["s", 1000];
  return `${Math.max(0, Math.floor(ms / size))} ${unit}`;
}

export const ago = (time: string): string => `${duration(Date.now() - Date.parse(time))} ago`;
export const labelsOf = ({ labels = {} }: Pick<PeerRow, "labels">): string =>
  Object.entries(labels)
    .map((pair) => pair.join("="))
    .join(" ");
export const link = (text: string, hash: string): HTMLElement =>
  Object.assign(element("a", text), { href: `#${hash}` });
export const linkTo = (name: string): HTMLElement => link(name, `/${encodeURIComponent(name)}`);

export function milliseconds(ms: number): string {
  return ms < 1000 ? `${compact.format(ms)} ms` : `${compact.format(ms / 1000)} s`;
}

/** Whether the routes for a right answer this caller. The front's own token has the rights that it always had, and no more. */
export function may({ role, token, can }: NodeStatus, action: string): boolean {
  return role === "server" && (token ? !!can?.includes(action) : action !== "admin" && action !== "read");
}

export function maySeeDeployments(status: NodeStatus): boolean {
  return !!status.deploys && (may(status, "deploy") || may(status, "read"));
}

export const utc = (time: string): string => time.replace("T", " ").replace(/\..*/, "");

/** Control characters, and those that turn the direction of what follows, are shown as escapes. */
export function visible(text: string): string {
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return text.replace(/[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]/gu, escaped);
}

export const aFewOf = (names: readonly string[]): string => someOf(names, 10);

/** Leaves the children alone if they are the same, so that focus and a selection survive. */
export function setChildren(id: string, children: readonly HTMLElement[]): void {
  const box = byId(id);
  const isSame =
    box.children.length === children.length && children.every((each, at) => each.isEqualNode(box.children[at] ?? null));
  if (!isSame) box.replaceChildren(...children);
}

/** The part of a list that is shown, if that is not all. */
export function partOf(shown: number, all = shown): string {
  return all > shown ? `first ${shown} of ${all.toLocaleString("en")}` : "";
}

/** It keeps a selection in text that has not changed. */
export function setText(id: string, text: string, className?: string): void {
  const node = byId(id);
  if (node.textContent !== text) node.textContent = text;
  if (className !== undefined) node.className = className;
}

/** A double click is one click. */
export function onClick(button: HTMLElement, action: () => void): void {
  button.addEventListener("click", (event) => {
    event.preventDefault();
    if (event.detail < 2) action();
  });
}

export type Figure = [label: string, value: number | string, note?: string];

export function drawFigures(id: string, figures: Figure[]): void {
  const cards = figures.map(([label, value, note]) => {
    const card = element("div", "", "card");
    card.append(
      element("div", label, "muted"),
      element("strong", value.toLocaleString("en")),
      element("span", note, "muted"),
    );
    return card;
  });
  setChildren(id, cards);
}
