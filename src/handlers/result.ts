import { isUtf8 } from "node:buffer";
import { isJsonType, mimetypeOf } from "../base/content.ts";
import { ignore } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { EMPTY, isBytes } from "../event/body.ts";
import { CODE } from "../event/failure.ts";
import { isHeaderValue, toBlock } from "../event/headers.ts";
import { type BodyReader, pullStream, toBytes } from "../event/streams.ts";
import type { Body, Reply } from "../event/types.ts";
import { HandlerReply } from "./api.ts";

/** What turning a method's result into a reply needs of its call. */
export interface Scope {
  /** Runs user code, such as the next step of a generator, in the call's context. */
  run<Result>(work: () => Result): Result;
  /** A stream failed after its reply had started. */
  failed(error: unknown): void;
}

type Reading = ReturnType<BodyReader["read"]>;

const BYTES = "application/octet-stream";

function json(value: unknown): Uint8Array {
  const text = JSON.stringify(value);
  if (text === undefined) throw new TypeError(`A ${typeof value} cannot be encoded as JSON.`);
  return Buffer.from(text);
}

function stream(iterable: AsyncIterable<unknown>, scope: Scope): ReadableStream<Uint8Array> {
  // A stream's own iterator would finish a pending read before it let go, and that read may never end.
  const reader = iterable instanceof ReadableStream ? iterable.getReader() : undefined;
  const iterator: AsyncIterator<unknown> = reader
    ? {
        next: () => reader.read() as Promise<IteratorResult<unknown>>,
        return: () => reader.cancel().then(() => ({ done: true, value: undefined })),
      }
    : iterable[Symbol.asyncIterator]();
  return pullStream({
    async read(): Promise<Uint8Array | undefined> {
      const { done, value } = await scope.run(() => iterator.next());
      return done ? undefined : (toBytes(value) ?? Buffer.concat([json(value), Buffer.from("\n")]));
    },
    close(how, error): unknown {
      if (how === "failed") scope.failed(error);
      // A Node stream's iterator has the same habit as a web stream's.
      if (how !== "done") (iterable as { destroy?(): void }).destroy?.();
      return how === "done" ? undefined : scope.run(() => iterator.return?.());
    },
  });
}

/** The rest of a stream that has been looked into: the pieces taken, the read under way, and then its reader. */
function resumed(reader: BodyReader, held: Uint8Array[], underWay: Reading): ReadableStream<Uint8Array> {
  let pending: Reading | undefined = underWay;
  pending.catch(ignore);
  return pullStream({
    async read(): Promise<Uint8Array | undefined> {
      if (held.length) return held.shift();
      const reading = pending ?? reader.read();
      pending = undefined;
      return (await reading).value;
    },
    close: () => reader.cancel(),
  });
}

/** Takes a stream's first step, so that a generator that throws at once fails like any other method. */
async function started(body: ReadableStream<Uint8Array>): Promise<Body> {
  const reader = body.getReader();
  const first = reader.read();
  await Promise.race([first, new Promise(setImmediate)]);
  return resumed(reader, [], first);
}

/** The body of a value that passes as it is; `undefined` for one that must be encoded. */
async function passed(value: unknown, scope: Scope): Promise<{ body: Body; length?: number } | undefined> {
  if (value === undefined) return { body: EMPTY };
  if (typeof value !== "object" || value === null) return undefined;
  if (value instanceof Blob) {
    // A missing file has size 0, so it is read here, and fails while the caller can still be told.
    if (value.size <= LIMITS.inlineBodyBytes) return { body: await value.bytes() };
    return { body: stream(value.stream(), scope), length: Number.isFinite(value.size) ? value.size : undefined };
  }
  if (Symbol.asyncIterator in value) return { body: await started(stream(value as AsyncIterable<unknown>, scope)) };
  const bytes = toBytes(value);
  return bytes && { body: bytes };
}

