import { awaitedByJob, isSuccess, progressOfJob, stateOfEvent, stateOfJob } from "../../base/progress-words.ts";
import { type Action, drawActions } from "./actions.ts";
import { queryOf } from "./address.ts";
import type { JobRow, NodeStatus } from "./answers.ts";
import { ago, element, link, linkTo, partOf, setText } from "./dom.ts";
import { read } from "./requests.ts";
import { drawTable, type KeyedRow } from "./table.ts";

const HOSTS = 200;
const FAILURES_SHOWN = 3;

function toneOf(job: JobRow): string {
  return isSuccess(job) ? "good" : job.state === "running" ? "first" : job.state === "cancelled" ? "second" : "bad";
}

function progressCell(job: JobRow): HTMLElement {
  const cell = element("div", progressOfJob(job));
  if (awaitedByJob(job)) cell.append(element("div", awaitedByJob(job), "first"));
  const shown = job.firstFailures.slice(0, FAILURES_SHOWN);
  for (const [message, same] of Map.groupBy(shown, (each) => each.message))
    cell.append(element("div", `${same.map(({ client }) => client).join(", ")}: ${message}`, "bad"));
  if (job.failures > shown.length) cell.append(link(`and ${job.failures - shown.length} more`, `job/${job.id}`));
  return cell;
}

export function drawJobs(id: string, jobs: JobRow[]): void {
  const rows = jobs.map(
    (job): KeyedRow => [
      job.id,
      [
        [link(job.call, `job/${job.id}`), "wrap"],
        [stateOfJob(job), `${toneOf(job)} wrap`],
        [progressCell(job), "wide"],
        [job.target, "wrap"],
        [job.owner, "wrap"],
        ago(job.acceptedAt),
        [job.id, "muted id"],
      ],
    ],
  );
  drawTable(id, ["Call", "State", "Progress", "Target", "Owner", "Accepted", "Id"], rows, "None.");
}

/** Every job that is not over, however old, and then the newest. */
export async function readJobs(newest: number): Promise<JobRow[]> {
  const queries = ["state=running&limit=50", "state=stopped&limit=50", `limit=${newest}`];
  const [running = [], stopped = [], latest = []] = await Promise.all(
    queries.map(async (query) => (await read<{ jobs: JobRow[] }>(`jobs?${query}`)).jobs),
  );
  const open = [...running, ...stopped.filter(({ finishedAt }) => !finishedAt)];
  return [...new Map([...open, ...latest].map((job) => [job.id, job])).values()];
}

function warningOf(newer: JobRow["newer"] = []): string {
  const overtaken = newer.flatMap(({ clients }) => clients);
  return overtaken.length ? ` A newer job has since called the same noun on ${overtaken.slice(0, 10).join(", ")}.` : "";
}

function actionsOn(job: JobRow): Action[] {
  const { state, finishedAt, retriedAs, newer, newerForRetry, counts } = job;
  const path = `jobs/${job.id}`;
  const what = `${job.call} to ${job.target} (${job.id})`;
  const ask = (rest: string, method: string): Promise<undefined> =>
    read(`${path}${rest}?events=none`, method).then(() => undefined);
  const retry = async (): Promise<undefined> => {
    location.hash = `job/${(await read<JobRow>(`${path}/retry?events=none`, "POST")).id}`;
  };
  const all: [boolean, ...Action][] = [
    [
      state === "stopped" && !finishedAt,
      "Resume",
      `Go on with the clients that ${what} has not called?${warningOf(newer)}`,
      () => ask("/resume", "POST"),
    ],
    [
      state !== "running" && !counts.delivering && !isSuccess(job) && !retriedAs,
      "Retry",
      `Call every client that did not succeed in ${what}, in a new job that takes its place? It may have run on some.${warningOf(newerForRetry)}`,
      retry,
    ],
    [
      !finishedAt && state !== "cancelled",
      "Cancel",
      `Cancel the calls of ${what} that have not started?`,
      () => ask("", "DELETE"),
    ],
  ];
  return all.flatMap(([possible, ...action]) => (possible ? [action] : []));
}

export async function readJob(id: string, { token }: NodeStatus): Promise<() => void> {
  const query = queryOf(["search"], { limit: `${HOSTS}` });
  const job = await read<JobRow>(`jobs/${encodeURIComponent(id)}?${query}`);
  return () => {
    const { events = [], batch, maxFailures, retriedAs, owner } = job;
    setText("work-name", `${job.call} to ${job.target}`);
    setText("work-state", stateOfJob(job), `badge ${toneOf(job)}`);
    setText("work-progress", [progressOfJob(job), awaitedByJob(job)].filter(Boolean).join("; "));
    const isOwn = !token || owner === `token:${token}`;
    const terms = [
      `job ${job.id}`,
      owner && `by ${owner}`,
      `accepted ${ago(job.acceptedAt)}`,
      batch && `${batch} at a time`,
      maxFailures !== null && `up to ${maxFailures} failure(s)`,
      retriedAs && `retried as ${retriedAs}`,
      !isOwn && "only its owner and the front's own token can change it",
    ];
    setText("work-about", terms.filter(Boolean).join(" · "));
    setText("hosts-shown", partOf(events.length, job.matched));
    for (const part of document.querySelectorAll<HTMLElement>(".of-deployment")) part.hidden = true;
    drawActions("actions", isOwn ? actionsOn(job) : []);
    const rows = events.map(
      (event): KeyedRow => [
        event.id,
        [
          [linkTo(event.target), "wrap"],
          [stateOfEvent(event), event.cause ? "bad" : event.state === "done" ? "good" : "muted"],
          event.status,
          [event.cause ?? "", "wide"],
        ],
      ],
    );
    drawTable("hosts", ["Client", "State", "Status", "Cause"], rows, "No client matches.");
  };
}
