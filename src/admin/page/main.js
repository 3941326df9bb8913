import { byId, duration, read, session } from "./dom.js";
import { drawOverview, readLists, warningsOf } from "./overview.js";
import { drawPeer } from "./peer.js";

let latest;

function chosenPeer() {
  try {
    return decodeURIComponent(location.hash.slice(2));
  } catch {
    return "";
  }
}

function showHealth(text, good) {
  Object.assign(byId("health"), { textContent: text, className: `badge ${good ? "good" : "bad"}` });
}

async function draw(status) {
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

async function refresh() {
  try {
    latest = await read("status");
    await draw(latest);
    showHealth(latest.healthy ? "healthy" : latest.role === "client" ? "not connected" : "stopping", latest.healthy);
    byId("login").hidden = true;
    byId("main").hidden = false;
  } catch (error) {
    showHealth(error.status === 401 ? "locked" : "not answering", false);
    if (error.status === 401) {
      byId("login").hidden = false;
      byId("main").hidden = true;
      byId("wrong").textContent =
        session.token && (/does not know/.test(error.message) ? "That is not the token." : error.message);
      return byId("token").focus();
    }
  }
  setTimeout(refresh, 1000);
}

const redraw = () => latest && draw(latest).catch(() => {});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  session.token = byId("token").value.replace(/[^!-~]/g, "");
  byId("login").hidden = true;
  refresh();
});
byId("search").addEventListener("input", () => readLists(latest, true).catch(() => {}));
byId("span").addEventListener("change", redraw);
addEventListener("hashchange", redraw);
refresh();
