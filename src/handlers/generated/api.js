// With `typed-caller.ts`, the module "restpipe". The binary supplies it to handler files, and the npm package holds it for callers on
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
/**
 * Throw it to answer with this status and message. It has no traceback, and is not logged as a failure.
 *
 * @example throw new HttpError(404, "No such item.");
 */
export class HttpError extends Error {
    status;
    name = "HttpError";
    constructor(status, message = `The handler answered ${status}.`) {
        super(message);
        this.status = status;
        if (!Number.isInteger(status) || status < 400 || status > 599)
            throw new RangeError(`An HttpError takes a status from 400 to 599, not ${String(status)}.`);
    }
}
/** What `webApp()` returns. */
export class WebApp {
    app;
    local;
    constructor(app, local) {
        this.app = app;
        this.local = local;
    }
}
/**
 * Serves an app under the noun that it is exported as, like a forwarded service. With `local`, any user of this host may
 * also reach it at `/self/NOUN`.
 *
 * @example export const shop = webApp(honoApp);
 */
export function webApp(app, options = {}) {
    if (typeof app?.fetch !== "function")
        throw new TypeError("webApp() takes an object that has fetch(request).");
    return new WebApp(app, options.local === true);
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
/** @internal */
export const thisNode = {};
/**
 * Calls as `ctx.call` does, from code that has no `ctx`, such as a timer or a device's callback.
 *
 * @example await call("/server/sales", { json: sale, defer: { key: sale.id } });
 */
export async function call(path, options) {
    if (!thisNode.call)
        throw new Error("call() works only in a handler that restpipe has loaded.");
    return thisNode.call(path, options);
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
    /** With the classes `InvalidBody` and `InvalidQuery`. */
    issues;
    constructor(response, exception = {}) {
        const code = Number(response.headers.get("x-event-return-code"));
        super(String(exception.message ?? `The call failed with return code ${code}.`));
        this.status = response.status;
        this.code = code;
        this.delivery = (response.headers.get("x-event-delivery") ?? undefined);
        this.eventId = response.headers.get("x-event-id") ?? undefined;
        this.class = String(exception.class ?? "");
        this.traceback = String(exception.traceback ?? "");
        this.issues = Array.isArray(exception.issues) ? exception.issues : [];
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
const METHOD = /^(get|head|post|put|patch|delete|options)_(.*)$/s;
function pathOf(noun, given) {
    const args = [...given];
    while (args.length && args.at(-1) === undefined)
        args.pop();
    // A URL would lose these, and the method would run with other arguments than it was given.
    if (args.some((arg) => arg === undefined || arg === "." || arg === "..") || (args.length === 1 && args[0] === ""))
        throw new TypeError('An argument cannot be "." or "..", the only one cannot be empty, and only the last ones can be left out.');
    return (encodeURIComponent(noun) + (args.length ? `//${args.map((arg) => encodeURIComponent(String(arg))).join("/")}` : ""));
}
/** A list repeats its name. What the call gives replaces what its options do. */
function queryOf(common, own) {
    const query = new URLSearchParams(common);
    for (const [name, given] of Object.entries(own)) {
        if (given !== undefined)
            query.delete(name);
        for (const value of [given ?? []].flat()) {
            if (typeof value === "object" && !(value instanceof Date))
                throw new TypeError(`A query holds text, numbers, booleans, dates and lists of those, and ${name} is none.`);
            query.append(name, value instanceof Date ? value.toISOString() : String(value));
        }
    }
    return String(query) && `?${query}`;
}
function requestOf(verb, data, { token, timeout, signal, headers }) {
    const raw = [Blob, ArrayBuffer, ReadableStream, URLSearchParams].some((kind) => data instanceof kind) ||
        ArrayBuffer.isView(data);
    const all = new Headers(headers);
    if (token)
        all.set("x-restpipe-token", token);
    if (timeout)
        all.set("x-event-timeout", String(timeout));
    if (data !== undefined && !raw && !all.has("content-type"))
        all.set("content-type", "application/json");
    const body = raw || data === undefined ? data : JSON.stringify(data);
    // On a kept connection that fails, Bun would send the request again.
    return {
        method: verb.toUpperCase(),
        headers: all,
        body,
        signal,
        redirect: "manual",
        keepalive: false,
        duplex: "half",
    };
}
async function succeeded(response) {
    const code = response.headers.get("x-event-return-code") ?? "0";
    if (code === "0" && response.status < 400)
        return response;
    const text = await response.text();
    let exception;
    try {
        exception = JSON.parse(text).exception;
    }
    catch {
        // The handler's own words are the message.
    }
    throw new PipeFailError(response, exception ?? {
        message: text.slice(0, 1000) || `The call failed with status ${response.status} and return code ${code}.`,
    });
}
async function readAnswer(response) {
    const type = (await succeeded(response)).headers.get("content-type");
    if (response.headers.has("preference-applied") || (type && !/^[^;]*[/+]json(;|$)/.test(type)))
        return response;
    const text = await response.text();
    return !text ? undefined : type ? JSON.parse(text) : text;
}
async function readOutcomes(response) {
    const lines = (await (await succeeded(response)).text()).split("\n").filter(Boolean);
    return lines.map((line) => {
        const { client, status, code, delivery, exception, data, encoding } = JSON.parse(line);
        if (code === 0 && status < 400)
            return { client, ok: true, data: encoding ? Uint8Array.from(atob(data), (char) => char.charCodeAt(0)) : data };
        const headers = { "x-event-return-code": String(code), ...(delivery && { "x-event-delivery": delivery }) };
        const error = new PipeFailError(new Response(null, { status, headers }), exception ?? { message: typeof data === "string" ? data : undefined });
        return { client, ok: false, error };
    });
}
function methodsAt(base, options, read) {
    const get = (_, name) => {
        if (name === "raw")
            return methodsAt(base, options, (response) => response);
        const [, verb, noun = ""] = METHOD.exec(String(name)) ?? [];
        if (!verb)
            return undefined;
        return async (...args) => {
            const data = verb === "get" || verb === "head" ? undefined : args.shift();
            const params = Object.prototype.toString.call(args[0]) === "[object Object]" ? args.shift() : {};
            const url = `${base}/${pathOf(noun, args)}${queryOf(options.query, params)}`;
            return read(await (options.fetch ?? fetch)(url, requestOf(verb, data, options)));
        };
    };
    return new Proxy({}, { get });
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
export function connect(url, options = {}) {
    if (!options.fetch && !/^https?:$/.test(new URL(url).protocol))
        throw new TypeError("A front's URL starts with http:// or https://, as in http://localhost:8234.");
    const front = new URL(url).href.replace(/\/$/, "");
    const at = (target, more, read) => methodsAt(`${front}/client/${encodeURIComponent(target)}`, { ...options, ...more, headers: { ...options.headers, ...more.headers } }, read);
    return {
        server: methodsAt(`${front}/server`, options, readAnswer),
        client(name, more = {}) {
            if (/^\.*$|[*=]/.test(name) && !name.startsWith("any:"))
                throw new TypeError(`${JSON.stringify(name)} is not one client. Use clients() for all that match, or put any: before it.`);
            return at(name, more, readAnswer);
        },
        clients(selector, { batch, maxFailures, ...more } = {}) {
            const headers = { ...more.headers, "x-event-order": "name" };
            if (batch !== undefined)
                headers["x-event-batch"] = String(batch);
            if (maxFailures !== undefined)
                headers["x-event-max-failures"] = String(maxFailures);
            if (selector.startsWith("any:"))
                throw new TypeError("any: is one client. Use client().");
            return at(/[*=]/.test(selector) ? selector : `${selector},*`, { ...more, headers }, readOutcomes);
        },
    };
}
