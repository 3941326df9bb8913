import { decodeText, isJsonType, isTextType, mimetypeOf, parseJson } from "../base/content.ts";
import { classOf, messageOf, stackOf } from "../base/errors.ts";
import { discard, isBytes } from "../event/body.ts";
import { type BufferBudget, LARGE_BYTES, noRoom, ownerOf } from "../event/buffer-budget.ts";
import { CODE, ended, failure } from "../event/failure.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import { wholeBody } from "../event/whole-body.ts";
import { limited } from "../telemetry/log.ts";
import { activity } from "./activity.ts";
import { contexts, HttpError, type PostData } from "./api.ts";
import type { MethodArguments } from "./code.ts";
import { CallContext, type PeerRoutes } from "./context.ts";
import type { Method } from "./load.ts";
import { bytesReply, plainReply, type Scope, toReply } from "./result.ts";
import { validated } from "./schemas.ts";

export interface InvokeSettings {
  readonly buffers: BufferBudget;
  readonly traceback: boolean;
}

const logThrow = limited("error", "handler failures");

/** The stack as far as it is the user's. */
function userStack(error: unknown): string {
  return stackOf(error)
    .split("\n")
    .filter((line) => !/^\s+at .*(\$bunfs|node_modules\/restpipe\/|\(native|\(unknown\)|node:)/.test(line))
    .join("\n");
}

/** The traceback without the message that it starts with, for a log record that has the message already. */
export function userFrames(error: unknown): string {
  const messageLines = messageOf(error).split("\n").length;
  return userStack(error).split("\n").slice(messageLines).join("\n").trim();
}

function postDataOf(event: PipeEvent, bytes: Uint8Array): PostData {
  if (!bytes.length) return ["", ""];
  const mimetype = mimetypeOf(event.contentType);
  if (isJsonType(mimetype)) return [mimetype, parseJson(decodeText(bytes, event.contentType))];
  if (isTextType(mimetype)) return [mimetype, decodeText(bytes, event.contentType)];
  // The bytes may be a view of a buffer that holds other calls' data too.
  return [mimetype, bytes.byteLength === bytes.buffer.byteLength ? bytes : Buffer.from(new Uint8Array(bytes).buffer)];
}

/** One run of a method of the user's handler. It answers at once unless the body or the method makes it wait. */
export class Invocation implements Scope {
  private readonly ctx: CallContext;
  private logged = false;

  constructor(
    private readonly name: string,
    private readonly method: Method,
    private readonly args: MethodArguments,
    private readonly event: PipeEvent,
    routes: PeerRoutes,
    private readonly settings: InvokeSettings,
  ) {
    this.ctx = new CallContext(routes, event, name);
  }

  start(): Reply | Promise<Reply> {
    const { event, method } = this;
    const ready = method.options.stream || (isBytes(event.body) && event.body.length <= this.settings.buffers.maxBody);
    return ready && !method.lastResultBytes ? this.parseAndCall() : this.startWithRoom();
  }

  run<Result>(work: () => Result): Result {
    return contexts.run(this.ctx, work);
  }

  failed(error: unknown): void {
    const { lifetime, id } = this.event;
    // A handler that stops because its signal fired has done as it was asked.
    if (this.logged || (lifetime.ending && /^(Abort|Timeout)Error$/.test(classOf(error)))) return;
    this.logged = true;
    const fields = { id, peer: this.ctx.peer.name, detail: userFrames(error) };
    logThrow(`${this.name} threw ${classOf(error)}: ${messageOf(error)}`, fields);
  }

  /** A result's size is known only once it is in memory. So if the last was large, the method waits for that much room. */
  private async startWithRoom(): Promise<Reply> {
    const { event, method } = this;
    const { buffers } = this.settings;
    const { lifetime } = event;
    const owner = ownerOf(this.ctx.peer);
    const tooLarge = `The body is over --max-body (${buffers.maxBody} bytes). Raise that, or give ${this.name} the option \`stream: true\`.`;
    const body = method.options.stream ? undefined : await wholeBody(event, { buffers, owner }, tooLarge);
    if (body && !("bytes" in body)) return body;
    if (body) event.body = body.bytes;
    const expected = Math.min(method.lastResultBytes, buffers.maxBody);
    // The body's room counts for the result too, since calls that each held one and waited for the other could deadlock.
    const reservation =
      body?.reservation?.retain() ??
      (expected ? await buffers.reserve(owner, expected, lifetime, buffers.patienceFor(lifetime)) : undefined);
    if (expected && !reservation) {
      discard(event.body);
      return lifetime.ending ? ended(lifetime, "not-sent") : noRoom().reply;
    }
    try {
      return await this.parseAndCall();
    } finally {
      reservation?.release();
    }
  }

  private weighed(reply: Reply): Reply {
    const size = isBytes(reply.body) && reply.body.length > LARGE_BYTES ? reply.body.length : 0;
    this.method.lastResultBytes = size;
    if (size) this.event.lifetime.onEnd(this.settings.buffers.charge(ownerOf(this.ctx.peer), size).release);
    return reply;
  }

  private parseAndCall(): Reply | Promise<Reply> {
    const { event } = this;
    if (this.method.options.stream) return this.checked([mimetypeOf(event.contentType), ""]);
    let post: PostData;
    try {
      post = postDataOf(event, event.body as Uint8Array);
    } catch (error) {
      const message = `The body is not valid ${mimetypeOf(event.contentType)}: ${messageOf(error)}.`;
      return failure(400, CODE.threw, "MalformedBody", message);
    }
    return this.checked(post);
  }

  private checked(post: PostData): Reply | Promise<Reply> {
    return this.method.options.body || this.method.query ? this.checkAndCall(post) : this.call(post);
  }

  private async checkAndCall(given: PostData): Promise<Reply> {
    const { lifetime, body } = this.event;
    const post = await this.run(() => this.parsed(given)).catch((error) => this.threw(error));
    if (Array.isArray(post) && !lifetime.ending) return this.call(post);
    discard(body);
    return Array.isArray(post) ? ended(lifetime, "not-sent") : post;
  }

  private async parsed(post: PostData): Promise<PostData | Reply> {
    const { query, options } = this.method;
    const found = await query?.parse(this.ctx.query);
    if (found && "status" in found) return found;
    if (found) this.ctx.params = found.params;
    return options.body ? validated(options.body, post) : post;
  }

  private call(post: PostData): Reply | Promise<Reply> {
    const { slot } = this.method;
    const outer = activity.enter(slot);
    try {
      const args = this.args.includes(null) ? this.args.map((each) => each ?? undefined) : this.args;
      const value = contexts.run(this.ctx, this.method.run, this.ctx, post, ...(args as string[]));
      const pending = typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
      const reply = pending ? undefined : plainReply(value);
      if (reply) return this.weighed(reply);
      // Bytes are weighed at once, so that the next call to arrive finds them in the budget.
      if (value instanceof Uint8Array) return this.weighed(bytesReply(value));
      return activity.awaiting(slot, this.settle(value));
    } catch (error) {
      return this.threw(error);
    } finally {
      activity.leave(outer);
    }
  }

  private async settle(result: unknown): Promise<Reply> {
    try {
      const value = await result;
      const reply = this.weighed(plainReply(value) ?? (await toReply(value, this)));
      return reply.code === CODE.refused ? { ...reply, delivery: "unknown" } : reply;
    } catch (error) {
      return this.threw(error);
    }
  }

  private threw(error: unknown): Reply {
    if (isHttpError(error)) return failure(error.status, CODE.threw, classOf(error), error.message);
    this.failed(error);
    const traceback = this.settings.traceback ? userStack(error) : "";
    return failure(500, CODE.threw, classOf(error), messageOf(error), traceback);
  }
}

/** A proxy can throw even when it is asked for its class. */
function isHttpError(error: unknown): error is HttpError {
  try {
    return error instanceof HttpError;
  } catch {
    return false;
  }
}
