import { mkdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { mustExec, ROOT, tool } from "./process.ts";

/** The commit of each release, oldest first. What works with one of them must work for good. */
export const RELEASES = ["d323d6e", "43f1c4c", "ca2c2c6"];
/** Those of 1.0.0, which know neither deployments, facts nor `ca move`. */
export const RELEASES_1_0 = RELEASES.slice(0, 2);
export const RELEASE_1_1 = RELEASES[2];

/** Builds a release from this repository's history, once. Returns its source tree and its binary. */
export async function buildRelease(commit = RELEASES[0]) {
  const tree = join(ROOT, "dist/released", commit);
  const binary = join(tree, "dist/restpipe");
  const script = `[ ! -e "$1/dist/restpipe" ] || exit 0
    rm -rf "$1"; mkdir "$1"
    git archive "$0" | tar -x -C "$1" --exclude test || { echo "The release $0 is not in this clone. Run: git fetch --unshallow" >&2; exit 1; }
    "$1/scripts/build"`;
  mkdirSync(dirname(tree), { recursive: true });
  // Several test files run at once.
  await mustExec([tool("flock", "util-linux"), `${tree}.lock`, "bash", "-eo", "pipefail", "-c", script, commit, tree], {
    cwd: ROOT,
  });
  return { tree, binary };
}