async function fromResponse(response: Response, scope: Scope): Promise<Reply> {
  if (response.status < 200) throw new TypeError(`A Response with status ${response.status} cannot cross the pipe.`);
  const { headers } = response;
  const given = Number(headers.get("x-event-return-code"));
  const code = Number.isInteger(given) && given >= 0 && given <= 0xffff_ffff ? given : CODE.ok;
  const fields = headers.toJSON();
  // `fetch` has decompressed the body, and kept the headers that described it before.
  const decoded = response.url !== "" && /^(gzip|deflate|br|zstd)$/i.test(fields["content-encoding"] ?? "");
  const declared = decoded ? undefined : fields["content-length"];
  const reply = {
    status: response.status,
    code,
    contentType: fields["content-type"] ?? "",
    headers: toBlock(fields, decoded ? "content-encoding" : ""),
  };
  const length = declared && /^\d+$/.test(declared) ? Number(declared) : undefined;
  const whole = response.body ? await alreadyWhole(stream(response.body, scope)) : EMPTY;
  return { ...reply, body: whole, length };
}

/** Most Responses hold bytes that are all there. Sent as such, they take one frame and keep their length. */
async function alreadyWhole(body: ReadableStream<Uint8Array>): Promise<Body> {
  const reader = body.getReader();
  const turn = new Promise<undefined>((resolve) => setImmediate(() => resolve(undefined)));
  const held: Uint8Array[] = [];
  let next = reader.read();
  while (held.length < 2) {
    const piece = await Promise.race([next, turn]);
    if (!piece) break;
    if (piece.done) return held[0] ?? EMPTY;
    held.push(piece.value);
    next = reader.read();
  }
  return resumed(reader, held, next);
}

async function fromHandlerReply({ mimetype, code, data }: HandlerReply, scope: Scope): Promise<Reply> {
  if (!isHeaderValue(mimetype)) throw new TypeError(`${JSON.stringify(mimetype)} is not a valid mimetype.`);
  const asIs = typeof data === "string" && !isJsonType(mimetypeOf(mimetype));
  const content = (await passed(data, scope)) ?? { body: asIs ? Buffer.from(data) : json(data) };
  return { status: 200, code, contentType: mimetype, headers: "", ...content };
}

/** The reply for the usual result, a value to encode. `undefined` for one that `toReply` must handle. */
export function plainReply(value: unknown): Reply | undefined {
  const plain =
    typeof value === "object" && value !== null
      ? Array.isArray(value) || (value.constructor === Object && !(Symbol.asyncIterator in value))
      : value !== undefined;
  return plain
    ? { status: 200, code: CODE.ok, contentType: "application/json", headers: "", body: json(value) }
    : undefined;
}

export function bytesReply(body: Uint8Array): Reply {
  return { status: 200, code: CODE.ok, contentType: BYTES, headers: "", body };
}

/** A web app's answer. Apps rely on their server to name the type of a body that has none. */
export class AppResponse {
  constructor(readonly response: Response) {}
}

async function fromApp({ response }: AppResponse, scope: Scope): Promise<Reply> {
  const reply = await fromResponse(response, scope);
  const { body } = reply;
  if (reply.contentType || !isBytes(body) || !body.length) return reply;
  return { ...reply, contentType: isUtf8(body) ? "text/plain;charset=utf-8" : BYTES };
}

/** Throws if the result cannot be encoded. */
export async function toReply(value: unknown, scope: Scope): Promise<Reply> {
  if (value instanceof Response) return fromResponse(value, scope);
  if (value instanceof AppResponse) return fromApp(value, scope);
  if (value instanceof HandlerReply) return fromHandlerReply(value, scope);
  const content = await passed(value, scope);
  const type = value instanceof Blob && isHeaderValue(value.type) ? value.type : "";
  const contentType = !content ? "application/json" : value === undefined ? "" : type || BYTES;
  return { status: 200, code: CODE.ok, contentType, headers: "", ...(content ?? { body: json(value) }) };
}
