// Text from peers reaches the page only through textContent.

import type { NodeStatus, PeerRow } from "./answers.ts";

export const byId = <Kind = HTMLElement>(id: string): Kind => document.getElementById(id) as Kind;
export const compact = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });
export const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

// The token is kept in memory only. Anything stored could be read by another page of this origin.
export const session = { token: "" };

export function send(path: string, init: RequestInit = {}): Promise<Response> {
  return fetch(path, {
    ...init,
    headers: { ...init.headers, ...(session.token && { "x-restpipe-token": session.token }) },
  });
}

export class ReadError extends Error {
  constructor(
    readonly status: number,
    readonly exception: { message?: string; reason?: string } = {},
  ) {
    super(exception.message);
  }
}

export async function read<Answer>(path: string, method = "GET"): Promise<Answer> {
  const response = await send(path, { method, signal: AbortSignal.timeout(method === "GET" ? 5000 : 60_000) });
  const body = await response.json();
  if (!response.ok) throw new ReadError(response.status, body.exception);
  return body;
}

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
export const labelsOf = ({ labels = {} }: PeerRow): string =>
  Object.entries(labels)
    .map((pair) => pair.join("="))
    .join(" ");
export const link = (text: string, hash: string): HTMLElement =>
  Object.assign(element("a", text), { href: `#${hash}` });
export const linkTo = (name: string): HTMLElement => link(name, `/${encodeURIComponent(name)}`);

export function milliseconds(ms: number): string {
  return ms < 1000 ? `${compact.format(ms)} ms` : `${compact.format(ms / 1000)} s`;
}

/** Whether a scoped token may see or do this. */
export function may({ role, token, can }: NodeStatus, action: string): boolean {
  return role === "server" && (!token || !!can?.includes(action));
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
  byId(id).replaceChildren(...cards);
}
