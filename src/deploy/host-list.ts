import { hashOf } from "./blocks.ts";
import type { BlockSource, Revision } from "./revision.ts";
import { HOSTS_FOLDER } from "./revision.ts";

// A script's hosts are listed in its revision, so the signature covers them. They are spread over files by the hash of
// each name, so that in a large fleet a host fetches only the small one that would hold its own.

const HOSTS_PER_FILE = 200;

/** No host needs to read another's name. */
function markOf(host: string): string {
  return hashOf(host.toLowerCase()).slice(0, 32);
}

function pathOf(mark: string, files: number): string {
  return `${HOSTS_FOLDER}/${Number.parseInt(mark.slice(0, 8), 16) % files}`;
}

/** The texts of the files that list these hosts, by path. */
export function listHosts(hosts: readonly string[]): { count: number; files: Map<string, string> } {
  const count = Math.max(1, Math.ceil(hosts.length / HOSTS_PER_FILE));
  const groups = Map.groupBy([...new Set(hosts.map(markOf))].sort(), (mark) => pathOf(mark, count));
  return { count, files: new Map(Array.from(groups, ([path, marks]) => [path, marks.join("\n")])) };
}

/** Throws what the source throws. */
export async function listsHost(
  { files }: Revision,
  count: number,
  host: string,
  source: BlockSource,
): Promise<boolean> {
  const mark = markOf(host);
  const { blocks = [] } = files.find(({ path }) => path === pathOf(mark, count)) ?? {};
  const texts = new Map(await Array.fromAsync(source(blocks), ({ hash, bytes }) => [hash, bytes.toString()] as const));
  return blocks
    .map((hash) => texts.get(hash))
    .join("")
    .split("\n")
    .includes(mark);
}
