import type { PipeEvent, Reply } from "./types.ts";

// Where `deploy`, which verifies and stores code, meets `handlers`, which runs it.

/** The path of a one-off script's event. The node answers it itself, and no rule or glob opens it. */
export const RUN_PATH = "@run";
export const RUN_HANDLER = `post_${RUN_PATH}`;
/** Of a script's reply: a JSON object with `output`, and `data` or `exception`. A fan-out's line takes its members. */
export const RUN_REPLY_TYPE = "application/vnd.restpipe.run+json";

/** A revision that has been unpacked. */
export interface UnpackedCode {
  readonly folder: string;
  /** The handler's, from there. */
  readonly entry: string;
  readonly exportName: string | undefined;
  readonly revision: string;
  /** Its working directory. The folder above that holds `folder` too, and nothing that is not restpipe's. */
  readonly dataDir: string;
}

/** A revision that is running, and takes no calls yet. */
export interface Candidate {
  /** Plain data, for `CodeSlot.resume`. */
  readonly methods: readonly object[];
  /** Resolves with nothing after this long, or sooner with how it has ended, thrown or hung. */
  settle(seconds: number): Promise<string | undefined>;
  /** Runs `commit` and swaps it in. If its nouns are taken or `commit` throws, this throws and changes nothing. */
  adopt(commit: () => void): void;
  discard(): Promise<void>;
}

/** How a handler that has a process of its own is doing. */
export interface HandlerHealth {
  readonly up: boolean;
  /** How often its process has ended or not loaded since the node started, and how long ago it last did. */
  readonly failures: number;
  readonly quietMs: number;
  /** The cause of the last failure, or else why it is not up. */
  readonly why: string;
}

/** The place of one deployment on a node. */
export interface CodeSlot {
  /** Why its process is down, or was a moment ago. */
  readonly trouble: string | undefined;
  readonly takesCalls: boolean;
  /** Starts the revision that it had. Calls for `methods` wait for it. Throws `UserError` if a noun is taken. */
  resume(code: UnpackedCode, methods: readonly object[]): void;
  /** Loads a revision beside the present one, and runs its `check_hook` and then its `start_hook`. Throws the cause. */
  audition(code: UnpackedCode, signal: AbortSignal): Promise<Candidate>;
  /** Those that a process still runs from. */
  revisions(): string[];
  /** Resolves when its calls have finished. The slot can be used again. */
  vacate(): Promise<void>;
}

export interface SlotHooks {
  /** Its trouble has begun or ended, or one of its processes has started or ended. */
  changed(): void;
  /** Awaited before the process of the revision in force is started, each time. It is not started on `false`. */
  prepare(): Promise<boolean>;
}

export interface CodeRunner {
  slot(name: string, hooks: SlotHooks): CodeSlot;
  /** The script has `--drain` to finish once `distrust` has fired. */
  script(code: UnpackedCode, args: string[], event: PipeEvent, distrust: AbortSignal): Promise<Reply>;
}
