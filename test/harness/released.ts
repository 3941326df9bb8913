import { existsSync, mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { mustExec, ROOT, tool } from "./process.ts";

/** The commit of each release, oldest first. What works with one of them must work for good. */
export const RELEASES = ["d323d6e"];

/** Builds a release from this repository's history, once. Returns its source tree and its binary. */
export async function buildRelease(commit = RELEASES.at(-1)) {
  const tree = join(ROOT, "dist/released", commit);
  const binary = join(tree, "dist/restpipe");
  if (existsSync(binary)) return { tree, binary };
  rmSync(tree, { recursive: true, force: true });
  mkdirSync(tree, { recursive: true });
  await mustExec([tool("git"), "archive", "--output", join(tree, "source.tar"), commit], { cwd: ROOT }).catch(
    (cause) => {
      throw new Error(`The release ${commit} is not in this clone's history. Run \`git fetch --unshallow\`.`, {
        cause,
      });
    },
  );
  await mustExec(["tar", "-xf", "source.tar", "--exclude", "test"], { cwd: tree });
  await mustExec([join(tree, "scripts/build")]);
  return { tree, binary };
}
