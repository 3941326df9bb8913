import type { Facts } from "../base/facts.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import type { ConnectionStateEvents, MethodOptions } from "./api.ts";
import type { PeerRoutes } from "./context.ts";

/** A method as plain data, which is all that the dispatcher and the offers need of it. */
export interface MethodSpec extends Pick<MethodOptions, "summary" | "concurrency" | "timeout"> {
  readonly name: string;
  /** Path arguments that have no default value. */
  readonly required: number;
  /** The names of the arguments, where they have one. */
  readonly parameters: readonly (string | null | undefined)[];
  /** JSON Schemas. */
  readonly body?: Record<string, unknown> | undefined;
  readonly query?: Record<string, unknown> | undefined;
  readonly returns?: Record<string, unknown> | undefined;
  /** It is certain to return nothing. */
  readonly empty?: boolean;
}

export type StateEvent = keyof ConnectionStateEvents;

/** The user's code, loaded and ready to run, in this process or in another. A reload makes a new one. */
export interface Code {
  /** The only things that a peer can run. */
  readonly methods: readonly MethodSpec[];
  /** It is the code of a node that has no handler file. Its nouns give way to mounts. */
  readonly builtIn?: boolean;
  readonly resolver: { lookup(hostname: string): unknown } | undefined;
  /** Settles only when the method has finished, even if the call is over by then. */
  run(name: string, args: string[], event: PipeEvent, routes: PeerRoutes): Reply | Promise<Reply>;
  /**
   * Only code in another process has this. It returns nothing while that takes calls. Otherwise it waits for it, and
   * gives a refusal if that is in vain.
   */
  whenReady?(event: PipeEvent): Promise<Reply | undefined> | undefined;
  /** What its `facts_hook` gives. Rejects with `Refused` while its process is down. */
  facts(): Promise<Facts>;
  connected(routes: PeerRoutes): void;
  disconnected(routes: PeerRoutes): void;
  announce(name: StateEvent, args: readonly unknown[]): void;
  /** It will get no new calls. Resolves when its hooks have finished, and its process has ended. */
  close(): Promise<void>;
}

export function splitName(name: string): { verb: string; noun: string } {
  return { verb: name.slice(0, name.indexOf("_")), noun: name.slice(name.indexOf("_") + 1) };
}
