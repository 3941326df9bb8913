import { clearActions } from "./actions.ts";
import type { NodeStatus } from "./answers.ts";
import { readTrail } from "./audit.ts";
import { readDeployment } from "./deployments.ts";
import { byId, duration, may, ReadError, read, session, setText } from "./dom.ts";
import { drawJobs, readJob, readJobs } from "./jobs.ts";
import { drawOverview, expireLists, readLists, warningsOf } from "./overview.ts";
import { readPeer } from "./peer.ts";
import { stopCalls } from "./reply.ts";

/** What is shown in, and how it is read. That gives the way to draw it, in case the address has changed meanwhile. */
type PageView = [id: string, read: (name: string, status: NodeStatus) => Promise<() => void>];

const VIEWS: Record<string, PageView> = {
  "": ["peer", readPeer],
  job: ["work", readJob],
  deployment: ["work", readDeployment],
  jobs: ["all-jobs", () => readJobs(100).then((jobs) => () => drawJobs("job-table", jobs))],
  audit: ["audit", readTrail],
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
let shownHash: string | undefined;
let drawings = 0;

function chosenView(): [PageView, name: string] {
  const [, kind = "", name = ""] = /^#(\w*)\/?(.*)/s.exec(location.hash) ?? [];
  try {
    return [((kind || name) && Object.hasOwn(VIEWS, kind) && VIEWS[kind]) || OVERVIEW, decodeURIComponent(name)];
  } catch {
    return [OVERVIEW, ""];
  }
}

function show(id: string): void {
  for (const view of document.querySelectorAll<HTMLElement>(".view")) view.hidden = view.id !== id;
  if (shownHash !== undefined && shownHash !== location.hash) {
    scrollTo(0, 0);
    byId(id).focus({ preventScroll: true });
  }
  shownHash = location.hash;
}

async function draw(status: NodeStatus): Promise<void> {
  const { role, name, version, uptimeMs, token } = status;
  const [[id, readView], which] = chosenView();
  const { hash } = location;
  const drawing = ++drawings;
  setText("identity", name === role ? role : `${role} ${name}`);
  setText("about", `version ${version}, ${token ? `as the token ${token}` : `up ${duration(uptimeMs)}`}`);
  byId("to-audit").hidden = !may(status, "audit");
  byId("sign-out").hidden = !session.token;
  const drawView = await readView(which, status).catch((error) => {
    if (error instanceof ReadError && error.status !== 401) return error.message;
    throw error;
  });
  if (hash !== location.hash || drawing !== drawings) return;
  if (typeof drawView === "string") setText("fault", drawView);
  else drawView();
  show(typeof drawView === "string" ? "fault" : id);
  setText("warning", warningsOf(status).join("\n"));
}

function showHealth(text: string, good: boolean, stale = false): void {
  setText("health", text, `badge ${good ? "good" : "bad"}`);
  document.body.classList.toggle("stale", stale);
  const since = answeredAt ? ` What you see is from ${duration(Date.now() - answeredAt)} ago.` : "";
  setText("outage", stale ? `The node is not answering.${since}` : "");
}

async function refresh(): Promise<void> {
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
      byId("login").hidden = false;
      byId("main").hidden = byId("places").hidden = true;
      setText(
        "wrong",
        session.token && (error.exception.reason === "unknown-token" ? "That is not the token." : error.message),
      );
      return byId("token").focus();
    }
  }
  setTimeout(refresh, 1000);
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
byId("search").addEventListener("input", () => latest && readLists(latest, true).catch(() => {}));
for (const id of ["host-search", "audit-client", "audit-by", "span"]) byId(id).addEventListener("input", redraw);
addEventListener("changed", redraw);
addEventListener("hashchange", () => {
  stopCalls();
  clearActions();
  expireLists();
  byId<HTMLInputElement>("host-search").value = "";
  redraw();
});
refresh();
