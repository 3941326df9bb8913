import { dirname } from "node:path";

/** A full path, and every directory above it. */
export function ancestorsOf(path: string): string[] {
  return path === dirname(path) ? [path] : [path, ...ancestorsOf(dirname(path))];
}
