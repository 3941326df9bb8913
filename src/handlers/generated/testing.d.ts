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
export type Served<Handler> = Remote<Handler> & {
    /** Any request. The path starts at the noun, as in `hello//ada`. */
    fetch(path: string, init?: RequestInit): Promise<Response>;
    /** What the handler has sent with `ctx.call`, oldest first. */
    readonly calls: readonly {
        readonly method: string;
        readonly path: string;
        readonly body: string;
    }[];
    /** Closes the connection, and waits for the hooks. */
    close(): Promise<void>;
};
/**
 * Runs a handler through restpipe's own dispatcher, with no socket and no certificate. It needs Bun, as handlers do.
 *
 * @example
 * const node = serve(Handler, { replies: { time: { time_from_server: 0 } } });
 * expect(await node.get_hello("ada")).toEqual({ hello: "ada" });
 */
export declare function serve<Handler extends object>(handler: Handler, options?: ServeOptions): Served<Handler>;
