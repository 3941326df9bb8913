import { writeSync } from "node:fs";
import { codeOf } from "../../base/errors.ts";
import type { Formats } from "./state.ts";

// What a watching restpipe and the one that it watches agree on. They are of different versions, so it can only grow.

/** Set for the one that is watched. */
export const WATCHED_VARIABLE = "RESTPIPE_WATCHED";
/** The first argument for which a restpipe prints its `SelfDescription`. */
export const CHECK_COMMAND = "upgrade-check";
/** The socket for its lines, and one that closes when the watcher is gone. */
export const LINES_FD = 3;
export const WATCHER_FD = 4;
export const BEAT_MS = 250;

/** As JSON, the argument after `CHECK_COMMAND`: the binary is also to say whether a client could start like this. */
export interface StartQuestion {
  /** Those of `restpipe`, beginning with `client`. */
  readonly args: readonly string[];
  /** The addresses that the running client holds, and will give up. Nothing if they are not known. */
  readonly listening: readonly string[] | undefined;
  /** `unless-isolated` is for one that may be down already, and then would keep no node from starting. */
  readonly loadHandler: "always" | "unless-isolated" | "never";
}

/** What a binary says of itself before it is tried. It is the last line that it prints. */
export interface SelfDescription {
  readonly version: string;
  readonly formats: Formats;
  /** Why the client in question could not start. 1.1.0 never says. */
  readonly startFault?: string | undefined;
}

/**
 * One to a line, as JSON. `connected` comes four times a second. `accepted`: it has recorded that it passed. `failed`: why it
 * is about to end. `again`: it is about to end so that the installed binary starts over.
 */
export type WatchNews = { connected: boolean } | { accepted: true } | { failed: string } | { again: true };

/** The watched one's end. */
export function tellWatcher(news: WatchNews): void {
  try {
    writeSync(LINES_FD, `${JSON.stringify(news)}\n`);
  } catch (error) {
    // Where the kernel does not end this process with its watcher, this does.
    if (codeOf(error) === "EPIPE") process.kill(process.pid, "SIGKILL");
  }
}
