import { byId, element, onClick } from "./dom.ts";

export type Action = [label: string, question: string, run: () => Promise<unknown>];

let offered: Action[] = [];

/** The buttons of a job or a deployment. Each asks first, and says why it failed. */
export function drawActions(actions: Action[]): void {
  const box = byId("actions");
  const fault = byId("action-fault");
  const same =
    box.children.length === actions.length && actions.every(([label], at) => box.children[at]?.textContent === label);
  offered = actions;
  if (same) return;
  const buttons = actions.map(([label], at) => {
    const button = element("button", label);
    onClick(button, async () => {
      const [, question, run] = offered[at] as Action;
      if (!confirm(question)) return;
      button.disabled = true;
      fault.textContent = "";
      await run().catch((error) => {
        fault.textContent = error.message || "The node did not answer, so it may or may not have been done.";
      });
      button.disabled = false;
      dispatchEvent(new Event("changed"));
    });
    return button;
  });
  box.replaceChildren(...buttons);
}

export function clearActions(): void {
  drawActions([]);
  byId("action-fault").textContent = "";
}
