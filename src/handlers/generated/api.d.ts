/** The node that made a call. It comes from a verified certificate, never from a header. */
export interface Peer {
    /** The certificate's name, in lower case. */
    readonly name: string;
    readonly address: string;
    readonly role: "server" | "client";
    /** The scoped token that the call was made with at the server's front, if any. */
    readonly tokenName?: string;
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
    /**
     * Queues the call in this node's outbox, to be delivered once the other side is there. The promise resolves when it is
     * on the disk, and rejects with `PipeFailError` if it could not be stored. `ttl` is in seconds, and is a day unless it
     * is given. Calls with the same `key` are queued only once.
     */
    defer?: boolean | {
        ttl?: number;
        key?: string;
    };
}
export interface Context<Params = any> {
    readonly peer: Peer;
    /** RestPipe 0.2's name for `peer.address`. */
    readonly participant_address: string;
    readonly query: URLSearchParams;
    /** The query as the method's `query` schema has parsed it. With no schema it is `{}`. */
    readonly params: Params;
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
type SchemaResult = {
    readonly value: unknown;
    readonly issues?: undefined;
} | {
    readonly issues: readonly {
        readonly message: string;
        readonly path?: readonly (PropertyKey | {
            readonly key: PropertyKey;
        })[] | undefined;
    }[];
};
/** A schema of zod, valibot, arktype or any other library that follows https://standardschema.dev. */
export interface StandardSchema {
    readonly "~standard": {
        readonly validate: (value: unknown) => SchemaResult | Promise<SchemaResult>;
    };
}
/** One thing that is wrong with a request's body or query. */
export interface Issue {
    readonly path: readonly (string | number)[];
    readonly message: string;
}
export interface MethodOptions {
    /** One line for `restpipe describe`, the page and OpenAPI. */
    summary?: string;
    /** A body that does not fit is 400, and the method does not run. Otherwise it gets the parsed value. */
    body?: StandardSchema;
    /** A query that does not fit is 400, and the method does not run. Otherwise `ctx.params` is the parsed value. */
    query?: StandardSchema;
    /** Describes the result. It is not enforced. */
    returns?: StandardSchema;
    /** Leave the request body unread, for the method to read from `ctx.body`. */
    stream?: boolean;
    /** How many calls may run at once. With 1, they run in order of arrival. */
    concurrency?: number;
    /** Seconds until the reply must start. It replaces the caller's default, but not its `X-Event-Timeout`. */
    timeout?: number;
    /** Any user of this host may call it at the node's own front, as `/self/NOUN`. */
    local?: boolean;
    /** Also runs the method at these times, in cron's five fields. The time zone is the host's unless `tz` names one. */
    schedule?: string | {
        cron: string;
        tz?: string;
    };
}
/** What `reply()` returns. */
export declare class HandlerReply<Code extends number = number> {
    readonly mimetype: string;
    readonly code: Code;
    readonly data: unknown;
    constructor(mimetype: string, code: Code, data: unknown);
}
/**
 * A reply with its own type and return code. `data` is JSON-encoded unless it is bytes or the type is not JSON.
 *
 * @example return reply("text/plain", 7, "busy");
 */
export declare function reply<Code extends number>(mimetype: string | null | undefined, code: Code, data?: unknown): HandlerReply<Code>;
/**
 * Throw it to answer with this status and message. It has no traceback, and is not logged as a failure.
 *
 * @example throw new HttpError(404, "No such item.");
 */
export declare class HttpError extends Error {
    readonly status: number;
    readonly name: string;
    constructor(status: number, message?: string);
}
/** An app of Hono, or of any other framework that answers a `Request` with a `Response`. */
export interface FetchApp {
    fetch(request: Request): Response | Promise<Response>;
}
/** What `webApp()` returns. */
export declare class WebApp {
    readonly app: FetchApp;
    readonly local: boolean;
    constructor(app: FetchApp, local: boolean);
}
/**
 * Serves an app under the noun that it is exported as, like a forwarded service. With `local`, any user of this host may
 * also reach it at `/self/NOUN`.
 *
 * @example export const shop = webApp(honoApp);
 */
export declare function webApp(app: FetchApp, options?: {
    local?: boolean;
}): WebApp;
export type HookFacts = Record<string, string | number | boolean | null | undefined>;
/** Methods named `<verb>_<noun>` answer calls: `get_time_utc(ctx, post, ...args)` answers `GET time/utc//arg`. */
export declare class EventHandler {
    /** By method name. */
    static options?: Record<string, MethodOptions>;
    /**
     * Runs before the first call, with or without a server. Open databases, ports and devices here. The code that this
     * replaces has closed by then.
     */
    open_hook?(): unknown;
    /** Runs after the last call, and has `--drain` to finish. */
    close_hook?(): unknown;
    /** Is asked every few seconds. Throw or return false to say that the app is not working. */
    health_hook?(): unknown;
    /** Runs when a connection opens. Calls do not wait for it. */
    start_hook?(ctx: Context): unknown;
    /** Runs when a connection has closed. */
    stop_hook?(ctx: Context): unknown;
    /** Runs once on each host when it is deployed. If it throws or returns false, the host keeps the revision it had. */
    check_hook?(ctx: Context): unknown;
    /** On a client: more facts, for `@key=value` in selectors. It is called on connecting, on new code, and each minute. */
    facts_hook?(): HookFacts | Promise<HookFacts>;
    /** On a server: gets each entry of the audit trail, at least once and in order. It is tried again while it throws. */
    audit_hook?(entry: AuditHookEntry): unknown;
}
/** One entry of the audit trail. `at` is an ISO 8601 time. */
export interface AuditHookEntry {
    at: string;
    by: string;
    action: string;
    client: string | null;
    outcome: string;
    detail: string | null;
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
/**
 * Calls as `ctx.call` does, from code that has no `ctx`, such as a timer or a device's callback.
 *
 * @example await call("/server/sales", { json: sale, defer: { key: sale.id } });
 */
export declare function call(path: string, options?: CallOptions): Promise<Response>;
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
    /** With the classes `InvalidBody` and `InvalidQuery`. */
    readonly issues: readonly Issue[];
    constructor(response: Response, exception?: {
        message?: unknown;
        traceback?: unknown;
        class?: unknown;
        issues?: unknown;
    });
}
/**
 * Throws `PipeFailError` for return codes 251, 254 and 255, and otherwise returns the response unread.
 *
 * @example const response = await raiseForException(await fetch("http://localhost:8235/server/time"));
 */
export declare function raiseForException(response: Response): Promise<Response>;
type MethodName = `${"get" | "head" | "post" | "put" | "patch" | "delete" | "options"}_${string}`;
type AnyFunction = (...args: any[]) => unknown;
type InstanceOf<Handler> = Handler extends abstract new () => infer Instance ? Instance : Handler;
type Unencodable = undefined | symbol | AnyFunction;
/** A value as it is after JSON: a `Date` is a string, and a function is gone. */
export type Json<Value> = unknown extends Value ? Value : Value extends {
    toJSON(): infer Encoded;
} ? Encoded : Value extends readonly unknown[] ? {
    [Index in keyof Value]: Json<Value[Index]>;
} : Value extends Map<unknown, unknown> | Set<unknown> ? Record<string, never> : Value extends object ? {
    [Key in keyof Value as Value[Key] extends Unencodable ? never : Key]: Json<Value[Key]>;
} : Value;
/** What a caller gets for a method's result. `Bytes` is for bytes and streams, and a reply with a code other than 0 throws. */
type Answer<Result, Bytes> = unknown extends Result ? Result : Result extends HandlerReply<infer Code> ? 0 extends Code ? unknown : never : Result extends Response | Blob ? unknown : Result extends ArrayBufferView | ArrayBuffer | AsyncIterable<unknown> | ReadableStream ? Bytes : Json<Result>;
/**
 * From the method's `body` schema if `Handler` shows its options, and else from its `PostData`. With neither, a method that
 * has a query takes no object, which would be that query in the wrong place.
 */
type BodyOf<Handler, Name, Post, Query> = Handler extends {
    options: {
        [Key in Name & string]: {
            body: {
                "~standard": {
                    types?: {
                        input: infer Input;
                    } | undefined;
                };
            };
        };
    };
} ? Input : Post extends [string, infer Data] ? Data : Query extends [] ? unknown : Blob | ArrayBuffer | ArrayBufferView | ReadableStream | undefined;
type Rest<All> = All extends [unknown?, unknown?, ...infer Arguments] ? Arguments : [];
/** Nothing for a method with no `query` schema. Where `Handler` does not show its options, it is that of its `Context`. */
type QueryOf<Handler, Name, Ctx> = Handler extends {
    options: {
        [Key in Name & string]: {
            query: {
                "~standard": {
                    types?: {
                        input: infer Input;
                    } | undefined;
                };
            };
        };
    };
} ? [query: Input] : Ctx extends {
    params: infer Params;
} ? unknown extends Params ? [] : [query: Params] : [];
/** The query, if the method has one, and then the path's arguments. */
type AfterBody<Query extends unknown[], Path extends unknown[]> = Query extends [infer Params] ? [Partial<Params>, []] extends [Params, Path] ? [query?: Params, ...Path] : [query: Params, ...Path] : Path;
type WithBody<Name, Body, More extends unknown[]> = Name extends `${"get" | "head"}_${string}` ? More : [undefined, []] extends [Body, More] ? [body?: Body, ...More] : [body: Body, ...More];
/** A verb with a body takes that first. */
type ArgumentsOf<Handler, Name, All extends unknown[]> = WithBody<Name, BodyOf<Handler, Name, All[1], QueryOf<Handler, Name, All[0]>>, AfterBody<QueryOf<Handler, Name, All[0]>, Rest<All>>>;
/** One client's part in a fan-out. */
export type Outcome<Data> = {
    readonly client: string | null;
} & ({
    readonly ok: true;
    readonly data: Data;
} | {
    readonly ok: false;
    readonly error: PipeFailError;
});
type Methods<Handler, Form extends "one" | "many" | "raw"> = {
    readonly [Name in keyof InstanceOf<Handler> & MethodName]: InstanceOf<Handler>[Name] extends (...args: infer All) => infer Result ? (...args: ArgumentsOf<Handler, Name, All>) => Promise<Form extends "raw" ? Response : Form extends "one" ? Answer<Awaited<Result>, Response> : Outcome<Answer<Awaited<Result>, Uint8Array>>[]> : never;
};
/** A handler's methods. Under `raw` each resolves with the `Response`, whatever its outcome. */
export type Remote<Handler> = Methods<Handler, "one"> & {
    readonly raw: Methods<Handler, "raw">;
};
export interface RequestOptions {
    headers?: Record<string, string>;
    query?: Record<string, string>;
    signal?: AbortSignal;
    /** In seconds. */
    timeout?: number;
}
export interface ConnectOptions extends RequestOptions {
    /** The front's token, or a scoped one. */
    token?: string;
    /** In place of the global one, as for a unix socket or a private CA. */
    fetch?(url: string, init: RequestInit): Promise<Response>;
}
export interface Connection<Handler> {
    /** Through a client's front. */
    readonly server: Remote<Handler>;
    /** One client, by its name or with `any:SELECTOR`. */
    client(name: string, options?: RequestOptions): Remote<Handler>;
    /** Every connected match, in order of name. One that fails does not fail the call. */
    clients(selector: string, options?: RequestOptions & {
        batch?: number;
        maxFailures?: number;
    }): Methods<Handler, "many">;
}
/**
 * A caller whose methods, arguments and results are those of a handler's type. A call that fails, or answers with a
 * code other than 0, throws `PipeFailError`.
 *
 * @example
 * import type Handler from "./handler.ts";
 * const hub = connect<typeof Handler>("http://localhost:8234", { token });
 * await hub.client("web1").post_deploy({ version: 7 });
 */
export declare function connect<Handler>(url: string | URL, options?: ConnectOptions): Connection<Handler>;
export {};
