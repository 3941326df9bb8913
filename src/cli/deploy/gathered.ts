import { someOf } from "../../base/lists.ts";
import type { LeaveReason } from "../../deploy/gather/file-set.ts";
import type { Gathering } from "../../deploy/gather/gather.ts";
import { ignoredByGit } from "../../deploy/gather/git.ts";
import type { LooseEnd } from "../../deploy/gather/imports.ts";
import { holdsSecret } from "../../deploy/gather/secrets.ts";
import { bytesOfFiles, isUnder, packageFolderOf } from "../../deploy/revision.ts";
import { out, printTable } from "../output.ts";

// What a plan says of the files that it would send.

/** The reasons that are worth telling, since the code may miss the file. */
const REASONS: Partial<Record<LeaveReason, string>> = {
  "dotfile-link": "a link to a dotfile",
  secret: "a key or a token",
  private: "private to its owner",
};

/** The one file that matters must not hide behind "and 6 more". */
const MOST_NAMED = 200;

function sizeInWords(bytes: number): string {
  return bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} KB` : `${(bytes / 1e6).toFixed(1)} MB`;
}

/** It leaves out the copies of workspace packages, which are only there for a 1.1.0 host. */
function sentFiles({ files, links }: Gathering): [path: string, file: { real: string; size: number }][] {
  const linked = Object.keys(links);
  return [...files].filter(([path]) => !isUnder(path, linked));
}

export function summaryOfFiles(gathering: Gathering): string {
  const files = sentFiles(gathering).map(([, file]) => file);
  return `${files.length} file(s), ${sizeInWords(bytesOfFiles(files))}`;
}

/** The user's own first, and then a row for each package. */
export function printFiles(gathering: Gathering): void {
  const groups = Map.groupBy(sentFiles(gathering), ([path]) => packageFolderOf(path) ?? path);
  const rows = Array.from(groups, ([name, members]) => {
    const label = gathering.files.has(name) ? name : `${name}/`;
    return [label, bytesOfFiles(members.map(([, file]) => file))] as const;
  });
  printTable(
    ["FILE", "BYTES"],
    rows.sort(([a], [b]) => Number(a.endsWith("/")) - Number(b.endsWith("/"))),
  );
}

function looseEndInWords({ file, kind, what }: LooseEnd): string {
  if (kind === "computed-import") return `${file} works out what to import`;
  if (kind === "malformed") return `${file} is not valid JSON`;
  return kind === "folder" ? `${file} names the folder ${what}` : `${file} may import "${what}", which is not here`;
}

function tell(items: readonly string[], sentence: (list: string) => string): void {
  if (items.length) out.info(sentence(someOf([...items], MOST_NAMED)));
}

/** What is left out that the code may miss, and what is sent that may not be meant to be. */
export function warnOfFiles(gathering: Gathering): void {
  const { entry, files, leftOut, looseEnds, unsent } = gathering;
  const left = [...leftOut].flatMap(([path, why]) => (REASONS[why] ? `${path} (${REASONS[why]})` : []));
  tell(left, (list) => `Left out: ${list}. --include FILE sends one all the same.`);
  tell(looseEnds.map(looseEndInWords), (list) => `Not followed: ${list}. --include sends what a host would lack.`);
  tell(unsent.notInstalled, (list) => `These dependencies are not installed, and so are not sent: ${list}.`);
  tell(
    unsent.forSize,
    (list) =>
      `Nothing is seen to import these dependencies, and there is no room for them all: ${list}.\n--exclude node_modules/NAME leaves one out, to make room for the others.`,
  );

  const own = sentFiles(gathering).filter(([path]) => !packageFolderOf(path));
  const secret = own.filter(([, { real }]) => holdsSecret(real)).map(([path]) => path);
  tell(secret, (list) => `Sent to every host, though it holds a key or a token: ${list}.`);
  const ignored = ignoredByGit(
    files.get(entry)?.real ?? "",
    own.map(([, { real }]) => real),
  );
  const untracked = own.filter(([, { real }]) => ignored.has(real)).map(([path]) => path);
  tell(untracked, (list) => `Sent, though git ignores it: ${list}. --exclude GLOB leaves one out.`);
}
