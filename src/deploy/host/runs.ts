import { rm } from "node:fs/promises";
import { join } from "node:path";
import { parseJson } from "../../base/content.ts";
import { ignore, messageOf, UserError } from "../../base/errors.ts";
import { Gate } from "../../base/gate.ts";
import { LIMITS } from "../../base/limits.ts";
import { randomHex } from "../../base/random.ts";
import { isoTime } from "../../base/time.ts";
import { textOf } from "../../event/body.ts";
import { ended, Refused, refusal } from "../../event/failure.ts";
import { caught } from "../../event/route-table.ts";
import type { PipeEvent, Reply, Route } from "../../event/types.ts";
import { collect } from "../../event/whole-body.ts";
import { ensureDir } from "../../storage/files.ts";
import type { RevisionRoot } from "../revision.ts";
import type { RunStatement, Signed } from "../statement.ts";
import type { HostParts } from "./deployment.ts";
import { fromServer, Interrupted } from "./fetch.ts";
import { readStored, writeStored } from "./stored.ts";
import { unpackRevision } from "./unpack.ts";

/** Once there are this many, those that have expired are forgotten. */
const FORGET_AT = 200;

/** `runs.json`. */
interface RunRecord {
  /** Whatever the clock says later, a run that expires by this time may be one that was forgotten. */
  readonly forgottenUntil: number;
  readonly started: readonly (readonly [id: string, expires: number])[];
}

/** Runs one-off scripts on a host, each at most once. */
export class ScriptRuns {
  private readonly gate = new Gate(LIMITS.runningScripts, 0);
  private readonly cleaned: Promise<void>;

  constructor(
    private readonly dir: string,
    private readonly host: HostParts,
  ) {
    this.cleaned = rm(join(dir, "work"), { recursive: true, force: true }).catch(ignore);
  }

  readonly route: Route = caught(async (event) => {
    const given = await collect(event, LIMITS.inlineBodyBytes, event.lifetime)
      .then(textOf)
      .then(parseJson)
      .catch(ignore);
    if (event.verb !== "post" || !given) throw new Refused("BadRequest", "This path is for `restpipe run`.");
    const statement = this.host.trust.open(given as Signed, "run");
    const repeated = this.refusalOf(statement);
    if (repeated) return repeated;
    if (!this.gate.tryEnter())
      throw new Refused("Busy", `${LIMITS.runningScripts} scripts are running on this host already.`);
    const work = join(this.dir, "work", randomHex(6));
    try {
      await this.cleaned;
      return await this.run(statement, work, event);
    } finally {
      await rm(work, { recursive: true, force: true }).catch(ignore);
      this.gate.leave();
    }
  });

  private get path(): string {
    return join(this.dir, "runs.json");
  }

  private read(): RunRecord {
    return readStored<RunRecord>(this.path) ?? { forgottenUntil: 0, started: [] };
  }

  private refusalOf({ id, expires }: RunStatement): Reply | undefined {
    const { forgottenUntil, started } = this.read();
    if (started.some(([known]) => known === id))
      return refusal("Conflict", "This run has been started on this host before, and is not started again.", "unknown");
    const late = `This run expired at ${isoTime(expires)}, and this host's clock says ${isoTime(Date.now())}.`;
    if (expires <= forgottenUntil) return refusal("Gone", late, "unknown");
    return expires <= Date.now() ? refusal("Gone", late) : undefined;
  }

  /** Throws `UserError`. */
  private remember({ id, expires }: RunStatement): void {
    const { forgottenUntil, started } = this.read();
    // The earliest alone, so that a clock that is ahead for a while does not shut out the runs that follow.
    const sorted = started.toSorted((a, b) => a[1] - b[1]);
    const over = sorted.slice(0, Math.max(0, sorted.length - FORGET_AT)).filter(([, at]) => at <= Date.now());
    if (sorted.length - over.length >= LIMITS.rememberedRuns)
      throw new UserError(`This host has had ${LIMITS.rememberedRuns} runs that have not expired yet.`);
    writeStored(this.path, {
      forgottenUntil: Math.max(forgottenUntil, over.at(-1)?.[1] ?? 0),
      started: [...sorted.slice(over.length), [id, expires]],
    } satisfies RunRecord);
  }

  private async run(statement: RunStatement, work: string, event: PipeEvent): Promise<Reply> {
    const { content, args } = statement;
    const { host } = this;
    const { signal } = event.lifetime;
    const [folder, dataDir] = [join(work, "code"), join(work, "data")];
    let root: RevisionRoot;
    try {
      const server = host.server();
      if (!server) throw new Interrupted("There is no pipe to the server.");
      ({ root } = await unpackRevision(
        content,
        folder,
        host.revisions(),
        fromServer(server, { content }, signal),
        signal,
      ));
      ensureDir(dataDir);
      signal.throwIfAborted();
      // It may have come twice at once, or have expired meanwhile.
      const repeated = this.refusalOf(statement);
      if (repeated) return repeated;
      this.remember(statement);
    } catch (error) {
      if (signal.aborted) return ended(event.lifetime, "not-sent");
      return refusal(
        error instanceof Interrupted ? "Unavailable" : "Conflict",
        `The script was not started. ${messageOf(error)}`,
      );
    }
    const code = { file: join(folder, root.entry), exportName: root.exportName, revision: content, dataDir };
    return host.runner.script(code, [...args], event);
  }
}
