import type { Peer } from "restpipe";
import type { Remote } from "restpipe";
export interface ServeOptions {
    /** Who the handler sees as `ctx.peer`. Default: the server, or for a `ServerEventHandler` a client named `client`. */
    peer?: Partial<Peer>;
    /**
     * What `ctx.call` answers, by the path that it is given. A value is sent as a method's result is, and a function is
     * called with the request first. Any other path answers 404.
     */
    replies?: Record<string, ((request: Request) => unknown) | object | string | number | boolean | null>;
}
export type Served<Handler> = Remote<Handler extends {
    default: infer Default;
} ? Default : Handler> & {
    /** Any request. The path starts at the noun, as in `hello//ada`, or with `/self/` for a caller on the host itself. */
    fetch(path: string, init?: RequestInit): Promise<Response>;
    /** What the handler has sent with `ctx.call` and `call`, oldest first. A deferred call needs no reply, and has `defer`. */
    readonly calls: readonly {
        readonly method: string;
        readonly path: string;
        readonly body: string;
        readonly defer?: {
            readonly ttl: number;
            readonly key: string | undefined;
        };
    }[];
    /** Resolves when `open_hook` has, and rejects with its cause. Calls wait for that by themselves. */
    opened(): Promise<void>;
    /** Asks `health_hook`. Resolves with why the app is not working, or with nothing. */
    health(): Promise<string | undefined>;
    /** When this method's schedule next runs it. No schedule runs by itself here, so call the method. */
    nextRun(method: string, after?: Date): Date;
    /** Closes the connection, and waits for `stop_hook` and `close_hook`. */
    close(): Promise<void>;
};
/**
 * Runs a handler through restpipe's own dispatcher, with no socket and no certificate. It needs Bun, as handlers do. Give it the class, or
 * the whole module if that exports web apps too.
 *
 * @example
 * const node = serve(Handler, { replies: { time: { time_from_server: 0 } } });
 * expect(await node.get_hello("ada")).toEqual({ hello: "ada" });
 */
export declare function serve<Handler extends object>(handler: Handler, options?: ServeOptions): Served<Handler>;
