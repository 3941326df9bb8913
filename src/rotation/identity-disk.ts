import type { Settings } from "../config/table.ts";
import { pathsOf, readIdentity } from "../identity/identity.ts";
import { replaceFile } from "../storage/files.ts";
import type { IdentityDisk } from "./two-identities.ts";

export function identityDiskOf(settings: Settings): IdentityDisk {
  return {
    paths: () => pathsOf(settings),
    read: () => readIdentity(pathsOf(settings), settings.keyPassphrase),
    write: replaceFile,
  };
}
