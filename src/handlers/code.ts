import type { Facts } from "../base/facts.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import type { AuditEntry } from "../telemetry/audit-entry.ts";
import type { ConnectionStateEvents, MethodOptions } from "./api.ts";
import type { PeerRoutes } from "./context.ts";

/** A method as plain data, which is all that the dispatcher and the offers need of it. */
export interface MethodSpec extends Pick<MethodOptions, "summary" | "concurrency" | "timeout" | "local"> {
  readonly name: string;
  /** Path arguments that are not optional and have no default value. */
  readonly required: number;
  /** The arguments that the query may give by name, if that is more: the optional ones count too. */
  readonly named?: number | undefined;
  readonly schedule?: Schedule | undefined;
  /** The names of the arguments, where they have one. */
  readonly parameters: readonly (string | null | undefined)[];
  /** JSON Schemas. */
  readonly body?: Record<string, unknown> | undefined;
  readonly query?: Record<string, unknown> | undefined;
  readonly returns?: Record<string, unknown> | undefined;
  /** It is certain to return nothing. */
  readonly empty?: boolean;
}

/** When a method runs by itself. With no `tz`, it goes by the host's time zone. */
export interface Schedule {
  readonly cron: string;
  readonly tz?: string | undefined;
}

/** A web app is listed among the methods, with this in place of a verb. */
export const ANY_VERB = "any";

/** Which of the hooks of an app's life the code has. */
export interface AppHooks {
  /** With this one, the code never runs beside its predecessor or its successor. */
  readonly open: boolean;
  readonly close: boolean;
  readonly health: boolean;
  readonly audit?: boolean;
}

export const NO_APP_HOOKS: AppHooks = { open: false, close: false, health: false };

/** Code that has loaded, and may be put in the place of other code. Each of these resolves with why it failed, or with nothing. */
export interface Openable {
  check(routes: PeerRoutes): Promise<string | undefined>;
  open(): Promise<string | undefined>;
  health(): Promise<string | undefined>;
}

/** Whatever keeps one handler running, as far as its replacement goes. */
export interface Replaceable {
  /** Its calls finish and it closes, while new calls wait. `keep` says that it may have to open again. */
  takeDown(keep: boolean): Promise<void>;
  /** Resolves with whether the same code takes calls again. If it does not, attempts to start the handler go on. */
  reopen(): Promise<boolean>;
}

/** A method's arguments after `ctx` and `post`. Null stands for one that is left out, since they may cross a pipe as JSON. */
export type MethodArguments = readonly (string | null)[];

export type StateEvent = keyof ConnectionStateEvents;

/** The user's code, loaded and ready to run, in this process or in another. A reload makes a new one. */
export interface Code {
  /** The only things that a peer can run. */
  readonly methods: readonly MethodSpec[];
  /** It is the code of a node that has no handler file. Its nouns give way to mounts. */
  readonly builtIn?: boolean;
  readonly hooks: AppHooks;
  readonly resolver: { lookup(hostname: string): unknown } | undefined;
  /** Settles only when the method has finished, even if the call is over by then. */
  run(name: string, args: MethodArguments, event: PipeEvent, routes: PeerRoutes): Reply | Promise<Reply>;
  /**
   * Only code that may be down has this. It returns nothing while the code takes calls. Otherwise it waits for it, and
   * gives a refusal if that is in vain.
   */
  whenReady?(event: PipeEvent): Promise<Reply | undefined> | undefined;
  /** What its `facts_hook` gives. Rejects with `Refused` while its process is down. */
  facts(): Promise<Facts>;
  /** Runs its `audit_hook`, if `hooks` says that it has one. Resolves with why that failed, or with nothing. */
  audit?(entry: AuditEntry): Promise<string | undefined>;
  connected(routes: PeerRoutes): void;
  disconnected(routes: PeerRoutes): void;
  announce(name: StateEvent, args: readonly unknown[]): void;
  /** It will get no new calls. Resolves when its hooks have finished, and its process has ended. */
  close(): Promise<void>;
}

export function splitName(name: string): { verb: string; noun: string } {
  return { verb: name.slice(0, name.indexOf("_")), noun: name.slice(name.indexOf("_") + 1) };
}

/** A method, with the deployment that it belongs to, if any. */
export type OwnedMethod = MethodSpec & { readonly deployment?: string | undefined };
