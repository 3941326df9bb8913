import { type Action, drawActions, onSubmit, unconfirmedIn } from "./actions.ts";
import { address } from "./address.ts";
import type { NodeStatus, PeerRow } from "./answers.ts";
import { byId, may } from "./dom.ts";
import { read } from "./requests.ts";

interface Revocation {
  unconfirmed: string[];
  openInvite?: string;
}

const KNOWN_STATES = ["connected", "draining", "absent", "revoked"];

function ending(name: string, action: "revoke" | "forget"): Action[2] {
  return async () => {
    const answer = await read<Revocation>(`names/${encodeURIComponent(name)}/${action}`, "POST", {});
    if (action === "forget") location.assign("#/");
    const invite =
      answer.openInvite &&
      `It joined with the shared invite ${answer.openInvite}, which still works. If the host was stolen, revoke that too.`;
    return [...unconfirmedIn(answer), ...(invite ? [invite] : [])];
  };
}

function actionsOn({ name, state }: PeerRow): Action[] {
  const cut = state === "absent" ? "It is refused when it comes back" : "Its pipe is cut at once, with its calls";
  const revoked = `${cut}, and it can return only with a new invite, which someone must take to the host.`;
  const removed = "Its labels, facts and offers are removed, and the events that are queued for it are cancelled.";
  const revoke: Action = ["Revoke", `Revoke ${name}? ${revoked}`, ending(name, "revoke")];
  const forget: Action = [
    "Forget",
    state === "revoked" ? `Forget ${name}? ${removed}` : `Revoke and forget ${name}? ${revoked} ${removed}`,
    ending(name, "forget"),
  ];
  return state === "revoked" ? [forget] : [revoke, forget];
}

export function drawHostAdmin(peer: PeerRow, status: NodeStatus): void {
  const isShown = may(status, "admin") && KNOWN_STATES.includes(peer.state);
  byId("host-admin").hidden = !isShown;
  drawActions("host-actions", isShown ? actionsOn(peer) : []);
}

onSubmit("relabel", (field) => {
  const clients = address().name;
  const labels = field("labels").split(/[\s,]+/);
  return [
    "Change the labels",
    `Change the labels of ${clients}: ${labels.join(" ")}? It takes and drops deployments, settings and access by its labels.`,
    async () => {
      const answer = await read<Revocation>("labels", "POST", { clients, labels });
      byId<HTMLFormElement>("relabel").reset();
      return unconfirmedIn(answer);
    },
  ];
});
