import { collect, isBytes, TooLargeError } from "../event/body.ts";
import { decodeText, isJsonType, isTextType, mimetypeOf, parseJson } from "../event/content.ts";
import { classOf, messageOf, stackOf } from "../event/errors.ts";
import { CODE, ended, failure, refusal } from "../event/failure.ts";
import type { PipeEvent, Reply } from "../event/types.ts";
import { limited } from "../telemetry/log.ts";
import { contexts, type PostData } from "./api.ts";
import { CallContext, type Line } from "./context.ts";
import type { Method } from "./load.ts";
import { plainReply, type Scope, toReply } from "./result.ts";

export interface InvokeSettings {
  readonly maxBody: number;
  readonly traceback: boolean;
}

const logThrow = limited("error", "handler failures");

/** The stack as far as it is the user's. */
export function userStack(error: unknown): string {
  return stackOf(error)
    .split("\n")
    .filter((line) => !/^\s+at .*(\$bunfs|\(native|\(unknown\)|node:)/.test(line))
    .join("\n");
}

function postDataOf(event: PipeEvent, bytes: Uint8Array): PostData {
  if (!bytes.length) return ["", ""];
  const mimetype = mimetypeOf(event.contentType);
  if (isJsonType(mimetype)) return [mimetype, parseJson(decodeText(bytes, event.contentType))];
  if (isTextType(mimetype)) return [mimetype, decodeText(bytes, event.contentType)];
  // The bytes may be a view of a buffer that holds other calls' data too.
  return [mimetype, bytes.byteLength === bytes.buffer.byteLength ? bytes : Buffer.from(new Uint8Array(bytes).buffer)];
}

async function readBody(event: PipeEvent, name: string, maxBody: number): Promise<Reply | undefined> {
  try {
    event.body = await collect(event, maxBody, event.lifetime);
    return undefined;
  } catch (error) {
    if (event.lifetime.ending) return ended(event.lifetime, "not-sent");
    if (!(error instanceof TooLargeError)) return refusal("BadRequest", messageOf(error));
    return refusal(
      "TooLarge",
      `The body is over --max-body (${maxBody} bytes). Raise that, or give ${name} the option \`stream: true\`.`,
    );
  }
}

/** Runs one method of the user's handler for one event. */
export async function invoke(
  name: string,
  method: Method,
  args: string[],
  event: PipeEvent,
  line: Line,
  settings: InvokeSettings,
): Promise<Reply> {
  let post: PostData;
  if (method.options.stream) post = [mimetypeOf(event.contentType), ""];
  else {
    const buffered = isBytes(event.body) && event.body.length <= settings.maxBody;
    const refused = buffered ? undefined : await readBody(event, name, settings.maxBody);
    if (refused) return refused;
    try {
      post = postDataOf(event, event.body as Uint8Array);
    } catch (error) {
      return failure(
        400,
        CODE.threw,
        "MalformedBody",
        `The body is not valid ${mimetypeOf(event.contentType)}: ${messageOf(error)}.`,
      );
    }
  }
  const ctx = new CallContext(line, event);
  const failed = (error: unknown): void => {
    // A handler that stops because its signal fired has done as it was asked.
    if (event.lifetime.ending && /^(Abort|Timeout)Error$/.test(classOf(error))) return;
    logThrow(`${name} threw ${classOf(error)}: ${messageOf(error)}`, {
      id: event.id,
      peer: ctx.peer.name,
      detail: userStack(error)
        .replace(/^.*\n?/, "")
        .trim(),
    });
  };
  try {
    let value = contexts.run(ctx, method.run, ctx, post, ...args);
    if (typeof (value as PromiseLike<unknown> | undefined)?.then === "function") value = await value;
    const reply =
      plainReply(value) ?? (await toReply(value, { run: (work) => contexts.run(ctx, work), failed } satisfies Scope));
    return reply.code === CODE.refused ? { ...reply, delivery: "unknown" } : reply;
  } catch (error) {
    failed(error);
    return failure(500, CODE.threw, classOf(error), messageOf(error), settings.traceback ? userStack(error) : "");
  }
}
