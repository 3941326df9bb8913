import { writeSync } from "node:fs";
import { codeOf } from "../../base/errors.ts";
import type { Formats } from "./state.ts";

// What a watching restpipe and the restpipe that it watches agree on. They are of different versions, so this agreement
// can only grow.

/** This variable is set for the process that is watched. */
export const WATCHED_VARIABLE = "RESTPIPE_WATCHED";
/**
 * This variable tells a client which of the fleet's settings to start with. It is `trial` for those that are to be tried,
 * or else it is why the client could not start with those that it holds.
 */
export const FLEET_VARIABLE = "RESTPIPE_FLEET_SETTINGS";
export const ON_TRIAL = "trial";
/** The first argument for which a restpipe prints its `SelfDescription`. */
export const CHECK_COMMAND = "upgrade-check";
/** The socket for the watched process's lines, and then a socket that closes when the watcher is gone. */
export const LINES_FD = 3;
export const WATCHER_FD = 4;
export const BEAT_MS = 250;

/**
 * The argument after `CHECK_COMMAND`, as JSON. It asks the binary to say as well whether a client could start in this
 * way.
 */
export interface StartQuestion {
  /** The arguments of `restpipe`, beginning with `client`. */
  readonly args: readonly string[];
  /** The addresses that the running client holds, and will give up. It is `undefined` if they are not known. */
  readonly listening: readonly string[] | undefined;
  /**
   * Whether to load the handler. `unless-isolated` is for a handler that may be down already, since an isolated handler
   * that is down keeps no node from starting.
   */
  readonly loadHandler: "always" | "unless-isolated" | "never";
}

/** What a binary says of itself before it is tried. It is the last line that it prints. */
export interface SelfDescription {
  readonly version: string;
  readonly formats: Formats;
  /** Why the client in the question could not start. A 1.1.0 binary never sends this. */
  readonly startFault?: string | undefined;
}

/**
 * What the watched process tells its watcher, as one line of JSON each. `connected` comes four times a second.
 * `accepted` says that it has recorded that it passed. `failed` says why it is about to end. `again` says that it is
 * about to end so that the installed binary starts over.
 */
export type WatchNews = { connected: boolean } | { accepted: true } | { failed: string } | { again: true };

/** Sends news from the watched process to its watcher. */
export function tellWatcher(news: WatchNews): void {
  try {
    writeSync(LINES_FD, `${JSON.stringify(news)}\n`);
  } catch (error) {
    // A closed socket means that the watcher is gone. Where the kernel does not end this process together with its
    // watcher, this line does.
    if (codeOf(error) === "EPIPE") process.kill(process.pid, "SIGKILL");
  }
}
