import { type HandlerReply, PipeFailError } from "./api.ts";

type MethodName = `${"get" | "head" | "post" | "put" | "patch" | "delete" | "options"}_${string}`;
// biome-ignore lint/suspicious/noExplicitAny: it stands for every function
type AnyFunction = (...args: any[]) => unknown;
type InstanceOf<Handler> = Handler extends abstract new () => infer Instance ? Instance : Handler;
type Unencodable = undefined | symbol | AnyFunction;

/** A value as it is after JSON: a `Date` is a string, and a function is gone. */
export type Json<Value> = unknown extends Value
  ? Value
  : Value extends { toJSON(): infer Encoded }
    ? Encoded
    : Value extends readonly unknown[]
      ? { [Index in keyof Value]: Json<Value[Index]> }
      : Value extends Map<unknown, unknown> | Set<unknown>
        ? Record<string, never>
        : Value extends object
          ? { [Key in keyof Value as Value[Key] extends Unencodable ? never : Key]: Json<Value[Key]> }
          : Value;

/** What a caller gets for a method's result. `Bytes` is for bytes and streams, and a reply with a code other than 0 throws. */
type Answer<Result, Bytes> = unknown extends Result
  ? Result
  : Result extends HandlerReply<infer Code>
    ? 0 extends Code
      ? unknown
      : never
    : Result extends Response | Blob
      ? unknown
      : Result extends ArrayBufferView | ArrayBuffer | AsyncIterable<unknown> | ReadableStream
        ? Bytes
        : Json<Result>;

/**
 * From the method's `body` schema if `Handler` shows its options, and else from its `PostData`. With neither, a method that
 * has a query takes no object, which would be that query in the wrong place.
 */
type BodyOf<Handler, Name, Post, Query> = Handler extends {
  options: { [Key in Name & string]: { body: { "~standard": { types?: { input: infer Input } | undefined } } } };
}
  ? Input
  : Post extends [string, infer Data]
    ? Data
    : Query extends []
      ? unknown
      : Blob | ArrayBuffer | ArrayBufferView | ReadableStream | undefined;

type Rest<All> = All extends [unknown?, unknown?, ...infer Arguments] ? Arguments : [];

/** Nothing for a method with no `query` schema. Where `Handler` does not show its options, it is that of its `Context`. */
type QueryOf<Handler, Name, Ctx> = Handler extends {
  options: { [Key in Name & string]: { query: { "~standard": { types?: { input: infer Input } | undefined } } } };
}
  ? [query: Input]
  : Ctx extends { params: infer Params }
    ? unknown extends Params
      ? []
      : [query: Params]
    : [];

/** The query, if the method has one, and then the path's arguments. */
type AfterBody<Query extends unknown[], Path extends unknown[]> = Query extends [infer Params]
  ? [Partial<Params>, []] extends [Params, Path]
    ? [query?: Params, ...Path]
    : [query: Params, ...Path]
  : Path;

type WithBody<Name, Body, More extends unknown[]> = Name extends `${"get" | "head"}_${string}`
  ? More
  : [undefined, []] extends [Body, More]
    ? [body?: Body, ...More]
    : [body: Body, ...More];

/** A verb with a body takes that first. */
type ArgumentsOf<Handler, Name, All extends unknown[]> = WithBody<
  Name,
  BodyOf<Handler, Name, All[1], QueryOf<Handler, Name, All[0]>>,
  AfterBody<QueryOf<Handler, Name, All[0]>, Rest<All>>
>;

/** One client's part in a fan-out. */
export type Outcome<Data> = { readonly client: string | null } & (
  | { readonly ok: true; readonly data: Data }
  | { readonly ok: false; readonly error: PipeFailError }
);

type Methods<Handler, Form extends "one" | "many" | "raw"> = {
  readonly [Name in keyof InstanceOf<Handler> & MethodName]: InstanceOf<Handler>[Name] extends (
    ...args: infer All
  ) => infer Result
    ? (
        ...args: ArgumentsOf<Handler, Name, All>
      ) => Promise<
        Form extends "raw"
          ? Response
          : Form extends "one"
            ? Answer<Awaited<Result>, Response>
            : Outcome<Answer<Awaited<Result>, Uint8Array>>[]
      >
    : never;
};

/** A handler's methods. Under `raw` each resolves with the `Response`, whatever its outcome. */
export type Remote<Handler> = Methods<Handler, "one"> & { readonly raw: Methods<Handler, "raw"> };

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
  clients(
    selector: string,
    options?: RequestOptions & { batch?: number; maxFailures?: number },
  ): Methods<Handler, "many">;
}

const METHOD = /^(get|head|post|put|patch|delete|options)_(.*)$/s;

function pathOf(noun: string, given: readonly unknown[]): string {
  const args = [...given];
  while (args.length && args.at(-1) === undefined) args.pop();
  // A URL would lose these, and the method would run with other arguments than it was given.
  if (args.some((arg) => arg === undefined || arg === "." || arg === "..") || (args.length === 1 && args[0] === ""))
    throw new TypeError(
      'An argument cannot be "." or "..", the only one cannot be empty, and only the last ones can be left out.',
    );
  return (
    encodeURIComponent(noun) + (args.length ? `//${args.map((arg) => encodeURIComponent(String(arg))).join("/")}` : "")
  );
}

