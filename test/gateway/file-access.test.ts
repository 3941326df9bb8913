import { expect } from "bun:test";
import { statSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { passOnAccess, takeAccessOf } from "../../src/mounts/file-access.ts";
import { testAsRoot } from "../harness/hosts.ts";
import { mustExec, tempDir } from "../harness/process.ts";

async function accessAfter(script, change) {
  const cwd = tempDir();
  await mustExec(["bash", "-ec", script], { cwd });
  await using file = await open(join(cwd, "new"), "wx", 0o600);
  await change(file, cwd);
  return (await mustExec(["getfacl", "-cn", "new"], { cwd })).trim().split("\n").join(" ");
}

testAsRoot.each([
  ["chmod 604 old", "user::rw- group::--- other::---"],
  ["chmod 664 old", "user::rw- group::r-- other::r--"],
  ["setfacl -m u:4242:rw,g::-,o::r old", "user::rw- user:4242:rw- group::--- mask::rw- other::---"],
])("a file that cannot keep its group gives nobody more than after %s", async (script, expected) => {
  const replace = (file, cwd) => {
    file.chown = () => Promise.reject(new Error("not permitted"));
    return passOnAccess(file, Buffer.from(join(cwd, "old")), statSync(join(cwd, "old"), { bigint: true }));
  };
  expect(await accessAfter(`touch old; chmod 600 old; chgrp 4 old; ${script}`, replace)).toBe(expected);
});

testAsRoot.each([
  ["chmod 2770 .", "user::rw- group::rw- other::---"],
  ["chmod 0771 .", "user::rw- group::--- other::---"],
  ["chmod 2710 .; setfacl -m u:4242:rwx .", "user::rw- group::--- other::---"],
])("a new file gives nobody more than its directory after %s", async (script, expected) => {
  const make = async (file, cwd) => {
    await using directory = await open(cwd);
    await takeAccessOf(file, directory, 0o664);
  };
  expect(await accessAfter(`chgrp 4 .; ${script}`, make)).toBe(expected);
});
