import { join } from "node:path";
import { parseJson } from "../../base/content.ts";
import { ignore, messageOf, UserError } from "../../base/errors.ts";
import { Gate } from "../../base/gate.ts";
import { LIMITS } from "../../base/limits.ts";
import { textOf } from "../../event/body.ts";
import type { SettingValues, UnpackedCode } from "../../event/deployed-code.ts";
import { ended, Refused, refusal } from "../../event/failure.ts";
import { caught } from "../../event/route-table.ts";
import type { PipeEvent, Reply, Route } from "../../event/types.ts";
import { collect } from "../../event/whole-body.ts";
import { ensureDir } from "../../storage/files.ts";
import { listsHost } from "../host-list.ts";
import { bytesOfFiles, filesOnHost, type Revision } from "../revision.ts";
import type { RunStatement, Signed } from "../statement.ts";
import { fromServer, Interrupted } from "./fetch.ts";
import type { HostParts } from "./parts.ts";
import { RunRecord } from "./run-record.ts";
import { unpackRevision } from "./unpack.ts";
import { removeWorkspace, Workspaces } from "./workspaces.ts";

/** Runs one-off scripts on a host, each at most once. */
export class ScriptRuns {
  private readonly gate = new Gate(LIMITS.runningScripts, 0);
  private readonly record: RunRecord;
  private readonly workspaces: Workspaces;
  /** For each running script, the controller that is aborted if its key is no longer trusted, and that key. */
  private readonly running = new Map<AbortController, string>();

  constructor(
    dir: string,
    private readonly host: HostParts,
    /** Gives a deployment's settings. Throws `Refused`. */
    private readonly valuesFor: (deployment: string) => Promise<SettingValues>,
  ) {
    this.record = new RunRecord(dir);
    this.workspaces = new Workspaces(join(dir, "work"));
  }

  readonly route: Route = caught(async (event) => {
    const signed = (await collect(event, LIMITS.inlineBodyBytes, event.lifetime)
      .then(textOf)
      .then(parseJson)
      .catch(ignore)) as Signed | undefined;
    if (event.verb !== "post" || !signed) throw new Refused("BadRequest", "This path is for `restpipe run`.");
    const statement = this.host.trust.open(signed, "run");
    const repeated = this.record.refusalOf(statement);
    if (repeated) return repeated;
    if (!this.gate.tryEnter())
      throw new Refused("Busy", `${LIMITS.runningScripts} scripts are running on this host already.`);
    const distrust = new AbortController();
    this.running.set(distrust, signed.key);
    try {
      return await this.run(statement, event, distrust.signal);
    } finally {
      this.running.delete(distrust);
      this.gate.leave();
    }
  });

  /**
   * Tells each running script whose key is no longer trusted to end. It is called when the trusted keys may have
   * changed.
   */
  review(): void {
    for (const [distrust, key] of this.running)
      if (!this.host.trust.last.has(key)) distrust.abort(new Error("Its key is no longer trusted."));
  }

  private async run(statement: RunStatement, event: PipeEvent, distrust: AbortSignal): Promise<Reply> {
    const { signal } = event.lifetime;
    let workspace: string | undefined;
    let code: UnpackedCode;
    try {
      try {
        [workspace, code] = await this.workspaces.prepare((dir, most) => this.unpack(statement, dir, most, signal));
        const values = statement.settingsOf === undefined ? undefined : await this.valuesFor(statement.settingsOf);
        if (values) code = { ...code, values: async () => values };
        signal.throwIfAborted();
        distrust.throwIfAborted();
        // The run is checked again, since it may have come twice at once, or have expired meanwhile.
        const repeated = this.record.refusalOf(statement);
        if (repeated) return repeated;
        this.record.remember(statement);
      } catch (error) {
        if (signal.aborted) return ended(event.lifetime, "not-sent");
        const otherwise = error instanceof Refused ? error.kind : "Conflict";
        const kind = error instanceof Interrupted ? "Unavailable" : otherwise;
        return refusal(kind, `The script was not started. ${messageOf(error)}`);
      }
      return await this.host.runner.script(code, [...statement.args], event, distrust);
    } finally {
      if (workspace) await removeWorkspace(workspace);
    }
  }

  private async unpack(
    { content, hostFiles }: RunStatement,
    dir: string,
    mostBytes: number,
    signal: AbortSignal,
  ): Promise<UnpackedCode> {
    const server = this.host.server();
    if (!server) throw new Interrupted("There is no pipe to the server.");
    const folder = join(dir, "code");
    const dataDir = join(dir, "data");
    const source = fromServer(server, { content }, signal);
    // A package's files are shared by hard links, which work only within one file system. So a script that runs outside
    // the state directory shares none.
    const others = mostBytes === LIMITS.revisionBytes ? this.host.revisions() : [];
    const check = async (revision: Revision): Promise<void> => {
      const name = this.host.name();
      if (hostFiles !== undefined && !(await listsHost(revision, hostFiles, name, source)))
        throw new Refused("Denied", `It was signed for other hosts than ${name}.`);
      if (bytesOfFiles(filesOnHost(revision)) > mostBytes)
        throw new UserError(`It is too large for ${dir}.`, "disk-full");
    };
    const { root } = await unpackRevision(content, folder, others, source, signal, check);
    ensureDir(dataDir);
    return { folder, entry: root.entry, exportName: root.exportName, revision: content, dataDir };
  }
}
