import { UsageError } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import {
  awaitedByJob,
  isSuccess,
  progressOfJob,
  sizeOfJob,
  stateOfEvent,
  stateOfJob,
} from "../../base/progress-words.ts";
import * as kinds from "../../config/kinds.ts";
import { JOB_STATES } from "../../outbox/schema.ts";
import type { EventStatus, JobStatus, NewerCall } from "../../outbox/status.ts";
import { printable } from "../../telemetry/log.ts";
import { askerFor, FOLLOW_TIMEOUT, FOLLOW_TIMEOUT_OPTION, POLL_PAUSE_MS } from "../asker.ts";
import type { Command } from "../command.ts";
import { FRONT_OPTIONS, readFront } from "../local-front.ts";
import { out, printJson, printTable, shortTime } from "../output.ts";
import { StatusLine } from "../progress.ts";

const STATE = kinds.oneOf(...JOB_STATES);

type Detailed = JobStatus & {
  events?: (EventStatus & { cause?: string })[];
  newer?: NewerCall[];
  newerForRetry?: NewerCall[];
};

function warnOfNewer(newer: readonly NewerCall[] | undefined, verb: string, how = "Resuming"): void {
  for (const { id, clients } of newer ?? []) {
    out.info(
      `Warning: the newer job or event ${id} has called the same noun on ${someOf(clients)}. ${how} ${verb} this older call there after it.`,
    );
  }
}

function printJobs(jobs: readonly JobStatus[]): void {
  printTable(
    ["ID", "STATE", "TARGET", "CALL", "ACCEPTED", "PROGRESS", "OWNER"],
    jobs.map((job) => [
      job.id,
      stateOfJob(job),
      job.target,
      job.call,
      shortTime(job.acceptedAt),
      progressOfJob(job),
      job.owner,
    ]),
  );
}

type Ask = (rest: string, init?: RequestInit) => Promise<Detailed>;

/** With no terminal, it says whom it waits for this often. */
const TELL_MS = 5000;

/** Follows a job until nothing of it runs or can start. Returns false if the time ran out first. */
async function follow(ask: Ask, seconds = Number.POSITIVE_INFINITY): Promise<boolean> {
  const line = new StatusLine();
  const started = performance.now();
  let told = { text: "", at: started - TELL_MS + 1000 };
  for (let job = await ask("?events=none"); job.state === "running" || job.counts.delivering; ) {
    const text = `${progressOfJob(job)}; ${awaitedByJob(job)}`;
    if (performance.now() - started > seconds * 1000) {
      line.clear();
      out.error(`Stopped following after ${seconds} s. The job goes on, ${awaitedByJob(job)}.`);
      return false;
    }
    line.show(printable(text).slice(0, (process.stderr.columns || 80) - 1));
    if (!process.stderr.isTTY && text !== told.text && performance.now() - told.at > TELL_MS) {
      told = { text, at: performance.now() };
      out.info(text);
    }
    await Bun.sleep(POLL_PAUSE_MS);
    job = await ask("?events=none", { headers: { prefer: "wait=0.5" } });
  }
  line.clear();
  return true;
}

export const jobs: Command = {
  description: "List the deferred fan-outs of this node, or show, follow, resume, retry or cancel one",
  positionals: { "[ID]": "One job" },
  options: {
    state: { kind: STATE, help: "List only those in this state" },
    follow: { kind: kinds.flag, help: "Wait for the job to end or stop, and exit 1 unless every client succeeded" },
    timeout: FOLLOW_TIMEOUT_OPTION,
    retry: { kind: kinds.flag, help: "Start a new job for the clients that did not succeed" },
    resume: { kind: kinds.flag, help: "Go on with the clients that a stopped job has not called" },
    cancel: { kind: kinds.flag, help: "Cancel the job's events that have not started" },
    ...FRONT_OPTIONS,
  },
  examples: [
    "restpipe jobs",
    "restpipe jobs <id> --follow",
    "restpipe jobs <id> --resume",
    "restpipe jobs <id> --retry --follow --timeout 600",
  ],
  async run(input): Promise<number> {
    const [id] = input.positionals;
    const [json, following, resume, cancel, retry] = ["json", "follow", "resume", "cancel", "retry"].map((name) =>
      input.get(name, kinds.flag),
    );
    if (resume && cancel) throw new UsageError("Give --resume or --cancel, not both.");
    if (retry && (resume || cancel)) throw new UsageError("--retry goes with neither --resume nor --cancel.");
    const patience = input.get("timeout", FOLLOW_TIMEOUT);
    if (patience && !following) throw new UsageError("--timeout goes with --follow.");
    if (!id) {
      if (following || resume || cancel || retry)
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
    const askAbout = (job: string): Promise<Ask> =>
      askerFor<Detailed>(
        input,
        ["server", "client"],
        `/_/jobs/${encodeURIComponent(job)}`,
        following ? "The job" : undefined,
        patience,
      );
    let ask = await askAbout(id);
    if (retry) {
      const old = await ask("");
      const fresh = await ask("/retry?events=none", { method: "POST" });
      const unsure = old.events?.flatMap(({ delivery, target }) => (delivery === "unknown" ? target : [])) ?? [];
      warnOfNewer(old.newerForRetry ?? old.newer, "runs", "Retrying");
      if (unsure.length) out.info(`Warning: the call may have run already on ${someOf(unsure)}.`);
      out.info(`Retrying ${sizeOfJob(fresh)} client(s), as the job ${fresh.id}.`);
      ask = await askAbout(fresh.id);
    }
    const before = resume ? await ask("?events=none") : undefined;
    if (before?.state === "stopped") warnOfNewer(before.newer, "runs");
    if (resume || cancel) await ask(resume ? "/resume" : "", { method: resume ? "POST" : "DELETE" });
    const ended = !following || (await follow(ask, patience));
    const job = await ask("");
    if (job.state === "stopped" && !resume) warnOfNewer(job.newer, "would run");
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
          each.cause ?? causes.get(each.id),
        ]),
      );
    }
    return following && !(ended && isSuccess(job)) ? 1 : 0;
  },
};
