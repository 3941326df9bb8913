import { address, filter, queryOf, withFilters } from "./address.ts";
import type { NodeStatus } from "./answers.ts";
import { byId, element, link, linkTo, may, setChildren, setText, utc, visible } from "./dom.ts";
import { accepted, linesOf, ReadError, send } from "./requests.ts";

const FIRST_LINES = 200;
const MOST_LINES = 1000;
/** Typing makes one request, and not one for each letter. */
const TYPING_MS = 250;
const AGAIN_MS = 2000;
const TONES: Record<string, string> = { error: "bad", warn: "second", debug: "muted" };

type Cursors = Record<string, unknown>;
type LogItem = Partial<Record<"client" | "at" | "level" | "deployment" | "message" | "notice", string>> & {
  cursors?: Cursors;
};

const box = byId("log-lines");
let reading: { readonly path: string; readonly stop: AbortController } | undefined;

function lineOf({ client, at, level = "", deployment, message = "", notice }: LogItem): HTMLElement {
  if (notice === "cut") return element("div", "There are earlier lines. Narrow the search to reach them.", "first");
  if (notice || !at) return element("div", `${client}: ${message}`, "first");
  const words = [
    utc(at),
    !address().name && client,
    level.padEnd(5),
    deployment && `[${deployment}]`,
    visible(message),
  ];
  return element("div", words.filter(Boolean).join(" "), TONES[level]);
}

/** It follows the end, unless the reader has scrolled away from it. */
function append(items: LogItem[]): void {
  const isAtEnd = box.scrollHeight - box.scrollTop - box.clientHeight < 30;
  box.append(...items.slice(-MOST_LINES).map(lineOf));
  while (box.children.length > MOST_LINES) box.firstChild?.remove();
  if (isAtEnd) box.scrollTop = box.scrollHeight;
}

/** A live reading goes on from its place when its connection breaks, and so loses and repeats no line. */
async function follow(path: string, isLive: boolean, signal: AbortSignal): Promise<void> {
  const cursors: Cursors = {};
  let unplaced: LogItem[] = [];
  for (let pauseMs = TYPING_MS; ; pauseMs = AGAIN_MS) {
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    try {
      const request = isLive ? { method: "POST", body: JSON.stringify({ cursors }) } : {};
      const response = await accepted(await send(path, { ...request, signal }));
      setText("log-state", isLive ? "live" : "reading", "badge good");
      if (!isLive) box.replaceChildren();
      for await (const items of linesOf<LogItem>(response))
        for (const item of items) {
          if (!item.cursors) unplaced.push(item);
          else Object.assign(cursors, item.cursors);
          if (isLive && !item.cursors && !item.notice) continue;
          append(unplaced);
          unplaced = [];
        }
      if (!isLive) return setText("log-state", box.children.length ? "" : "No line matches.", "muted");
    } catch (error) {
      if (signal.aborted) return;
      if (error instanceof ReadError && error.status < 500) return setText("log-state", error.message, "bad");
    }
    unplaced = [];
    setText("log-state", "broken off, and trying again", "badge bad");
  }
}

export function stopLog(): void {
  reading?.stop.abort();
  reading = undefined;
}

/** Shows a host's log with the filters of the address. It is live, unless the address says where it ends. */
export function drawLog(host: string, status: NodeStatus): void {
  const name = host || filter("of") || (!status.token || may(status, "admin") ? "server" : "*");
  byId("log-hosts").hidden = !!host;
  const query = queryOf(["grep", "level", "deployment", "until"], { clients: name, limit: `${FIRST_LINES}` });
  const until = query.get("until");
  const path = `logs?${query}${until ? "" : "&follow=1"}`;
  const ending = until
    ? [element("span", `up to ${utc(until)} UTC`), link("Follow it now", withFilters({ until: "" }))]
    : [];
  setChildren("log-of", [host ? linkTo(host) : element("span", name), ...ending]);
  if (reading?.path === path) return;
  stopLog();
  box.replaceChildren();
  setText("log-state", "reading", "muted");
  reading = { path, stop: new AbortController() };
  void follow(path, !until, reading.stop.signal);
}
