import { version } from "../../package.json";

/** Defined by the build. Source that runs from the npm package has none. */
declare const RESTPIPE_COMMIT: string | undefined;

export const VERSION: string = version;

/** What `--version` prints. */
export const BUILD: string =
  typeof RESTPIPE_COMMIT === "string" && RESTPIPE_COMMIT ? `${version} (${RESTPIPE_COMMIT})` : version;
