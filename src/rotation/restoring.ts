import { copyFileSync, existsSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import type { Role } from "../base/names.ts";
import { CA_KEY, defaultPaths, NEXT_CA, ownCaPath, readIdentity } from "../identity/identity.ts";
import { copyPathOf } from "../storage/files.ts";
import { NEXT_CA_KEY, openRotationFile, rotationFileOf } from "./rotation-file.ts";
import { keyOfCa } from "./succession.ts";

/** The name of the node in a directory, and the key of the CA that has certified it. */
function nodeIn(role: Role, dir: string): { name: string; ca: string } | undefined {
  try {
    const { name, certificate, authorities } = readIdentity(defaultPaths(role, dir));
    return { name, ca: keyOfCa(String(authorities.find((each) => certificate.verify(each.publicKey)))) };
  } catch {
    return undefined;
  }
}

function isEarlierSelf(role: Role, dir: string, restored: string): boolean {
  const now = nodeIn(role, dir);
  const then = nodeIn(role, restored);
  if (!now || now.name !== then?.name || !existsSync(join(dir, rotationFileOf({ role })))) return false;
  const { both, left = {} } = openRotationFile({ role, dir }).state;
  const held = Object.values(both ?? {}).map(({ ca }) => keyOfCa(ca));
  return [now.ca, ...held, ...Object.values(left)].includes(then.ca);
}

/** A restore must not take a node back to a CA that its fleet has left, so it keeps the identity that it has. */
export function keepLaterIdentity(dir: string, restored: string): void {
  for (const role of (["server", "client"] as const).filter((each) => isEarlierSelf(each, dir, restored))) {
    const paths = defaultPaths(role, dir);
    const own = [paths.key, paths.crt, paths.ca, ownCaPath(paths), rotationFileOf(paths)];
    const names = [...own, ...(role === "server" ? [CA_KEY, NEXT_CA, NEXT_CA_KEY] : [])].map((path) => basename(path));
    for (const name of names.flatMap((each) => [each, copyPathOf(each)]))
      if (existsSync(join(dir, name))) copyFileSync(join(dir, name), join(restored, name));
      else rmSync(join(restored, name), { force: true });
  }
}
