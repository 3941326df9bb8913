import { UsageError } from "../base/errors.ts";
import { someOf } from "../base/lists.ts";
import * as kinds from "../config/kinds.ts";
import { JOB_STATES, STATES } from "../outbox/schema.ts";
import type { EventStatus, JobStatus, newerThan } from "../outbox/status.ts";
import { askerFor, POLL_PAUSE_MS } from "./asker.ts";
import type { Command } from "./command.ts";
import { JSON_OPTION, stateOfEvent } from "./listings.ts";
import { FRONT_OPTIONS, readFront } from "./local-front.ts";
import { out, printJson, printTable, shortTime } from "./output.ts";
import { StatusLine } from "./progress.ts";

const STATE = kinds.oneOf(...JOB_STATES);

type Detailed = JobStatus & { events?: EventStatus[]; newer?: ReturnType<typeof newerThan> };

function warnOfNewer({ newer = [] }: Detailed, verb: string): void {
  for (const { id, clients } of newer) {
    out.info(
      `Warning: the newer job or event ${id} has called the same noun on ${someOf(clients)}. Resuming ${verb} this older call there after it.`,
    );
  }
}

function progressOf({ counts, failures }: JobStatus): string {
  const parts = STATES.flatMap((state) => (counts[state] ? `${counts[state]} ${state}` : []));
  return `${parts.join(", ")}; ${failures} failure(s)`;
}

function printJobs(jobs: readonly JobStatus[]): void {
  printTable(
    ["ID", "STATE", "TARGET", "CALL", "ACCEPTED", "PROGRESS"],
    jobs.map((job) => [job.id, job.state, job.target, job.call, shortTime(job.acceptedAt), progressOf(job)]),
  );
}

type Ask = (rest: string, init?: RequestInit) => Promise<Detailed>;

/** Until nothing of it runs or can start. */
async function follow(ask: Ask): Promise<void> {
  const line = new StatusLine();
  for (let job = await ask("?events=none"); job.state === "running" || job.counts.delivering; ) {
    line.show(progressOf(job));
    await Bun.sleep(POLL_PAUSE_MS);
    job = await ask("?events=none", { headers: { prefer: "wait=0.5" } });
  }
  line.clear();
}

export const jobs: Command = {
  description: "List the deferred fan-outs of this node, or show, follow, resume or cancel one",
  positionals: { "[ID]": "One job" },
  options: {
    state: { kind: STATE, help: "List only those in this state" },
    follow: { kind: kinds.flag, help: "Wait for the job to end or stop, and exit 1 unless every client succeeded" },
    resume: { kind: kinds.flag, help: "Go on with the clients that a stopped job has not called" },
    cancel: { kind: kinds.flag, help: "Cancel the job's events that have not started" },
    ...JSON_OPTION,
    ...FRONT_OPTIONS,
  },
  examples: ["restpipe jobs", "restpipe jobs <id> --follow", "restpipe jobs <id> --resume"],
  async run(input): Promise<number> {
    const [id] = input.positionals;
    const [json, following, resume, cancel] = ["json", "follow", "resume", "cancel"].map((name) =>
      input.get(name, kinds.flag),
    );
    if (resume && cancel) throw new UsageError("Give --resume or --cancel, not both.");
    if (!id) {
      if (following || resume || cancel)
        throw new UsageError("Say which job: restpipe jobs ID. `restpipe jobs` lists them.");
      const state = input.get("state", STATE);
      const answer = await readFront<{ jobs: JobStatus[] }>(
        input,
        ["server", "client"],
        `/_/jobs${state ? `?state=${state}` : ""}`,
      );
      if (json) printJson(answer);
      else printJobs(answer.jobs);
      return 0;
    }
    const ask = await askerFor<Detailed>(
      input,
      ["server", "client"],
      `/_/jobs/${encodeURIComponent(id)}`,
      following ? "The job" : undefined,
    );
    const before = resume ? await ask("?events=none") : undefined;
    if (before?.state === "stopped") warnOfNewer(before, "runs");
    if (resume || cancel) await ask(resume ? "/resume" : "", { method: resume ? "POST" : "DELETE" });
    if (following) await follow(ask);
    const job = await ask("");
    if (job.state === "stopped" && !resume) warnOfNewer(job, "would run");
    if (json) printJson(job);
    else {
      printJobs([job]);
      out.log("");
      const causes = new Map(job.firstFailures.map(({ event, message }) => [event, message]));
      printTable(
        ["CLIENT", "STATE", "STATUS", "CODE", "EVENT", "FAILURE"],
        (job.events ?? []).map((each) => [
          each.target,
          stateOfEvent(each),
          each.status,
          each.code,
          each.id,
          causes.get(each.id),
        ]),
      );
    }
    const { state, failures, counts } = job;
    return following && (state !== "done" || failures || counts.expired || counts.cancelled) ? 1 : 0;
  },
};
