import type { StateEvent } from "../code.ts";
import type { IsolatedCode } from "./isolated-code.ts";
import type { Notice } from "./link.ts";

const MOST_MISSED = 1000;

/** Passes state events to a handler's process, and keeps the newest while there is no process to hear them. */
export class StateEventRelay {
  private readonly missed: string[] = [];

  announce(name: StateEvent, args: readonly unknown[], code: IsolatedCode | undefined): void {
    const encoded = args.map((each) => (each instanceof Date ? { date: each.getTime() } : each));
    const notice = JSON.stringify([name, encoded] satisfies Notice);
    if (code?.process.takesCalls) code.tell(notice);
    else if (this.missed.push(notice) > MOST_MISSED) this.missed.shift();
  }

  catchUp(code: IsolatedCode): void {
    for (const notice of this.missed.splice(0)) code.tell(notice);
  }
}
