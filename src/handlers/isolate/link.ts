import { dirname, join } from "node:path";
import { type FailureKind, ignore } from "../../base/errors.ts";
import type { Peer, Role } from "../../base/names.ts";
import type { Settings } from "../../config/table.ts";
import type { BufferBudget } from "../../event/buffer-budget.ts";
import type { SettingValues, UnpackedCode } from "../../event/deployed-code.ts";
import type { DeliveryPlan } from "../../event/types.ts";
import { Heartbeats } from "../../pipe/heartbeats.ts";
import { type PipeOwner, sinkOf } from "../../pipe/pipe.ts";
import { Protocol2Pipe } from "../../pipe/protocol2/pipe.ts";
import { widenSendBuffer } from "../../runtime/libc.ts";
import type { Confinement } from "../../runtime/module-rules.ts";
import { SocketConnection } from "../../transport/socket-connection.ts";
import type { AppHooks, MethodSpec, StateEvent } from "../code.ts";

// What a node and a handler's process agree on. They are one binary, so none of it is versioned.

/** The first argument of a handler's process. */
export const CHILD_COMMAND = "handler-process";
/** Its descriptors: the pipe's socket, and one that closes when the node is gone. */
export const PIPE_FD = 3;
export const LIFELINE_FD = 4;
/** Starts one of restpipe's own log records on the process's stderr. */
export const RECORD_MARK = "\x1erestpipe ";

const CHILD_SETTINGS = [
  "role",
  "handler",
  "stateEvents",
  "resolver",
  "maxBody",
  "maxBuffered",
  "wait",
  "timeout",
  "traceback",
  "logLevel",
  "handlerStall",
  "drain",
] as const;

/** A node's settings, as one of its handler processes has them. */
export type ProcessSettings = Settings & {
  /** Only code that came over the pipe has this. With no `name` it is a script. */
  readonly deployed?: UnpackedCode & { readonly name: string | undefined };
  /** What `deployed.values` has given. */
  readonly values?: SettingValues | undefined;
  /** Takes what the process prints, in place of the log. */
  readonly capture?: (line: string) => void;
};

export function settingsFor(settings: Settings, name: string | undefined, code: UnpackedCode): ProcessSettings {
  const handler = { file: join(code.folder, code.entry), exportName: code.exportName };
  // Even under `--drain 0`, a script that has answered must get to say how it ends.
  const drain = name ? settings.drain : Math.max(settings.drain, 1);
  return { ...settings, drain, handler, stateEvents: undefined, deployed: { ...code, name } };
}

/** Its second argument. None of these is a secret. */
export type ChildSettings = Pick<Settings, (typeof CHILD_SETTINGS)[number]> & {
  readonly script: boolean;
  /** The noun of a handler that is itself a web app. */
  readonly appNoun: string | undefined;
  readonly confinement: Confinement | undefined;
};

export function childSettingsOf(settings: ProcessSettings): string {
  const { deployed } = settings;
  const script = !!deployed && !deployed.name;
  const confinement = deployed && { code: deployed.folder, outer: dirname(deployed.dataDir) };
  return JSON.stringify({
    ...Object.fromEntries(CHILD_SETTINGS.map((name) => [name, settings[name]])),
    script,
    appNoun: deployed?.name,
    confinement,
  });
}

/** What it answers to `load`. `files` are the user's modules, for `--watch`. */
export type Manifest = { readonly files: string[] } & (
  | { readonly error: string; readonly kind?: FailureKind }
  | {
      readonly error?: undefined;
      readonly methods: readonly MethodSpec[];
      readonly builtIn: boolean;
      readonly hooks: AppHooks;
      readonly listens: boolean;
      readonly hasFacts: boolean;
      readonly resolves: boolean;
    }
);

/** One of the node's connections. */
export type ConnectionFacts = [id: number, name: string, address: string, role: Role];
/** The target of an event for a method, one to a line. The last two are JSON, or no arguments nothing. */
export type MethodTarget = [run: string, method: string, connection: string, args: string];
/**
 * The target of a `ctx.call`, which is sent as JSON. It goes back over a connection, or with none, to a path of the
 * front.
 */
export type CallTarget = [connection: number | null, target: string, plan: DeliveryPlan];
/** What its hooks and state events are to hear. An argument that is a date comes as `{ date }`. */
export type Notice = ["connected" | "disconnected", ConnectionFacts] | [StateEvent, unknown[]];

/** Room for a stream's largest chunk and more, so that one is seldom written in parts. */
const SOCKET_BYTES = 1024 * 1024;
/** Neither end is ever dropped for its silence, since the node watches the process in its own way. */
const NEVER_SECONDS = 1e7;

/** Starts a protocol 2 pipe on one end of a socket pair. The end that has `beatSeconds` says hello, and sends the heartbeats. */
export function openLink(
  descriptor: number,
  owner: PipeOwner,
  buffers: BufferBudget,
  beatSeconds?: number,
): Protocol2Pipe {
  const heartbeats = new Heartbeats({ heartbeat: beatSeconds ?? NEVER_SECONDS, heartbeatTimeout: NEVER_SECONDS });
  // As a server, each end is believed about who is calling.
  const peer: Peer = { name: beatSeconds ? "the node" : "the handler's process", address: "", role: "server" };
  const connection = new SocketConnection({ ready: () => pipe.start(), closed: ignore });
  const pipe = new Protocol2Pipe({ connection, owner, peer, buffers, heartbeats, dialled: !!beatSeconds });
  connection.attach(sinkOf(pipe));
  widenSendBuffer(descriptor, SOCKET_BYTES);
  connection.adopt(descriptor);
  return pipe;
}

/** Often enough that a thread which has been held for `--handler-stall` can be told from one that is between two beats. */
export function beatSecondsFor({ handlerStall }: Pick<Settings, "handlerStall">): number {
  return Math.min(1, handlerStall / 4);
}
