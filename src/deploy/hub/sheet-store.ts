import { messageOf } from "../../base/errors.ts";
import { Refused } from "../../event/failure.ts";
import { bytesOfFiles } from "../revision.ts";
import type { Seals, SettingsSheet } from "../settings/sheet.ts";
import type { RevisionStore } from "./revision-store.ts";

interface LoadedSheet {
  readonly sheet: SettingsSheet;
  readonly bytes: number;
  /** The seals that were parsed for it, by their blocks. Its successor mostly has the same. */
  readonly parsed: ReadonlyMap<string, Seals>;
}

/** The sheets of settings that are in use, in memory, since the rules of a rollout look at them for each host. */
export class SheetStore {
  private readonly loaded = new Map<string, LoadedSheet>();
  /** The sheets that are about to be recorded. */
  private readonly arriving = new Set<string>();

  constructor(private readonly revisions: Pick<RevisionStore, "obtain" | "source">) {}

  get(content: string): SettingsSheet | undefined {
    return this.loaded.get(content)?.sheet;
  }

  bytesOf(content: string): number {
    return this.loaded.get(content)?.bytes ?? 0;
  }

  /** Loads a sheet, and keeps it at least until `record` has run. Throws `Refused`. */
  async accept(content: string, record: (sheet: SettingsSheet) => Promise<void>): Promise<void> {
    this.arriving.add(content);
    try {
      const sheet = await this.load(content).catch((error) => {
        throw new Refused("BadRequest", `The server cannot use the settings: ${messageOf(error)}`);
      });
      await record(sheet);
    } finally {
      this.arriving.delete(content);
    }
  }

  /** Loads the sheets that are in use, and lets the others go. Returns why any could not be loaded, by its content. */
  async tend(inUse: () => ReadonlySet<string>): Promise<Map<string, string>> {
    const faults = new Map<string, string>();
    for (const content of inUse()) await this.load(content).catch((error) => faults.set(content, messageOf(error)));
    const kept = inUse().union(this.arriving);
    for (const content of this.loaded.keys()) if (!kept.has(content)) this.loaded.delete(content);
    return faults;
  }

  /** Throws. */
  async load(content: string): Promise<SettingsSheet> {
    const known = this.get(content);
    if (known) return known;
    const { SettingsSheet } = await import("../settings/sheet.ts");
    const { revision } = await this.revisions.obtain(content);
    const all = new Map(this.loaded.values().flatMap(({ parsed }) => parsed));
    const sheet = await SettingsSheet.read(revision, this.revisions.source, all);
    const own = new Set(sheet.seals.values());
    const parsed = new Map(all.entries().filter(([, seals]) => own.has(seals)));
    this.loaded.set(content, { sheet, parsed, bytes: bytesOfFiles(revision.files) });
    return sheet;
  }
}
