// Text from peers reaches the page only through textContent.

export const byId = (id) => document.getElementById(id);
export const compact = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });
export const sum = (values) => values.reduce((total, value) => total + value, 0);

// The token is kept in memory only. Anything stored could be read by another page of this origin.
export const session = { token: "" };

export function send(path, init = {}) {
  return fetch(path, {
    ...init,
    headers: { ...init.headers, ...(session.token && { "x-restpipe-token": session.token }) },
  });
}

export async function read(path) {
  const response = await send(path, { signal: AbortSignal.timeout(10_000) });
  const body = await response.json();
  if (!response.ok) throw Object.assign(new Error(body.exception?.message), { status: response.status });
  return body;
}

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function duration(ms) {
  const [size, unit] = [
    [86_400_000, "d"],
    [3_600_000, "h"],
    [60_000, "min"],
  ].find(([each]) => ms >= each) ?? [1000, "s"];
  return `${Math.max(0, Math.floor(ms / size))} ${unit}`;
}

export const ago = (time) => `${duration(Date.now() - new Date(time))} ago`;
export const labelsOf = ({ labels = {} }) =>
  Object.entries(labels)
    .map((pair) => pair.join("="))
    .join(" ");
export const linkTo = (name) => Object.assign(element("a", name), { href: `#/${encodeURIComponent(name)}` });

/** A cell is a node, or text, or text and a class. Only what differs is replaced, so that a click or a selection survives. */
export function drawTable(id, head, rows, empty) {
  const line = (tag, cells) => {
    const row = element("tr");
    for (const cell of cells) {
      const [content, className] = [cell].flat();
      const box = row.appendChild(element(tag, "", className));
      box.append(content ?? "–");
      box.title = box.textContent;
    }
    return row;
  };
  const wanted = rows.length ? [line("th", head), ...rows.map((cells) => line("td", cells))] : [line("th", [empty])];
  const table = byId(id);
  while (table.children.length > wanted.length) table.lastChild.remove();
  for (const [at, row] of wanted.entries()) {
    const old = table.children[at];
    if (!old) table.append(row);
    else if (old.children.length !== row.children.length) old.replaceWith(row);
    else
      for (const [column, cell] of [...row.children].entries())
        if (!cell.isEqualNode(old.children[column])) old.children[column].replaceWith(cell);
  }
}

export function drawFigures(id, figures) {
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
