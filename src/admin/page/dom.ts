// Text from peers reaches the page only through textContent.

import type { PeerRow } from "./answers.ts";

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

export async function read<Answer>(path: string): Promise<Answer> {
  const response = await send(path, { signal: AbortSignal.timeout(10_000) });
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
export const linkTo = (name: string): Node =>
  Object.assign(element("a", name), { href: `#/${encodeURIComponent(name)}` });

type Content = Node | string | number | null | undefined;
export type Cell = Content | [content: Content, className: string | undefined];

/** Only what differs is replaced, so that a click or a selection survives. */
export function drawTable(id: string, head: string[], rows: Cell[][], empty: string): void {
  const line = (tag: "th" | "td", cells: Cell[]): HTMLElement => {
    const row = element("tr");
    for (const cell of cells) {
      const [content, className] = Array.isArray(cell) ? cell : [cell];
      const box = row.appendChild(element(tag, "", className));
      box.append(content instanceof Node ? content : String(content ?? "–"));
      box.title = box.textContent;
    }
    return row;
  };
  const wanted = rows.length ? [line("th", head), ...rows.map((cells) => line("td", cells))] : [line("th", [empty])];
  const table = byId(id);
  while (table.children.length > wanted.length) table.lastChild?.remove();
  for (const [at, row] of wanted.entries()) {
    const old = table.children[at];
    if (!old) table.append(row);
    else if (old.children.length !== row.children.length) old.replaceWith(row);
    else
      for (const [column, cell] of [...row.children].entries())
        if (!cell.isEqualNode(old.children.item(column))) old.children[column]?.replaceWith(cell);
  }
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
