import { ignore, UsageError, UserError } from "../base/errors.ts";
import * as kinds from "../config/kinds.ts";
import { JOB_STATES, STATES } from "../outbox/schema.ts";
import type { EventStatus, JobStatus, newerThan } from "../outbox/status.ts";
import type { Command, Input } from "./command.ts";
import { JSON_OPTION, stateOfEvent } from "./listings.ts";
import { expectSuccess, FRONT_OPTIONS, localFront, readFront } from "./local-front.ts";
import { out, printJson, printTable, shortTime } from "./output.ts";
import { StatusLine } from "./progress.ts";

const STATE = kinds.oneOf(...JOB_STATES);

/** How long `--follow` waits for a node that is restarting. */
const RESTART_SECONDS = 60;
/** A node that is draining answers at once, whatever it is asked to wait. */
const PAUSE_MS = 100;

type Detailed = JobStatus & { events?: EventStatus[]; newer?: ReturnType<typeof newerThan> };

function warnOfNewer({ newer = [] }: Detailed, verb: string): void {
  for (const { id, clients } of newer) {
    const names = clients.slice(0, 20).join(", ") + (clients.length > 20 ? ` and ${clients.length - 20} more` : "");
    out.info(
      `Warning: the newer job or event ${id} has called the same noun on ${names}. Resuming ${verb} this older call there after it.`,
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

/** A `patient` one reads again through a restart, after which the node may have another address. */
async function askerFor(input: Input, id: string, patient: boolean): Promise<Ask> {
  let front = await localFront(input, ["server", "client"]);
  return async (rest, init = {}) => {
    const deadline = performance.now() + (patient && !init.method ? RESTART_SECONDS * 1000 : 0);
    for (let lost = false; ; lost = true) {
      const response = await front(`/_/jobs/${encodeURIComponent(id)}${rest}`, init).catch(ignore);
      const late = performance.now() >= deadline;
      // Once the node is lost another may answer, which does not know the job.
      const mayPass = !response?.ok && (lost || response?.status === 503);
      if (response && (late || !mayPass)) {
        const job = await (await expectSuccess(response)).json().catch(ignore);
        if (job) return job as Detailed;
      } else await response?.body?.cancel().catch(ignore);
      if (late) throw new UserError("The node has stopped answering. The job goes on when it is back.");
      await Bun.sleep(PAUSE_MS);
      front = (await localFront(input, ["server", "client"]).catch(ignore)) ?? front;
    }
  };
}

/** Until nothing of it runs or can start. */
async function follow(ask: Ask): Promise<void> {
  const line = new StatusLine();
  for (let job = await ask("?events=none"); job.state === "running" || job.counts.delivering; ) {
    line.show(progressOf(job));
    await Bun.sleep(PAUSE_MS);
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
    const ask = await askerFor(input, id, Boolean(following));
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
