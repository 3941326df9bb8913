import { UserError } from "../../base/errors.ts";
import { mapInSlices } from "../../base/slices.ts";
import { hashOf, isHash } from "../blocks.ts";
import { isEntry, type SettingEntry } from "./entries.ts";

// The entries of a deployment are the leaves of a tree of hashes, whose top is signed. A host is given the tree with each
// branch that has none of its entries replaced by that branch's hash.

export type PrunedTree = string | SettingEntry | readonly [PrunedTree, PrunedTree];

const NOTHING = hashOf("nothing");
const DEEPEST = 32;

function hashOfEntry({ id, key, to, value, sealed }: SettingEntry): string {
  return hashOf(JSON.stringify(["entry", id, key, to, value, sealed]));
}

function hashOfPair(left: string, right: string): string {
  return hashOf(`pair ${left} ${right}`);
}

export class EntryTree {
  /** The first level has the hashes of the entries, and the last has the top alone. */
  private constructor(
    private readonly entries: readonly SettingEntry[],
    private readonly levels: readonly (readonly string[])[],
  ) {}

  static async of(entries: readonly SettingEntry[]): Promise<EntryTree> {
    let level = await mapInSlices(entries, hashOfEntry);
    const levels = [level];
    while (level.length > 1) {
      const below = level;
      const pairs = Array.from({ length: Math.ceil(below.length / 2) }, (_, at) => 2 * at);
      level = await mapInSlices(pairs, (at) => hashOfPair(below[at] as string, below[at + 1] ?? NOTHING));
      levels.push(level);
    }
    return new EntryTree(entries, levels);
  }

  get top(): string {
    return this.levels.at(-1)?.[0] ?? NOTHING;
  }

  /** The tree with only the entries at these places. */
  prunedTo(places: readonly number[], level = this.levels.length - 1, at = 0): PrunedTree {
    const inside = places.filter((place) => place >> level === at);
    if (!inside.length) return this.levels[level]?.[at] ?? NOTHING;
    if (!level) return this.entries[at] as SettingEntry;
    return [this.prunedTo(inside, level - 1, 2 * at), this.prunedTo(inside, level - 1, 2 * at + 1)];
  }
}

/** The entries in a pruned tree. Throws `UserError` unless its top is this one. */
export function entriesUnder(top: string, tree: unknown): SettingEntry[] {
  const entries: SettingEntry[] = [];
  const visit = (branch: unknown, depth: number): string => {
    if (isHash(branch)) return branch;
    if (Array.isArray(branch) && depth < DEEPEST)
      return hashOfPair(visit(branch[0], depth + 1), visit(branch[1], depth + 1));
    if (!isEntry(branch)) return "";
    const { id, key, to, value, sealed } = branch;
    entries.push({ id, key, to, value, sealed });
    return hashOfEntry(branch);
  };
  if (visit(tree, 0) !== top) throw new UserError("The settings from the server are not the ones that were signed.");
  return entries;
}
