import { LRUCache } from "lru-cache";
import { selectorOf } from "../../access/selection.ts";
import { LIMITS } from "../../base/limits.ts";
import type { Labels, Selector } from "../../base/selector.ts";
import { inSlices } from "../../base/slices.ts";
import { digestOf, type SettingEntry } from "./entries.ts";

/** What selectors look at. */
export interface HostTraits {
  readonly name: string;
  readonly labels: Labels;
  factOf(key: string): string | undefined;
}

/** The entries that one host gets, and their places among all entries. */
export interface ChosenEntries {
  readonly entries: readonly SettingEntry[];
  readonly places: readonly number[];
  readonly digest: string;
}

/** The entries that have one selector. */
interface EntryGroup {
  readonly selector: Selector;
  readonly places: number[];
}

/** A name or a label that every match must have exactly so, if the selector has one. */
function exactTermOf(selector: string): string | undefined {
  return selector
    .split(",")
    .map((term) => term.trim())
    .find((term) => !/[*|!@\s]/.test(term));
}

/** Works out which entries a host gets. A fleet may have an entry for each host, so it does not try each selector. */
export class EntryChooser {
  /** The selectors that have to be tried for every host. */
  readonly patterns: EntryGroup[] = [];
  usesFacts = false;
  private readonly everywhere: number[] = [];
  private readonly byTerm = new Map<string, EntryGroup[]>();
  /** By the selectors that a host matches. */
  private readonly choices = new LRUCache<string, ChosenEntries>({
    maxSize: 20 * LIMITS.settingEntries,
    sizeCalculation: ({ places }) => places.length + 1,
  });

  private constructor(private readonly entries: readonly SettingEntry[]) {}

  /** Throws `Refused` for a selector that is malformed. */
  static async of(entries: readonly SettingEntry[]): Promise<EntryChooser> {
    const chooser = new EntryChooser(entries);
    const groups = new Map<string, EntryGroup>();
    for await (const slice of inSlices(entries.entries()))
      for (const [place, { to }] of slice) {
        const group = to === undefined ? undefined : groups.getOrInsertComputed(to, () => chooser.addGroup(to));
        (group?.places ?? chooser.everywhere).push(place);
      }
    return chooser;
  }

  /** For one key, an entry with a selector beats one without, and of two with selectors the later wins. */
  chosenFor(host: HostTraits): ChosenEntries {
    const groups = this.groupsOf(host);
    const matched = groups.map(({ places }) => places[0]).join();
    let chosen = this.choices.get(matched);
    if (!chosen) {
      const winners = new Map(this.placesIn(groups).map((place) => [this.entries[place]?.key, place]));
      const places = [...winners.values()];
      const entries = places.map((place) => this.entries[place] as SettingEntry);
      chosen = { entries, places, digest: digestOf(entries) };
      this.choices.set(matched, chosen);
    }
    return chosen;
  }

  /** All entries that match a host. Each beats those before it. */
  matching(host: HostTraits): SettingEntry[] {
    return this.placesIn(this.groupsOf(host)).map((place) => this.entries[place] as SettingEntry);
  }

  private placesIn(groups: readonly EntryGroup[]): number[] {
    return [...this.everywhere, ...groups.flatMap(({ places }) => places).sort((a, b) => a - b)];
  }

  private groupsOf({ name, labels, factOf }: HostTraits): EntryGroup[] {
    const terms = this.byTerm.size ? [name, ...Object.entries(labels).map(([key, value]) => `${key}=${value}`)] : [];
    const candidates = [...terms.flatMap((term) => this.byTerm.get(term) ?? []), ...this.patterns];
    return candidates.filter(({ selector }) => selector.matches(name, labels, factOf));
  }

  private addGroup(to: string): EntryGroup {
    const group = { selector: selectorOf(to), places: [] };
    const term = exactTermOf(to);
    (term ? this.byTerm.getOrInsert(term, []) : this.patterns).push(group);
    this.usesFacts ||= group.selector.facts.length > 0;
    return group;
  }
}
