import { byId, element, visible } from "./dom.ts";

type Content = Node | string | number | null | undefined;
export type Cell = Content | [content: Content, className: string | undefined];
/** The key says which row it is, from one drawing to the next. */
export type KeyedRow = [key: string, cells: Cell[]];

function rowOf(tag: "th" | "td", [key, cells]: KeyedRow, head: string[]): HTMLElement {
  const row = element("tr");
  row.dataset.key = key;
  for (const [column, cell] of cells.entries()) {
    const [content, className] = Array.isArray(cell) ? cell : [cell];
    const box = row.appendChild(element(tag, "", className));
    box.append(content instanceof Node ? content : visible(String(content ?? "–")));
    // A phone has no room for columns, and puts this before the value.
    if (tag === "td" && content !== null && content !== undefined && content !== "") box.dataset.label = head[column];
  }
  return row;
}

/** Only what differs is replaced, and a row that stays is not moved, so that focus, a click or a selection survives. */
export function drawTable(id: string, head: string[], rows: KeyedRow[], empty: string): void {
  const table = byId(id);
  const wanted = [
    rowOf("th", ["", rows.length ? head : [[empty, "empty"]]], head),
    ...rows.map((row) => rowOf("td", row, head)),
  ];
  const old = Map.groupBy(table.children as Iterable<Element> as Iterable<HTMLElement>, (row) => row.dataset.key);
  const kept = wanted.map((row) => old.get(row.dataset.key)?.shift());
  for (const row of [...old.values()].flat()) row.remove();
  const focused = document.activeElement;
  for (const [at, row] of wanted.entries()) {
    const own = kept[at] ?? row;
    if (table.children[at] !== own) table.insertBefore(own, table.children[at] ?? null);
    if (own === row) continue;
    while (own.children.length > row.children.length) own.lastChild?.remove();
    for (const [column, cell] of [...row.children].entries()) {
      const before = own.children[column];
      if (!before) own.append(cell);
      else if (!cell.isEqualNode(before)) before.replaceWith(cell);
    }
  }
  if (focused instanceof HTMLElement && focused.isConnected && focused !== document.activeElement)
    focused.focus({ preventScroll: true });
}
