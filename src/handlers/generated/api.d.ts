/** The node that made a call. It comes from a verified certificate, never from a header. */
export interface Peer {
    /** The certificate's name, in lower case. */
    readonly name: string;
    readonly address: string;
    readonly role: "server" | "client";
}
/**
 * The request body as `[mimetype, data]`; both are `""` when there is none. JSON arrives parsed, text and
 * forms as a string, and anything else as bytes.
 */
export type PostData<Data = any> = [mimetype: string, data: Data];
/** As `fetch` takes them, with `json` for a body to encode and `timeout` in seconds. */
export interface CallOptions extends Pick<RequestInit, "method" | "headers" | "body" | "signal"> {
    json?: unknown;
    timeout?: number;
}
export interface Context {
    readonly peer: Peer;
    /** RestPipe 0.2's name for `peer.address`. */
    readonly participant_address: string;
    readonly query: URLSearchParams;
    readonly headers: Headers;
    /** Fires when the caller leaves or the call times out. In a hook, it fires when the connection closes. */
    readonly signal: AbortSignal;
    /** The `X-Event-Id` of the reply. A deferred event keeps its id when it is delivered again. */
    readonly eventId: string;
    /** The request body. With the option `stream: true` it is read as it arrives, and can have any size. */
    readonly body: ReadableStream<Uint8Array>;
    /**
     * Calls the other end of this pipe, or any path of this node's front. Like `fetch`, it resolves for failures too.
     *
     * @example
     * const response = await ctx.call("cat//a/b");
     * await ctx.call("/client/web2/deploy", { method: "POST", json: { version: 7 } });
     */
    call(path: string, options?: CallOptions): Promise<Response>;
}
export interface MethodOptions {
    /** Leave the request body unread, for the method to read from `ctx.body`. */
    stream?: boolean;
    /** How many calls may run at once. With 1, they run in order of arrival. */
    concurrency?: number;
    /** Seconds until the reply must start. It replaces the caller's default, but not its `X-Event-Timeout`. */
    timeout?: number;
}
/** What `reply()` returns. */
export declare class HandlerReply {
    readonly mimetype: string;
    readonly code: number;
    readonly data: unknown;
    constructor(mimetype: string, code: number, data: unknown);
}
/**
 * A reply with its own type and return code. `data` is JSON-encoded unless it is bytes or the type is not JSON.
 *
 * @example return reply("text/plain", 7, "busy");
 */
export declare function reply(mimetype: string | null | undefined, code: number, data?: unknown): HandlerReply;
/** Methods named `<verb>_<noun>` answer calls: `get_time_utc(ctx, post, ...args)` answers `GET time/utc//arg`. */
export declare class EventHandler {
    /** By method name. */
    static options?: Record<string, MethodOptions>;
    /** Runs when a connection opens. Calls do not wait for it. */
    start_hook?(ctx: Context): unknown;
    /** Runs when a connection has closed. */
    stop_hook?(ctx: Context): unknown;
}
export declare class ServerEventHandler extends EventHandler {
}
export declare class ClientEventHandler extends EventHandler {
}
export { ClientEventHandler as ClientEventHandle };
/** Export a subclass from the handler file to hear of connections. */
export declare class ConnectionStateEvents {
    /** On a client. `downSince` is when the last pipe closed, or when the client started. */
    connection_success?(attempts: number, downSince: Date): unknown;
    /** On a client, after every failed attempt. */
    connection_fail?(attempts: number, downSince: Date): unknown;
    /** The names that RestPipe 0.2 calls for those two. */
    connect_success?(attempts: number, downSince: Date): unknown;
    connect_fail?(attempts: number, downSince: Date): unknown;
    /** On a server. `count` is the number of pipes now open. */
    connection_added?(peer: Peer, count: number): unknown;
    connection_removed?(peer: Peer, count: number): unknown;
    /** On a server, when its last client has left. */
    idle?(since: Date): unknown;
}
/** Export a subclass from a server's handler file to replace DNS in `/client/HOSTNAME/…`. */
export declare abstract class HostnameResolver {
    /** The hostname's IP addresses; nothing if it has none. */
    abstract lookup(hostname: string): string | string[] | undefined | Promise<string | string[] | undefined>;
}
/** The context of the call or hook that this code runs in, at any depth of `await`. Throws outside one. */
export declare function currentContext(): Context;
/** A call failed: its handler threw or is missing, or restpipe could not deliver it. */
export declare class PipeFailError extends Error {
    readonly name = "PipeFailError";
    readonly status: number;
    /** 251: the handler threw. 254: restpipe refused or failed. 255: there is no such handler. */
    readonly code: number;
    /** With code 254. After `not-sent` no handler ran, and it is safe to try again. */
    readonly delivery: "not-sent" | "unknown" | undefined;
    readonly eventId: string | undefined;
    /** The class of the remote exception. */
    readonly class: string;
    readonly traceback: string;
    constructor(response: Response, exception?: {
        message?: unknown;
        traceback?: unknown;
        class?: unknown;
    });
}
/**
 * Throws `PipeFailError` for return codes 251, 254 and 255, and otherwise returns the response unread.
 *
 * @example const response = await raiseForException(await fetch("http://localhost:8235/server/time"));
 */
export declare function raiseForException(response: Response): Promise<Response>;
