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
  /** A name can be given again. This cannot. */
  readonly id: string;
}

/** The handler names that a call may resolve to. Only `access/` widens one. */
export type Permit = "all" | readonly string[];

/** Who asks. `peer` is the client that a call came from, and is missing on that client itself. */
export type Caller = { readonly permit: Permit } & (
  | {
      readonly kind: "front" | "restpipe";
      readonly peer?: undefined;
      readonly token?: undefined;
      /** Only a command that holds the node's state directory has one. It is the name that the audit trail gives it. */
      readonly user?: string;
    }
  | { readonly kind: "client"; readonly peer: Peer; readonly token?: undefined }
  | {
      readonly kind: "token";
      readonly peer?: undefined;
      readonly token: TokenRef;
      /** Its connection is neither encrypted nor from this host. It is known only under `/_/`. */
      readonly inTheClear?: boolean;
    }
  | { readonly kind: "visitor"; readonly peer?: Peer | undefined; readonly token?: undefined }
);

/** How an event is to be delivered. Most have none of this. */
export interface DeliveryPlan {
  /** In place of `--wait`. It goes no further than the servers. */
  readonly waitMs?: number | undefined;
  /** The target is a client's name, and never an address or a hostname. */
  readonly byName?: boolean;
  /** The address or hostname that the caller typed as CLIENT, when it did not call by name. */
  readonly calledAs?: string | undefined;
  /** From another server: how many have passed the event on, and the address that the client's pipe must have. */
  readonly relay?: { readonly hops: number; readonly address: string | undefined } | undefined;
  /** A fan-out's lines are sorted by name. */
  readonly ordered?: boolean;
  readonly rollout?: Rollout | undefined;
  /** Into the outbox, where it expires after this long. */
  readonly deferSeconds?: number | undefined;
  /** From an outbox: how long the receiver keeps the reply, and whether it may only answer from that record. */
  readonly record?: { readonly seconds: number; readonly replayOnly: boolean } | undefined;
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
  /** Set exactly when the code is 254. */
  delivery?: Delivery;
  /** Deferred delivery: the receiver would answer a redelivery with this same reply. */
  recorded?: boolean;
  /** `X-Event-Client`: the one that `any:` chose. */
  client?: string;
}

/**
 * The one function type. It never rejects, since a failure is a reply. It owns the event's body, and
 * resolves at the latest when the event's lifetime ends.
 */
export type Route = (event: PipeEvent) => Promise<Reply>;
