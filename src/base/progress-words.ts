// How a job and a deployment are put in words, by the commands and by the page. It is also compiled for a browser.

const EVENT_STATES = ["queued", "delivering", "done", "failed", "expired", "cancelled"] as const;
const HOST_STATES = ["current", "waiting", "failed", "absent"] as const;

export interface JobFigures {
  readonly state: string;
  readonly counts: Readonly<Record<(typeof EVENT_STATES)[number], number>>;
  readonly failures: number;
  /** A server of an earlier release does not send this. */
  readonly succeeded?: number;
  readonly held?: boolean | undefined;
  readonly waitingFor?: readonly string[];
}

export function sizeOfJob({ counts }: JobFigures): number {
  return EVENT_STATES.reduce((sum, state) => sum + counts[state], 0);
}

export function isSuccess({ state, failures, counts }: JobFigures): boolean {
  return state === "done" && !failures && !counts.expired && !counts.cancelled;
}

/** A job is done when nothing is left to try, which is not to say that it worked. */
export function stateOfJob(job: JobFigures): string {
  const { state, succeeded } = job;
  return state === "running" || isSuccess(job) || succeeded === undefined
    ? state
    : `${state} (${succeeded} of ${sizeOfJob(job)} succeeded)`;
}

export function progressOfJob({ counts, failures }: JobFigures): string {
  const parts = EVENT_STATES.flatMap((state) => (counts[state] ? `${counts[state]} ${state}` : []));
  return `${parts.join(", ")}; ${failures} failure(s)`;
}

/** Says what a job waits for. The text is empty if it waits for nobody. */
export function awaitedByJob({ state, counts, held, waitingFor = [] }: JobFigures): string {
  if (held && state === "running") return "held until `restpipe events --release`";
  const more = counts.delivering + (state === "running" ? counts.queued : 0) - waitingFor.length;
  return waitingFor.length ? `waiting for ${waitingFor.join(", ")}${more > 0 ? ` and ${more} more` : ""}` : "";
}

/**
 * Puts an event's state in words. It adds "may have run" where that is so, because "cancelled" or "expired" alone would
 * read as if nothing had run.
 */
export function stateOfEvent({
  state,
  delivery,
  held,
}: {
  state: string;
  delivery?: string | undefined;
  held?: boolean | undefined;
}): string {
  return delivery === "unknown" ? `${state} (may have run)` : held ? `${state} (held)` : state;
}

export function countHosts(hosts: readonly { readonly state: string }[]): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const { state } of hosts) counts[state] = (counts[state] ?? 0) + 1;
  return counts;
}

export function progressOfDeployment(counts: Readonly<Record<string, number>>): string {
  return (
    HOST_STATES.flatMap((state) => (counts[state] ? `${counts[state]} ${state}` : [])).join(", ") || "no host matches"
  );
}