/** A list repeats its name. What the call gives replaces what its options do. */
function queryOf(common: Record<string, string> | undefined, own: object): string {
  const query = new URLSearchParams(common);
  for (const [name, given] of Object.entries(own)) {
    if (given !== undefined) query.delete(name);
    for (const value of [given ?? []].flat()) {
      if (typeof value === "object" && !(value instanceof Date))
        throw new TypeError(`A query holds text, numbers, booleans, dates and lists of those, and ${name} is none.`);
      query.append(name, value instanceof Date ? value.toISOString() : String(value));
    }
  }
  return String(query) && `?${query}`;
}

function requestOf(verb: string, data: unknown, { token, timeout, signal, headers }: ConnectOptions): RequestInit {
  const raw =
    [Blob, ArrayBuffer, ReadableStream, URLSearchParams].some((kind) => data instanceof kind) ||
    ArrayBuffer.isView(data);
  const all = new Headers(headers);
  if (token) all.set("x-restpipe-token", token);
  if (timeout) all.set("x-event-timeout", String(timeout));
  if (data !== undefined && !raw && !all.has("content-type")) all.set("content-type", "application/json");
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
  } as RequestInit;
}

async function succeeded(response: Response): Promise<Response> {
  const code = response.headers.get("x-event-return-code") ?? "0";
  if (code === "0" && response.status < 400) return response;
  const text = await response.text();
  let exception: object | undefined;
  try {
    exception = JSON.parse(text).exception;
  } catch {
    // The handler's own words are the message.
  }
  throw new PipeFailError(
    response,
    exception ?? {
      message: text.slice(0, 1000) || `The call failed with status ${response.status} and return code ${code}.`,
    },
  );
}

async function readAnswer(response: Response): Promise<unknown> {
  const type = (await succeeded(response)).headers.get("content-type");
  if (response.headers.has("preference-applied") || (type && !/^[^;]*[/+]json(;|$)/.test(type))) return response;
  const text = await response.text();
  return !text ? undefined : type ? JSON.parse(text) : text;
}

async function readOutcomes(response: Response): Promise<Outcome<unknown>[]> {
  const lines = (await (await succeeded(response)).text()).split("\n").filter(Boolean);
  return lines.map((line) => {
    const { client, status, code, delivery, exception, data, encoding } = JSON.parse(line);
    if (code === 0 && status < 400)
      return { client, ok: true, data: encoding ? Uint8Array.from(atob(data), (char) => char.charCodeAt(0)) : data };
    const headers = { "x-event-return-code": String(code), ...(delivery && { "x-event-delivery": delivery }) };
    const error = new PipeFailError(
      new Response(null, { status, headers }),
      exception ?? { message: typeof data === "string" ? data : undefined },
    );
    return { client, ok: false, error };
  });
}

function methodsAt<Shape>(base: string, options: ConnectOptions, read: (response: Response) => unknown): Shape {
  const get = (_: object, name: string | symbol): unknown => {
    if (name === "raw") return methodsAt(base, options, (response) => response);
    const [, verb, noun = ""] = METHOD.exec(String(name)) ?? [];
    if (!verb) return undefined;
    return async (...args: unknown[]): Promise<unknown> => {
      const data = verb === "get" || verb === "head" ? undefined : args.shift();
      const params = Object.prototype.toString.call(args[0]) === "[object Object]" ? (args.shift() as object) : {};
      const url = `${base}/${pathOf(noun, args)}${queryOf(options.query, params)}`;
      return read(await (options.fetch ?? fetch)(url, requestOf(verb, data, options)));
    };
  };
  return new Proxy({}, { get }) as Shape;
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
export function connect<Handler>(url: string | URL, options: ConnectOptions = {}): Connection<Handler> {
  if (!options.fetch && !/^https?:$/.test(new URL(url).protocol))
    throw new TypeError("A front's URL starts with http:// or https://, as in http://localhost:8234.");
  const front = new URL(url).href.replace(/\/$/, "");
  const at = <Shape>(target: string, more: RequestOptions, read: (response: Response) => unknown): Shape =>
    methodsAt(
      `${front}/client/${encodeURIComponent(target)}`,
      { ...options, ...more, headers: { ...options.headers, ...more.headers } },
      read,
    );
  return {
    server: methodsAt(`${front}/server`, options, readAnswer),
    client(name, more = {}) {
      if (/^\.*$|[*=]/.test(name) && !name.startsWith("any:"))
        throw new TypeError(
          `${JSON.stringify(name)} is not one client. Use clients() for all that match, or put any: before it.`,
        );
      return at(name, more, readAnswer);
    },
    clients(selector, { batch, maxFailures, ...more } = {}) {
      const headers: Record<string, string> = { ...more.headers, "x-event-order": "name" };
      if (batch !== undefined) headers["x-event-batch"] = String(batch);
      if (maxFailures !== undefined) headers["x-event-max-failures"] = String(maxFailures);
      if (selector.startsWith("any:")) throw new TypeError("any: is one client. Use client().");
      return at(/[*=]/.test(selector) ? selector : `${selector},*`, { ...more, headers }, readOutcomes);
    },
  };
}
