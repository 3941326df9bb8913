import { byId, element, onClick, setChildren } from "./dom.ts";
import { ReadError } from "./requests.ts";

/** It gives what the operator must read afterwards, if there is anything. `tell` shows its progress meanwhile. */
type Work = (tell: (text: string) => void) => Promise<readonly (HTMLElement | string)[] | undefined>;
/** With no question, it is done at once. */
export type Action = [label: string, question: string, work: Work];

const dialog = byId<HTMLDialogElement>("asking");
const proceed = byId("proceed");
const leave = byId("leave");
let waiting: Work | undefined;
/** The question that waits, if it is a button's. */
let asked: string | undefined;
let isWorking = false;

function say(parts: readonly (HTMLElement | string)[], tone = ""): void {
  byId("question").replaceChildren(
    ...parts.map((part) => (typeof part === "string" ? element("p", part, tone) : part)),
  );
}

async function carryOut(work: Work): Promise<void> {
  waiting = undefined;
  isWorking = proceed.hidden = true;
  leave.textContent = "Close";
  leave.focus();
  say(["Under way…"]);
  try {
    const outcome = (await work((text) => say([text]))) ?? [];
    say(outcome);
    if (outcome.length) dialog.showModal();
    else dialog.close();
  } catch (error) {
    say(
      [error instanceof ReadError ? error.message : "The node did not answer, so it may or may not have been done."],
      "bad",
    );
    dialog.showModal();
  }
  isWorking = false;
  dispatchEvent(new Event("changed"));
}

/** Says what will be done, and asks. The focus is on the way out, so that one key too many does nothing. */
function perform([label, question, work]: Action, isOfButton = false): void {
  dialog.showModal();
  if (isWorking) return;
  if (!question) return void carryOut(work);
  waiting = work;
  asked = isOfButton ? question : undefined;
  say([question]);
  Object.assign(proceed, { textContent: label, hidden: false });
  leave.textContent = "Leave it";
  leave.focus();
}

/** The question is part of the button, so that a button whose question has changed is drawn anew. */
export function buttonFor(action: Action): HTMLElement {
  const button = Object.assign(element("button", action[0]), { type: "button" });
  button.dataset.question = action[1];
  onClick(button, () => perform(action, true));
  return button;
}

export function drawActions(id: string, actions: Action[]): void {
  setChildren(id, actions.map(buttonFor));
}

/** `actionOf` gets the form's fields, without the spaces around them. */
export function onSubmit(id: string, actionOf: (field: (name: string) => string, fields: FormData) => Action): void {
  const form = byId<HTMLFormElement>(id);
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const fields = new FormData(form);
    perform(actionOf((name) => String(fields.get(name) ?? "").trim(), fields));
  });
}

/** What a change must say if another server of the cluster may not have it. */
export function unconfirmedIn({ unconfirmed = [] }: { unconfirmed?: string[] }): string[] {
  return unconfirmed.length ? [`It stands on this server, but ${unconfirmed.join(", ")} did not confirm it.`] : [];
}

/** A question is withdrawn once no button asks it any more, since an answer would be to something else. */
export function reviewQuestion(): void {
  const buttons = [...document.querySelectorAll<HTMLElement>("[data-question]")];
  if (!waiting || !asked || buttons.some((each) => each.dataset.question === asked && each.checkVisibility())) return;
  waiting = undefined;
  proceed.hidden = true;
  leave.textContent = "Close";
  leave.focus();
  say(["This has changed since you were asked, so nothing was done. Look again."], "bad");
}

export function dropQuestion(): void {
  if (waiting) dialog.close();
}

onClick(proceed, () => waiting && carryOut(waiting));
onClick(leave, () => dialog.close());
// What was shown may be a token.
dialog.addEventListener("close", () => {
  if (dialog.open) return;
  waiting = undefined;
  if (!isWorking) say([]);
});
