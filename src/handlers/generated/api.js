// The module "restpipe". The binary supplies it to handler files, and the npm package holds it for callers on
// Node, so it imports nothing of restpipe's own and uses nothing that only Bun has.
import { AsyncLocalStorage } from "node:async_hooks";
/** What `reply()` returns. */
export class HandlerReply {
    mimetype;
    code;
    data;
    constructor(mimetype, code, data) {
        this.mimetype = mimetype;
        this.code = code;
        this.data = data;
    }
}
/**
 * A reply with its own type and return code. `data` is JSON-encoded unless it is bytes or the type is not JSON.
 *
 * @example return reply("text/plain", 7, "busy");
 */
export function reply(mimetype, code, data) {
    if (!Number.isInteger(code) || code < 0 || code > 0xffff_ffff) {
        throw new TypeError(`reply(mimetype, code, data) needs a whole number from 0 up as its code, not ${String(code)}.`);
    }
    return new HandlerReply(mimetype ?? "application/json", code, data);
}
/** Methods named `<verb>_<noun>` answer calls: `get_time_utc(ctx, post, ...args)` answers `GET time/utc//arg`. */
export class EventHandler {
    /** By method name. */
    static options;
}
export class ServerEventHandler extends EventHandler {
}
export class ClientEventHandler extends EventHandler {
}
export { ClientEventHandler as ClientEventHandle };
/** Export a subclass from the handler file to hear of connections. */
export class ConnectionStateEvents {
}
/** Export a subclass from a server's handler file to replace DNS in `/client/HOSTNAME/…`. */
export class HostnameResolver {
}
/** @internal */
export const contexts = new AsyncLocalStorage();
/** The context of the call or hook that this code runs in, at any depth of `await`. Throws outside one. */
export function currentContext() {
    const context = contexts.getStore();
    if (!context)
        throw new Error("currentContext() was called outside a handler or hook.");
    return context;
}
/** A call failed: its handler threw or is missing, or restpipe could not deliver it. */
export class PipeFailError extends Error {
    name = "PipeFailError";
    status;
    /** 251: the handler threw. 254: restpipe refused or failed. 255: there is no such handler. */
    code;
    /** With code 254. After `not-sent` no handler ran, and it is safe to try again. */
    delivery;
    eventId;
    /** The class of the remote exception. */
    class;
    traceback;
    constructor(response, exception = {}) {
        const code = Number(response.headers.get("x-event-return-code"));
        super(String(exception.message ?? `The call failed with return code ${code}.`));
        this.status = response.status;
        this.code = code;
        this.delivery = (response.headers.get("x-event-delivery") ?? undefined);
        this.eventId = response.headers.get("x-event-id") ?? undefined;
        this.class = String(exception.class ?? "");
        this.traceback = String(exception.traceback ?? "");
    }
}
/**
 * Throws `PipeFailError` for return codes 251, 254 and 255, and otherwise returns the response unread.
 *
 * @example const response = await raiseForException(await fetch("http://localhost:8235/server/time"));
 */
export async function raiseForException(response) {
    if (!["251", "254", "255"].includes(response.headers.get("x-event-return-code") ?? ""))
        return response;
    const body = await (async () => (await response.clone().json()))().catch(() => undefined);
    throw new PipeFailError(response, body?.exception ?? undefined);
}
