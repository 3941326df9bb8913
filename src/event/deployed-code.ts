import type { PipeEvent, Reply } from "./types.ts";

// Where `deploy`, which verifies and stores code, meets `handlers`, which runs it.

/** The path of a one-off script's event. The node answers it itself, and no rule or glob opens it. */
export const RUN_PATH = "@run";
/** The path at which a client restarts a deployment's process, with `name` and `settle` in the query. The same holds for it. */
export const RESTART_PATH = "@restart";
/** Their names, as a permit has them. */
export const DEPLOY_HANDLERS: readonly string[] = [`post_${RUN_PATH}`, `post_${RESTART_PATH}`];

/** What a host answers. It has not `restarted` a deployment that it does not run. */
export interface RestartResult {
  readonly restarted: boolean;
}

/**
 * The content type of a script's reply, which is a JSON object with `output`, and `data` or `exception`. A fan-out
 * copies those members into the client's line.
 */
export const RUN_REPLY_TYPE = "application/vnd.restpipe.run+json";

/** The environment variables that a deployment's settings give it. */
export interface SettingValues {
  readonly plain: Readonly<Record<string, string>>;
  readonly secret: Readonly<Record<string, string>>;
}

/** A revision that has been unpacked. */
export interface UnpackedCode {
  readonly folder: string;
  /** The path of the handler file, relative to `folder`. */
  readonly entry: string;
  readonly exportName: string | undefined;
  readonly revision: string;
  /** The code's working directory. Its parent also contains `folder`, and nothing that is not restpipe's. */
  readonly dataDir: string;
  /** It is called for each process, since secrets are kept sealed until then. */
  readonly values?: (() => Promise<SettingValues>) | undefined;
}

/** A revision that has loaded and passed its check. */
export interface Candidate {
  /** The revision's methods as plain data, to be passed to `CodeSlot.resume` later. */
  readonly methods: readonly object[];
  /**
   * Watches the revision for this long, and then resolves with `undefined`. If it ends, throws or hangs before that,
   * this resolves at once with what happened. If either revision has an `open_hook`, the one in force closes first, and
   * this one takes the calls meanwhile.
   */
  settle(seconds: number): Promise<string | undefined>;
  /**
   * Runs `commit` and puts this revision in service. If its nouns are taken or `commit` throws, this throws and changes
   * nothing.
   */
  adopt(commit: () => void): void;
  /** Ends it. The revision in force opens again, if it had to close. */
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

/** What a deployment has done on a host. An error is a call that it answered with a status of 500 or more, or not at all. */
export interface DeploymentFigures {
  calls: number;
  errors: number;
  restarts: number;
}

/** The place of one deployment on a node. */
export interface CodeSlot {
  /** Why its process is down, or was a moment ago. */
  readonly trouble: string | undefined;
  readonly takesCalls: boolean;
  /** Since the node started. */
  readonly figures: Readonly<DeploymentFigures>;
  /**
   * Starts the revision that the deployment had before. Calls for `methods` wait until it runs. Throws `UserError` if a
   * noun is taken.
   */
  resume(code: UnpackedCode, methods: readonly object[]): void;
  /** Loads a revision beside the present one, and runs its `check_hook` and then its `start_hook`. Throws the cause. */
  audition(code: UnpackedCode, signal: AbortSignal): Promise<Candidate>;
  /** Lists the revisions that a process still runs from. */
  revisions(): string[];
  /** Empties the slot, and resolves when its calls have finished. The slot can then be used again. */
  vacate(): Promise<void>;
}

export interface SlotHooks {
  /** Called when the slot's trouble has begun or ended, or one of its processes has started or ended. */
  changed(): void;
  /**
   * Awaited before each start of the process for the revision in force. If it gives false, the process is not started.
   */
  prepare(): Promise<boolean>;
}

export interface CodeRunner {
  slot(name: string, hooks: SlotHooks): CodeSlot;
  /** Runs a one-off script. Once `distrust` has fired, the script has the time of `--drain` to finish. */
  script(code: UnpackedCode, args: string[], event: PipeEvent, distrust: AbortSignal): Promise<Reply>;
}
