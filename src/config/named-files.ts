import { existsSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import type { Settings } from "./table.ts";
import { trustFilesOf } from "./trust.ts";

/** A stray package.json in one of these directories does not make the whole directory a project. */
const NO_PROJECT = /^\/(home(\/[^/]+)?|root|tmp|var\/tmp)?$/;

/** Returns the folder that a module's imports come from: the nearest one with packages, or else the module's own. */
export function projectOf(file: string): string {
  if (file.includes("/node_modules/")) return file.slice(0, file.indexOf("/node_modules/"));
  for (let dir = dirname(file); !NO_PROJECT.test(dir); dir = dirname(dir)) {
    if (existsSync(join(dir, "node_modules")) || existsSync(join(dir, "package.json"))) return dir;
  }
  return dirname(file);
}

export function projectsOf({ handler, stateEvents, resolver }: Settings): string[] {
  return [handler, stateEvents, resolver].flatMap((each) => (each ? projectOf(each.file) : []));
}

/** Lists every file that a node reads because a setting names it, except for its code. */
export function filesNamedBy(settings: Settings): string[] {
  const { dir, keyFile, crtFile, caFile, config, crl, acmeCa, httpCrt, httpKey, forward, expose = [] } = settings;
  const { clusterCreds, clusterCa, clusterCrt, clusterKey } = settings;
  return [
    ...[acmeCa, config, crl, clusterCreds, clusterCa, clusterCrt, clusterKey],
    ...[keyFile, crtFile, caFile].map((name) => resolve(dir, name)),
    ...[httpCrt, httpKey],
    ...Array.from(forward?.values() ?? [], ({ ca }) => ca),
    ...expose.flatMap(({ crt, key }) => [crt, key]),
    ...trustFilesOf(settings.trust),
  ].filter((path) => path !== undefined);
}
