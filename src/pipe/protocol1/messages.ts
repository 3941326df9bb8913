import { isUtf8 } from "node:buffer";
import { decodeText, mimetypeOf, parseJson } from "../../base/content.ts";
import { ignore, messageOf } from "../../base/errors.ts";
import { type Role, VERBS } from "../../base/names.ts";
import { EMPTY, streamOf, textOf } from "../../event/body.ts";
import { type BufferBudget, OWNERS, ownerOf } from "../../event/buffer-budget.ts";
import { permits, RESTPIPE } from "../../event/callers.ts";
import { CODE, exceptionOf, failure, Refused } from "../../event/failure.ts";
import { isHeaderValue } from "../../event/headers.ts";
import type { Lifetime } from "../../event/lifetime.ts";
import { parsePath, percentDecode } from "../../event/path.ts";
import type { Message, PipeEvent, Reply } from "../../event/types.ts";
import { collect, type Share, TooLargeError } from "../../event/whole-body.ts";
import { protocol1 } from "../../wire/codec.ts";

// Converts events and replies to and from RestPipe 0.2's messages. Anything that would kill a 0.2 peer's reader is
// refused here.

const EXCERPT_BYTES = 1000;

function unsupported(what: string): Refused {
  return new Refused("Protocol1", `The peer speaks protocol 1 (RestPipe 0.2), which cannot carry ${what}.`);
}

async function textBody(
  message: Message,
  lifetime: Lifetime,
  share: Share,
): Promise<{ mimetype: string; data: Uint8Array }> {
  const { maxBody } = share.buffers;
  let bytes: Uint8Array;
  try {
    bytes = await collect(message, maxBody, lifetime, { share });
  } catch (error) {
    if (error instanceof Refused) throw error;
    if (!(error instanceof TooLargeError))
      throw new Refused("BadRequest", `The body was cut short: ${messageOf(error)}`);
    const why = "The peer speaks protocol 1 (RestPipe 0.2), which has no streams";
    throw new Refused("TooLarge", `${why}, and the body is over --max-body (${maxBody} bytes).`);
  }
  const mimetype = mimetypeOf(message.contentType);
  if (!bytes.length) return { mimetype: mimetype === "application/json" ? "" : mimetype, data: EMPTY };
  let data = bytes;
  try {
    // The charset does not cross, so text in another one is recoded. Anything else must be UTF-8 as it stands.
    if (/charset=/i.test(message.contentType)) data = Buffer.from(decodeText(bytes, message.contentType));
  } catch {
    throw unsupported("a body that is not UTF-8 text");
  }
  if (!isUtf8(data)) throw unsupported("a body that is not UTF-8 text");
  try {
    if (mimetype === "application/json") parseJson(new TextDecoder("utf-8", { ignoreBOM: true }).decode(data));
  } catch (error) {
    throw unsupported(`malformed JSON (${messageOf(error)})`);
  }
  return { mimetype, data };
}

function nounOf(event: PipeEvent): string {
  let parsed: ReturnType<typeof parsePath>;
  try {
    parsed = parsePath(event.path);
  } catch {
    throw new Refused("BadRequest", "The path has a malformed percent-escape.");
  }
  if (/[^\x20-\x7e]/.test(parsed.noun)) throw unsupported("a handler name that is not ASCII");
  // The noun crosses decoded, so an escaped slash would split in a different place over there.
  if (/%2f/i.test(event.path)) throw unsupported("an escaped slash (%2F) in a path");
  if (!permits(event.caller, `${event.verb}_${parsed.noun}`)) {
    throw new Refused("Denied", "The access rules do not allow this call.");
  }
  return percentDecode(parsed.args.length ? event.path : event.path.replace(/\/{1,2}$/, ""));
}

/** Throws `Refused`. */
export async function eventFields(event: PipeEvent, to: Role, buffers: BufferBudget): Promise<protocol1.IEvent> {
  if (event.caller === RESTPIPE || (event.target && to === "server")) throw unsupported("a call to another client");
  if (!VERBS.includes(event.verb))
    throw new Refused(
      "NotImplemented",
      `The peer speaks protocol 1 (RestPipe 0.2), which has no ${event.verb.toUpperCase()}.`,
    );
  const noun = nounOf(event);
  return {
    version: 1,
    verb: event.verb,
    noun,
    ...(await textBody(event, event.lifetime, { buffers, owner: ownerOf(event.caller.peer) })),
  };
}

/** Protocol 1 has no status, and to a 0.2 caller code 0 is success. So the status becomes an exception. */
async function statusAsFailure({ status, body }: Reply, lifetime: Lifetime): Promise<Reply> {
  const reader = streamOf(body).getReader();
  const stop = (): void => void reader.cancel().catch(ignore);
  lifetime.onEnd(stop);
  const { value = EMPTY } = await reader.read().finally(stop);
  const excerpt = textOf(value.subarray(0, EXCERPT_BYTES)).trim();
  return failure(
    status,
    CODE.threw,
    "HttpError",
    `The answer was HTTP status ${status}${excerpt ? `: ${excerpt}` : "."}`,
  );
}

/** Encodes one of restpipe's own failures, which is sent whatever --max-body is. */
export function encodeFailure({ code, contentType, body }: Reply): Uint8Array {
  return protocol1.EventReply.encode({ version: 1, code, mimetype: contentType, data: body as Uint8Array }).finish();
}

export async function encodeReply(given: Reply, buffers: BufferBudget, lifetime: Lifetime): Promise<Uint8Array> {
  try {
    const reply = given.code === CODE.ok && given.status >= 300 ? await statusAsFailure(given, lifetime) : given;
    const content =
      reply.code === CODE.noHandler && exceptionOf(reply)?.class === "NoHandler"
        ? { mimetype: "text/plain", data: EMPTY }
        : await textBody(reply, lifetime, { buffers, owner: OWNERS.replies });
    return protocol1.EventReply.encode({ version: 1, code: reply.code, ...content }).finish();
  } catch (error) {
    const kind = error instanceof Refused ? error.kind : "Internal";
    return encodeFailure(failure(502, CODE.refused, kind, messageOf(error)));
  }
}

function contentOf(message: { mimetype?: string | null; data?: Uint8Array | null }): Message {
  const contentType = message.mimetype && isHeaderValue(message.mimetype) ? message.mimetype : "";
  return { contentType, headers: "", body: message.data?.length ? message.data : EMPTY };
}

export function decodeEvent(event: protocol1.Event): Message & Pick<PipeEvent, "verb" | "path"> {
  const path = event.noun.toWellFormed().split("/").map(encodeURIComponent).join("/");
  return { ...contentOf(event), verb: event.verb.toLowerCase(), path };
}

/** Protocol 1 has a return code and no status, and some of its failures have no exception. */
export function decodeReply(message: protocol1.EventReply, event: PipeEvent): Reply {
  const { code } = message;
  const status = { [CODE.noHandler]: 404, [CODE.threw]: 500, [CODE.refused]: 502 }[code] ?? 200;
  let reply: Reply = { ...contentOf(message), status, code };
  if (status !== 200 && !exceptionOf(reply)) {
    const missing = `The peer has no handler for ${event.verb.toUpperCase()} ${event.path}.`;
    reply =
      code === CODE.noHandler
        ? failure(status, code, "NoHandler", missing)
        : failure(status, code, "Error", textOf(message.data));
  }
  return code === CODE.refused ? { ...reply, delivery: "unknown" } : reply;
}
