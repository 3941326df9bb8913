import { mkdtempSync, openSync, readSync, statSync } from "node:fs";
import { join } from "node:path";
import * as tar from "tar";
import { causeOf, messageOf, UsageError, UserError } from "../../base/errors.ts";
import { bufferOf } from "../../event/body.ts";
import { blocksOfFile, hashOf } from "../blocks.ts";
import type { BuiltRevision } from "../gather/build.ts";
import type { RevisionFile, RevisionRoot } from "../revision.ts";
import { checkSize, MOST_PLATFORMS, REVISION_FORMAT } from "../revision.ts";
import { checkAgainstSums } from "./checksums.ts";
import { platformOfProgram } from "./platform.ts";

const MARKED = /restpipe-build\/(\d+\.\d+\.\d+[\w.+-]*)\//;
/** A string that the binary of every release contains. */
const ANY_RELEASE = "server.restpipe.internal";

/** One platform's restpipe, on the signer's machine. */
export interface GivenBinary {
  readonly given: string;
  readonly path: string;
  readonly platform: string;
  /** The version, or `undefined` for a program that does not give one. */
  readonly release: string | undefined;
  /** It came in an archive that no `SHA256SUMS` beside it lists. */
  readonly isUnchecked: boolean;
}

/** Takes the binary out of a release's archive, into `scratch`. */
async function unpacked(archive: string, scratch: string): Promise<string> {
  const cwd = mkdtempSync(join(scratch, "archive-"));
  const isBinary = (path: string, entry: object): boolean =>
    /^(\.\/)?([^/]+\/)?restpipe$/.test(path) && Reflect.get(entry, "type") === "File";
  await tar.extract({ file: archive, cwd, strict: true, preserveOwner: false, filter: isBinary }).catch((error) => {
    throw new UserError(`${archive} is damaged, or is not a release's .tar.gz: ${messageOf(error)}.`);
  });
  const [found] = new Bun.Glob("**/restpipe").scanSync({ cwd, absolute: true });
  if (!found)
    throw new UserError(`${archive} holds no file named restpipe. Give a release's .tar.gz, or the binary itself.`);
  return found;
}

/** Finds a binary's version. The binary is read and never run, since it may be for another platform. */
async function releaseIn(path: string, given: string): Promise<string | undefined> {
  let tail = "";
  let isRestpipe = false;
  for await (const chunk of Bun.file(path).stream()) {
    const text = tail + bufferOf(chunk).toString("latin1");
    const found = MARKED.exec(text)?.[1];
    if (found) return found;
    isRestpipe ||= text.includes(ANY_RELEASE);
    tail = text.slice(-200);
  }
  if (!isRestpipe) return undefined;
  throw new UserError(
    `${given} is an older restpipe, from before 1.1.0. It could not open a host's stored formats, nor be upgraded again, so no host can go back to it through its pipe.`,
  );
}

async function readBinary(given: string, scratch: string): Promise<GivenBinary> {
  const start = await Bun.file(given).slice(0, 2).bytes();
  const isArchive = start[0] === 0x1f && start[1] === 0x8b;
  const isUnchecked = !(await checkAgainstSums(given)) && isArchive;
  const path = isArchive ? await unpacked(given, scratch) : given;
  const platform = platformOfProgram(path);
  if (!platform) throw new UserError(`${given} is neither a restpipe binary nor a release's .tar.gz.`);
  checkSize(1, statSync(path).size);
  return { given, path, platform, release: await releaseIn(path, given), isUnchecked };
}

/** Reads the binaries of an upgrade. There must be one for each platform, all of one version. Throws `UserError`. */
export async function readBinaries(files: readonly string[], scratch: string): Promise<GivenBinary[]> {
  if (files.length > MOST_PLATFORMS)
    throw new UsageError(`An upgrade has ${MOST_PLATFORMS} files at most, one for each platform.`);
  const binaries: GivenBinary[] = [];
  for (const given of files) {
    const binary = await readBinary(given, scratch).catch((error) => {
      throw error instanceof UserError ? error : new UserError(`Cannot read ${given}: ${causeOf(error)}.`);
    });
    const twin = binaries.find(({ platform }) => platform === binary.platform);
    const other = binaries.find(({ release }) => release !== binary.release);
    if (twin)
      throw new UsageError(`${twin.given} and ${given} are both for ${twin.platform}. Give one for each platform.`);
    if (other)
      throw new UsageError(
        `${other.given} is version ${other.release ?? "unknown"}, and ${given} is ${binary.release ?? "unknown"}. An upgrade is to one version.`,
      );
    binaries.push(binary);
  }
  return binaries.sort((a, b) => (a.platform < b.platform ? -1 : 1));
}

/** The binaries stay on the disk, and each block is read when it is sent. */
export async function buildUpgrade(binaries: readonly GivenBinary[]): Promise<BuiltRevision> {
  const readers = new Map<string, () => Buffer>();
  const keep = (value: object): string => {
    const bytes = Buffer.from(JSON.stringify(value));
    readers.set(hashOf(bytes), () => bytes);
    return hashOf(bytes);
  };
  const listings: string[] = [];
  for (const { path, platform } of binaries) {
    const descriptor = openSync(path, "r");
    const blocks = await Array.fromAsync(blocksOfFile(path));
    for (const [hash, offset, length] of blocks)
      readers.set(hash, () => {
        const bytes = Buffer.alloc(length);
        readSync(descriptor, bytes, 0, length, offset);
        return bytes;
      });
    const size = blocks.reduce((sum, [, , length]) => sum + length, 0);
    listings.push(
      keep([{ path: platform, size, executable: true, blocks: blocks.map(([hash]) => hash) } satisfies RevisionFile]),
    );
  }
  const [{ platform: entry, release = "unknown" }] = binaries as [GivenBinary];
  const content = keep({ version: REVISION_FORMAT, entry, addons: [], listings, release } satisfies RevisionRoot);
  return { content, hashes: [...readers.keys()], read: (hash) => (readers.get(hash) as () => Buffer)() };
}
