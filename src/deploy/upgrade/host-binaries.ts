import { existsSync } from "node:fs";
import { messageOf, UserError } from "../../base/errors.ts";
import { INSTALLED, VERSION } from "../../base/version.ts";
import { Refused } from "../../event/failure.ts";
import { isCompiled, isRunning, runningBinary } from "../../runtime/own-process.ts";
import { blocksOfFile } from "../blocks.ts";
import { removeRevision, revisionsIn, unpackOne } from "../host/unpack.ts";
import type { BlockSource, Revision, RevisionFile } from "../revision.ts";
import { readRevision } from "../revision.ts";
import { compareVersions, platformOfProgram } from "./platform.ts";
import { type ClientLaunch, checkExecutable, checkFormats, describeBinary } from "./preflight.ts";
import type { Formats, StagedBinary, UpgradeRecord } from "./state.ts";
import { writableByOthers } from "./state.ts";
import type { StartQuestion } from "./watch-link.ts";

export interface BinaryOrder {
  readonly content: string;
  /** Whether the binary may be older than the one that the host runs. */
  readonly older: boolean;
  readonly source: BlockSource;
  readonly signal: AbortSignal;
  /** The node's own handler runs in a process that is down, so the new binary cannot be required to load it. */
  readonly handlerIsDown: boolean;
}

/** The result of a fetch. If `platform` is missing, the running binary is as new, and nothing was fetched. */
export interface FetchedBinary {
  readonly release: string;
  readonly platform?: string;
}

/** All that an upgrade does with the binaries on a host. The model test puts another in its place. */
export interface Binaries {
  /** Why this host can take no binary at all. */
  obstacle(): string | undefined;
  isRunning(binary: StagedBinary): boolean;
  /**
   * Fetches a binary, and makes sure that both it and the running one could start the client. Throws `Refused` if the host
   * is at fault, `UserError` if the binary may be, or what the source throws.
   */
  fetch(order: BinaryOrder): Promise<FetchedBinary>;
  /**
   * Goes through the steps of `fetch` with the running binary's own revision, and keeps nothing. Throws as `fetch`
   * does.
   */
  rehearse(content: string, source: BlockSource): Promise<void>;
  /** Removes all binaries except those with these contents. */
  keepOnly(contents: readonly (string | undefined)[]): Promise<void>;
}

/** What `HostBinaries` must know of the client. */
export interface RunningClient extends ClientLaunch {
  readonly args: readonly string[];
  listening(): readonly string[];
  storedFormats(): Formats;
}

export class HostBinaries implements Binaries {
  constructor(
    private readonly record: UpgradeRecord,
    private readonly client: RunningClient,
  ) {}

  obstacle(): string | undefined {
    if (!isCompiled()) return "This restpipe runs from its npm package. Upgrade that.";
    const loose = writableByOthers(this.record.binaries);
    return loose && `This client runs as root, and another user can write ${loose}, so it runs no binary from there.`;
  }

  isRunning(binary: StagedBinary): boolean {
    return isRunning(this.record.pathOf(binary));
  }

  async fetch({ content, older, source, signal, handlerIsDown }: BinaryOrder): Promise<FetchedBinary> {
    const { record, client } = this;
    const platform = platformOfProgram(runningBinary()) ?? "";
    const question = this.question(handlerIsDown ? "never" : "always");
    let release = "";
    const choose = async (revision: Revision): Promise<RevisionFile | undefined> => {
      const file = fileFor(platform, revision);
      release = revision.root.release ?? "";
      if (!older && (compareVersions(release, VERSION) ?? 0) < 0) return undefined;
      if (release === VERSION && (await isRunningFile(file))) return undefined;
      checkExecutable(record.binaries);
      await this.checkWayBack(question);
      // A binary is large, so the one before the current is given up when the next comes.
      await this.keepOnly([content, record.state.current?.content]);
      return file;
    };
    if (!(await unpackOne(content, record.folderOf(content), runningBinary(), choose, source, signal)))
      return { release };
    const described = await describeBinary(record.pathOf({ content, platform }), "The new binary", client, question);
    checkFormats(described, client.storedFormats());
    if (described.startFault)
      throw new UserError(`restpipe ${described.version} could not start this client. ${described.startFault}`);
    return { release: described.version, platform };
  }

  async rehearse(content: string, source: BlockSource): Promise<void> {
    const revision = await readRevision(content, source);
    const file = fileFor(platformOfProgram(runningBinary()) ?? "", revision);
    await Array.fromAsync(source(file.blocks.slice(0, 1)));
    // The unpacking finds the running binary's own file whole, and so writes nothing.
    const never = new AbortController().signal;
    await unpackOne(content, this.record.folderOf(content), runningBinary(), async () => file, source, never);
    await describeBinary(runningBinary(), "The binary", this.client, this.question("never"));
  }

  async keepOnly(contents: readonly (string | undefined)[]): Promise<void> {
    const { record } = this;
    const folders = contents.flatMap((content) => (content ? record.folderOf(content) : []));
    for (const folder of revisionsIn(record.binaries)) if (!folders.includes(folder)) await removeRevision(folder);
  }

  private question(loadHandler: StartQuestion["loadHandler"]): StartQuestion {
    return { args: this.client.args, listening: this.client.listening(), loadHandler };
  }

  /**
   * Checks that the installed binary and the running one could both still start. After the drain the installed binary
   * starts over, and the running one takes the host back if the trial fails.
   */
  private async checkWayBack(question: StartQuestion): Promise<void> {
    const installed = INSTALLED?.path ?? process.execPath;
    try {
      if (existsSync(installed) && !isRunning(installed))
        await describeBinary(installed, `The installed ${installed}`, this.client);
      const { startFault } = await describeBinary(runningBinary(), "The running binary", this.client, question);
      if (startFault) throw new Error(startFault);
    } catch (error) {
      throw new Refused("Conflict", `This client could not start again, so it was left running. ${messageOf(error)}`);
    }
  }
}

/** Throws `Refused`. */
function fileFor(platform: string, { root, files }: Revision): RevisionFile {
  const file = root.release === undefined ? undefined : files.find(({ path }) => path === platform);
  if (file) return file;
  throw new Refused(
    "NotFound",
    `This host is ${platform}, and the upgrade is for ${files.map(({ path }) => path).join(" and ")}. Give it that file too.`,
  );
}

async function isRunningFile({ blocks }: RevisionFile): Promise<boolean> {
  return Bun.deepEquals(await Array.fromAsync(blocksOfFile(runningBinary()), ([hash]) => hash), blocks);
}
