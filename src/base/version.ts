import { version } from "../../package.json";

/** Defined by the build. Source that runs from the npm package has none. */
declare const RESTPIPE_COMMIT: string | undefined;
/** The text `restpipe-build/VERSION/`. `restpipe upgrade` looks for it to recognise a binary that it cannot run. */
declare const RESTPIPE_MARK: string | undefined;

export const VERSION: string = version;
export const MARK: string = typeof RESTPIPE_MARK === "string" ? RESTPIPE_MARK : "";

/** What `--version` prints. */
export const BUILD: string =
  typeof RESTPIPE_COMMIT === "string" && RESTPIPE_COMMIT ? `${version} (${RESTPIPE_COMMIT})` : version;

/**
 * This variable is set for a binary that came through the pipe. It holds the version of the installed binary, a space,
 * and that binary's path.
 */
export const INSTALLED_VARIABLE = "RESTPIPE_INSTALLED";
const [, installed, path = ""] = /^(\S+) (.*)$/s.exec(process.env[INSTALLED_VARIABLE] ?? "") ?? [];

/** The binary that has handed over to this one, if any. */
export const INSTALLED = installed ? { version: installed, path } : undefined;
