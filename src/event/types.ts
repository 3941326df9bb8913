import type { Peer } from "../base/names.ts";
import type { Rollout } from "../base/rollout.ts";
import type { Lifetime } from "./lifetime.ts";

export type Body = Uint8Array | ReadableStream<Uint8Array>;

export interface Message {
  contentType: string;
  /** A header block (see `headers.ts`), so that a call whose headers nobody reads never parses them. */
  headers: string;
  body: Body;
  /** The size of a streamed body, or of the one that HEAD leaves out, when it is known. */
  length?: number;
  /** A header block that is filled in before the body ends. An event that has one gets its reply's trailers too. */
  trailers?: { block: string };
  /** The protocols asked for, or with status 101 the one chosen. The bodies are then a connection's two directions. */
  upgrade?: string;
}

export interface TokenRef {
  readonly name: string;
  /** A token's name can be given to another token later, but its id never is. */
  readonly id: string;
}

/** The handler names that a call may resolve to. Only `access/` widens a permit. */
export type Permit = "all" | readonly string[];

/** Who asks. `peer` is the client that a call came from, and is missing on that client itself. */
export type Caller = { readonly permit: Permit } & (
  | {
      readonly kind: "front" | "restpipe";
      readonly peer?: undefined;
      readonly token?: undefined;
      /**
       * The name that the audit trail gives the caller. Only a command that holds the node's state directory has one.
       */
      readonly user?: string;
    }
  | { readonly kind: "client"; readonly peer: Peer; readonly token?: undefined }
  | {
      readonly kind: "token";
      readonly peer?: undefined;
      readonly token: TokenRef;
      /**
       * The caller's connection is neither encrypted nor from this host. This is worked out only for calls under `/_/`.
       */
      readonly inTheClear?: boolean;
    }
  | { readonly kind: "visitor"; readonly peer?: Peer | undefined; readonly token?: undefined }
);

/** How an event is to be delivered. Most events set none of these fields. */
export interface DeliveryPlan {
  /** How long to wait for an absent pipe, in place of `--wait`. It travels no further than the servers. */
  readonly waitMs?: number | undefined;
  /** The target is a client's name, and never an address or a hostname. */
  readonly byName?: boolean;
  /** The address or hostname that the caller typed as CLIENT, when it did not call by name. */
  readonly calledAs?: string | undefined;
  /**
   * Set on an event from another server: how many servers have passed it on, and the address that the client's pipe
   * must have.
   */
  readonly relay?: { readonly hops: number; readonly address: string | undefined } | undefined;
  /** A fan-out's lines are sorted by name. */
  readonly ordered?: boolean;
  readonly rollout?: Rollout | undefined;
  /** If this is set, the event goes into the outbox, where it expires after this long. */
  readonly deferSeconds?: number | undefined;
  /**
   * Set on an event from an outbox: how long the receiver keeps the reply, and whether it may only answer from that
   * record.
   */
  readonly record?:
    | { readonly seconds: number; readonly replayOnly: boolean; readonly after?: string | undefined }
    | undefined;
}

/** What is asked, which is the same on every hop; who asks; and where it goes, how, and by when. */
export interface PipeEvent extends Message {
  id: string;
  /** Lower case. */
  verb: string;
  /** `NOUN[//ARG/ARG…]`, still percent-encoded. */
  path: string;
  query: string;

  caller: Caller;

  /** The CLIENT of `/client/CLIENT/…`; empty for the other end of the pipe. */
  target: string;
  plan: DeliveryPlan;
  lifetime: Lifetime;
}

/** What is known of a call before it is made. */
export type Intent = Pick<PipeEvent, "verb" | "path" | "target" | "caller">;

/** `not-sent`: no handler ran, and none will. */
export type Delivery = "not-sent" | "unknown";

export interface Reply extends Message {
  status: number;
  /** `X-Event-Return-Code`. */
  code: number;
  /** Whether the call may have run. It is set exactly when the code is 254. */
  delivery?: Delivery;
  /** Deferred delivery: the receiver would answer a redelivery with this same reply. */
  recorded?: boolean;
  /** The client that `any:` chose, which is sent as `X-Event-Client`. */
  client?: string;
}

/**
 * The one function type. It never rejects, since a failure is a reply. It owns the event's body, and
 * resolves at the latest when the event's lifetime ends.
 */
export type Route = (event: PipeEvent) => Promise<Reply>;
