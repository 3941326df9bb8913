import type { NodeStatus } from "./answers.ts";
import { byId, duration, ReadError, read, session } from "./dom.ts";
import { drawOverview, readLists, warningsOf } from "./overview.ts";
import { drawPeer } from "./peer.ts";

let latest: NodeStatus | undefined;

function chosenPeer(): string {
  try {
    return decodeURIComponent(location.hash.slice(2));
  } catch {
    return "";
  }
}

function showHealth(text: string, good: boolean): void {
  Object.assign(byId("health"), { textContent: text, className: `badge ${good ? "good" : "bad"}` });
}

async function draw(status: NodeStatus): Promise<void> {
  const { role, name, version, uptimeMs, token } = status;
  const [peer, warnings] = [chosenPeer(), warningsOf(status).join(" ")];
  byId("identity").textContent = name === role ? role : `${role} ${name}`;
  byId("about").textContent = `version ${version}, ${token ? `as the token ${token}` : `up ${duration(uptimeMs)}`}`;
  Object.assign(byId("warning"), { textContent: warnings, hidden: !warnings });
  if (!peer) await readLists(status).catch(() => {});
  await (peer ? drawPeer(status, peer, () => peer === chosenPeer()) : drawOverview(status));
  if (peer !== chosenPeer()) return;
  byId("overview").hidden = Boolean(peer);
  byId("peer").hidden = !peer;
}

async function refresh(): Promise<void> {
  try {
    latest = await read<NodeStatus>("status");
    await draw(latest);
    showHealth(latest.healthy ? "healthy" : latest.role === "client" ? "not connected" : "stopping", latest.healthy);
    byId("login").hidden = true;
    byId("main").hidden = false;
  } catch (error) {
    const locked = error instanceof ReadError && error.status === 401;
    showHealth(locked ? "locked" : "not answering", false);
    if (locked) {
      byId("login").hidden = false;
      byId("main").hidden = true;
      byId("wrong").textContent =
        session.token && (error.exception.reason === "unknown-token" ? "That is not the token." : error.message);
      return byId("token").focus();
    }
  }
  setTimeout(refresh, 1000);
}

const redraw = (): unknown => latest && draw(latest).catch(() => {});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  session.token = byId<HTMLInputElement>("token").value.replace(/[^!-~]/g, "");
  byId("login").hidden = true;
  refresh();
});
byId("search").addEventListener("input", () => latest && readLists(latest, true).catch(() => {}));
byId("span").addEventListener("change", redraw);
addEventListener("hashchange", redraw);
refresh();
