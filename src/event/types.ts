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
  /** Of a streamed body, through a site: a header block that is filled in before the body ends. */
  trailers?: { block: string };
  /** The protocols asked for, or with status 101 the one chosen. The bodies are then a connection's two directions. */
  upgrade?: string;
}

export interface TokenRef {
  readonly name: string;
  /** A name can be given again. This cannot. */
  readonly id: string;
}

/** Who makes a call, if that is not the server's own front. */
export type Principal = Pick<PipeEvent, "origin" | "token">;

export interface PipeEvent extends Message {
  id: string;
  /** Lower case. */
  verb: string;
  /** `NOUN[//ARG/ARG…]`, still percent-encoded. */
  path: string;
  query: string;
  /** The CLIENT of `/client/CLIENT/…`; empty for the other end of the pipe. */
  target: string;
  /** The address or hostname that the caller typed as CLIENT, when it did not call by name. */
  calledAs?: string;
  lifetime: Lifetime;
  /** The client that made the call, when a server relays it. */
  origin?: Peer;
  /** The scoped token that the call was made with. */
  token?: TokenRef;
  /** The handler names that the access rules let this event reach. Absent when no rule applies. */
  permitted?: readonly string[];
  /** A fan-out's lines are sorted by name. */
  ordered?: boolean;
  /** How carefully a fan-out goes. */
  rollout?: Rollout;
  /** The caller asked for deferred delivery, and for the event to expire after this long. It never crosses a pipe. */
  deferSeconds?: number;
  /** Deferred delivery: how long the receiver keeps the reply for a redelivery. */
  recordSeconds?: number;
  /** Deferred delivery: answer from the record or the run in progress, and start nothing. */
  replayOnly?: boolean;
  /** For restpipe itself. No path typed at a front can set it. */
  control?: boolean;
  /** From a site's visitor: the path's first segment is the noun, whatever follows it. */
  site?: boolean;
  /** The target is a client's name, and never an address or a hostname. */
  byName?: boolean;
  /** In place of `--wait`. It goes no further than the servers. */
  waitMs?: number;
  /** How many servers have passed the event on. */
  hops?: number;
}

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
