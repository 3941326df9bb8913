import { closeSync, openSync, readSync } from "node:fs";
import { platformsOf } from "../addons.ts";

/**
 * Returns the platform that a program is built for, as a release's archive names it, or `undefined` if the file is not
 * such a program.
 */
export function platformOfProgram(path: string): string | undefined {
  const [platform = "", ...others] = platformsOf(path);
  if (others.length || !/^(linux|darwin)-/.test(platform)) return undefined;
  // The name of the loader follows an ELF file's headers.
  const descriptor = openSync(path, "r");
  const head = Buffer.alloc(16 * 1024);
  readSync(descriptor, head);
  closeSync(descriptor);
  return head.includes("/ld-musl-") ? `${platform}-musl` : platform;
}

/** Compares two versions. Returns `undefined` if either text is not a version. */
export function compareVersions(a: string, b: string): number | undefined {
  try {
    return Bun.semver.order(a, b);
  } catch {
    return undefined;
  }
}
