import { dropQuestion, reviewQuestion } from "./actions.ts";
import { address, fillFilters, onFilter, place } from "./address.ts";
import type { NodeStatus } from "./answers.ts";
import { readTrail } from "./audit.ts";
import { readDeployment } from "./deployments.ts";
import { byId, duration, may, setText } from "./dom.ts";
import { mayInvite, readInvites } from "./invites.ts";
import { drawJobs, readJob, readJobs } from "./jobs.ts";
import { drawLog, stopLog } from "./log.ts";
import { drawOverview, expireLists, readLists, warningsOf } from "./overview.ts";
import { readPeer } from "./peer.ts";
import { stopCalls } from "./reply.ts";
import { ReadError, read, session } from "./requests.ts";
import { readRotation } from "./rotation.ts";
import { readTokens } from "./tokens.ts";

/** What is shown in, and how it is read. That gives the way to draw it, in case the address has changed meanwhile. */
type PageView = [id: string, read: (name: string, status: NodeStatus) => Promise<() => void>];

const VIEWS: Record<string, PageView> = {
  "": ["peer", readPeer],
  job: ["work", readJob],
  deployment: ["work", readDeployment],
  jobs: ["all-jobs", () => readJobs(100).then((jobs) => () => drawJobs("job-table", jobs))],
  audit: ["audit", readTrail],
  log: ["log", async (name, status) => () => drawLog(name, status)],
  invites: ["inviting", (_, status) => readInvites(status)],
  tokens: ["all-tokens", readTokens],
  ca: ["new-ca", readRotation],
};
const OVERVIEW: PageView = [
  "overview",
  async (_, status) => {
    await readLists(status).catch(() => {});
    await drawOverview(status);
    return () => {};
  },
];

let latest: NodeStatus | undefined;
let answeredAt = 0;
let shownPlace: string | undefined;
let drawings = 0;

function chosenView(): [PageView, name: string] {
  const { kind, name } = address();
  return [((kind || name) && Object.hasOwn(VIEWS, kind) && VIEWS[kind]) || OVERVIEW, name];
}

/** The focus goes to the view when that is another, and when the control that had it is gone. */
function show(id: string, hadFocus: boolean): void {
  for (const view of document.querySelectorAll<HTMLElement>(".view")) view.hidden = view.id !== id;
  const hasMoved = shownPlace !== undefined && shownPlace !== place();
  const focused = document.activeElement;
  const isLost = hadFocus && (focused === document.body || !focused?.checkVisibility());
  if (hasMoved) scrollTo(0, 0);
  if (hasMoved || isLost) byId(id).focus({ preventScroll: true });
  shownPlace = place();
}

function drawPlaces(status: NodeStatus): void {
  const places = {
    log: may(status, "logs"),
    audit: may(status, "audit"),
    invites: mayInvite(status),
    tokens: may(status, "admin"),
    ca: may(status, "read"),
  };
  for (const [name, isOpen] of Object.entries(places)) byId(`to-${name}`).hidden = !isOpen;
  byId("sign-out").hidden = !session.token;
}

async function draw(status: NodeStatus): Promise<void> {
  const { role, name, version, uptimeMs, token } = status;
  const [[id, readView], which] = chosenView();
  const { hash } = location;
  const drawing = ++drawings;
  setText("identity", name === role ? role : `${role} ${name}`);
  setText("about", `version ${version}, ${token ? `as the token ${token}` : `up ${duration(uptimeMs)}`}`);
  drawPlaces(status);
  const drawView = await readView(which, status).catch((error) => {
    if (error instanceof ReadError && error.status !== 401) return error.message;
    throw error;
  });
  if (hash !== location.hash || drawing !== drawings) return;
  const hadFocus = document.activeElement !== document.body;
  if (typeof drawView === "string") setText("fault", drawView);
  else drawView();
  show(typeof drawView === "string" ? "fault" : id, hadFocus);
  reviewQuestion();
  setText("warning", warningsOf(status).join("\n"));
}

function showHealth(text: string, good: boolean, stale = false): void {
  setText("health", text, `badge ${good ? "good" : "bad"}`);
  document.body.classList.toggle("stale", stale);
  const since = answeredAt ? ` What you see is from ${duration(Date.now() - answeredAt)} ago.` : "";
  setText("outage", stale ? `The node is not answering.${since}` : "");
}

async function refresh(): Promise<void> {
  const started = performance.now();
  try {
    latest = await read<NodeStatus>("status");
    await draw(latest);
    answeredAt = Date.now();
    showHealth(latest.healthy ? "healthy" : latest.role === "client" ? "not connected" : "stopping", latest.healthy);
    byId("login").hidden = true;
    byId("main").hidden = byId("places").hidden = false;
  } catch (error) {
    const locked = error instanceof ReadError && error.status === 401;
    showHealth(locked ? "locked" : "down", false, !locked);
    if (locked) {
      stopCalls();
      stopLog();
      dropQuestion();
      byId("login").hidden = false;
      byId("main").hidden = byId("places").hidden = true;
      setText(
        "wrong",
        session.token && (error.exception.reason === "unknown-token" ? "That is not the token." : error.message),
      );
      return byId("token").focus();
    }
  }
  // A large fleet is read less often, so that an open page does not keep its hub busy.
  setTimeout(refresh, Math.min(5000, Math.max(1000, 4 * (performance.now() - started))));
}

const redraw = (): unknown => latest && draw(latest).catch(() => {});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const input = byId<HTMLInputElement>("token");
  session.token = input.value.replace(/[^!-~]/g, "");
  input.value = "";
  byId("login").hidden = true;
  expireLists();
  refresh();
});
// The token is only in memory, and so is all that it has shown.
byId("sign-out").addEventListener("click", () => location.reload());
onFilter(() => (chosenView()[0] === OVERVIEW && latest ? readLists(latest, true).then(redraw, redraw) : redraw()));
addEventListener("changed", () => {
  expireLists();
  redraw();
});
addEventListener("hashchange", () => {
  stopCalls();
  stopLog();
  dropQuestion();
  expireLists();
  fillFilters();
  redraw();
});
// A key that is held down is one press, and not twenty calls.
addEventListener("keydown", (event) => {
  const presses =
    event.key === "Enter"
      ? !(event.target instanceof HTMLTextAreaElement)
      : event.key === " " && event.target instanceof HTMLButtonElement;
  if (event.repeat && presses) event.preventDefault();
});
fillFilters();
refresh();
