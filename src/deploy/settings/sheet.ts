import { UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { inSlices } from "../../base/slices.ts";
import { parseVersioned, versioned } from "../../storage/versioned.ts";
import type { BlockSource, Revision, RevisionFile } from "../revision.ts";
import { bytesOfFiles } from "../revision.ts";
import type { EntriesSummary } from "../statement.ts";
import { EntryChooser } from "./chooser.ts";
import { isEntry, type SettingEntry } from "./entries.ts";
import { EntryTree } from "./tree.ts";

// All the settings of one deployment are a sheet. It is stored and sent as a revision is, but hosts never fetch it.

export const ENTRIES_FILE = "entries.json";
const SEALS_FOLDER = "seals/";
/** The recipient that stands for whoever set a secret. No host's name has an upper-case letter. */
export const SIGNER = "SIGNER";

/** A secret's opener, sealed to one recipient's key. */
export interface OpenerSeal {
  readonly key: string;
  readonly sealed: string;
}

/** By recipient. */
export type Seals = ReadonlyMap<string, OpenerSeal>;

interface EntriesFile {
  /** The key that signs the sheet. With it, a sheet that another key signs anew is another revision. */
  readonly signer: string;
  readonly entries: readonly SettingEntry[];
}

async function textOf({ blocks }: RevisionFile, source: BlockSource): Promise<string> {
  const found = new Map(await Array.fromAsync(source(blocks), ({ hash, bytes }) => [hash, bytes] as const));
  return Buffer.concat(blocks.map((hash) => found.get(hash) as Buffer)).toString();
}

async function sealsIn(text: string): Promise<Seals> {
  const seals = new Map<string, OpenerSeal>();
  for await (const lines of inSlices(text.split("\n").filter(Boolean)))
    for (const [recipient, key, sealed] of lines.map((line) => JSON.parse(line)))
      seals.set(String(recipient), { key: String(key), sealed: String(sealed) });
  return seals;
}

/** Throws `UserError`. */
function checkLimits(entries: readonly SettingEntry[], { patterns }: EntryChooser): void {
  const largest = new Map<string, number>();
  for (const { key, value, sealed = "" } of entries) {
    const bytes =
      value === undefined ? Buffer.byteLength(sealed, "base64url") : Buffer.byteLength(JSON.stringify(value));
    largest.set(key, Math.max(largest.get(key) ?? 0, bytes));
  }
  const bounds = [
    [entries.length, LIMITS.settingEntries, "entries"],
    [largest.size, LIMITS.settingKeys, "keys"],
    [patterns.length, LIMITS.settingPatterns, "selectors that have no exact name or label"],
    [largest.values().reduce((sum, bytes) => sum + bytes, 0), LIMITS.hostSettingsBytes, "bytes for one host"],
  ] as const;
  for (const [count, most, what] of bounds)
    if (count > most)
      throw new UserError(`The settings would have ${count} ${what}, and ${most} is the most. Remove some with KEY-.`);
}

export class SettingsSheet {
  private constructor(
    readonly entries: readonly SettingEntry[],
    /** By the id of each secret. */
    readonly seals: ReadonlyMap<string, Seals>,
    readonly chooser: EntryChooser,
    readonly tree: EntryTree,
  ) {}

  /** Throws `UserError` or `Refused`. */
  static async of(entries: readonly SettingEntry[], seals: SettingsSheet["seals"]): Promise<SettingsSheet> {
    const chooser = await EntryChooser.of(entries);
    checkLimits(entries, chooser);
    return new SettingsSheet(entries, seals, chooser, await EntryTree.of(entries));
  }

  /** `parsed` has the seals that were read before, by their blocks, and gains these. Throws. */
  static async read(
    { files }: Revision,
    source: BlockSource,
    parsed = new Map<string, Seals>(),
  ): Promise<SettingsSheet> {
    const main = files.find(({ path }) => path === ENTRIES_FILE);
    if (!main || main.size > LIMITS.settingEntriesBytes || bytesOfFiles(files) > LIMITS.allSettingsBytes)
      throw new UserError("It is not a sheet of settings, or is too large for one.");
    const { entries } = parseVersioned<EntriesFile>(await textOf(main, source), "the sheet of settings");
    if (!Array.isArray(entries) || !entries.every(isEntry)) throw new UserError("Its entries are malformed.");
    const seals = new Map<string, Seals>();
    for (const file of files.filter(({ path }) => path.startsWith(SEALS_FOLDER))) {
      const own = parsed.get(file.blocks.join()) ?? (await sealsIn(await textOf(file, source)));
      parsed.set(file.blocks.join(), own);
      seals.set(file.path.slice(SEALS_FOLDER.length), own);
    }
    return SettingsSheet.of(entries, seals);
  }

  withSeals(seals: SettingsSheet["seals"]): SettingsSheet {
    return new SettingsSheet(this.entries, seals, this.chooser, this.tree);
  }

  has(key: string): boolean {
    return this.entries.some((entry) => entry.key === key);
  }

  summary(): EntriesSummary {
    return {
      tree: this.tree.top,
      everywhere: this.entries.flatMap(({ key, to }) => (to === undefined ? key : [])),
    };
  }

  /** Its files, by path. Throws `UserError`. */
  files(signer: string): Map<string, string> {
    const main = versioned({ signer, entries: this.entries } satisfies EntriesFile);
    if (Buffer.byteLength(main) > LIMITS.settingEntriesBytes)
      throw new UserError(`The entries would take over ${LIMITS.settingEntriesBytes} bytes. Remove some with KEY-.`);
    const files = new Map([[ENTRIES_FILE, main]]);
    for (const [id, seals] of this.seals) {
      const lines = Array.from(seals, ([recipient, { key, sealed }]) => JSON.stringify([recipient, key, sealed]));
      files.set(SEALS_FOLDER + id, lines.join("\n"));
    }
    return files;
  }
}
