import { type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import { ignore } from "../base/errors.ts";
import { keepingLast } from "../base/last-result.ts";
import { LIMITS } from "../base/limits.ts";
import { Wakeup } from "../base/wait.ts";
import { discard, isBytes, sizeForHead } from "../event/body.ts";
import { byName, fromBlock, toBlock } from "../event/headers.ts";
import { hasNoBody } from "../event/http.ts";
import { asksToClose, LingeringUpload, sendLingering } from "../event/lingering.ts";
import { requiredUpgradeIn, spellingIn } from "../event/spelling.ts";
import { type BodyReader, pullStream } from "../event/streams.ts";
import type { Reply } from "../event/types.ts";
import { collect } from "../event/whole-body.ts";
import { errorPage } from "./error-page.ts";
import { type SiteRequest, withoutForged } from "./site-request.ts";

/**
 * Ends a connection with a reset. Over HTTP/1.0, or with no length, a plain close would make a body that was cut short
 * look whole.
 */
export function resetSocket(socket: Socket): void {
  try {
    socket.resetAndDestroy();
  } catch {
    // A TLS socket has no reset. The visitor sees the cut because TLS's closing alert is missing.
    socket.destroy();
  }
}

/**
 * Returns a request's body as a stream. If its reader gives up, the rest is still read to its end, since destroying the
 * request would destroy the response too.
 */
function uploadOf(
  request: IncomingMessage,
  ended: (trailers: Record<string, string[]>) => void,
): ReadableStream<Uint8Array> {
  const wakeup = new Wakeup();
  const changed = (): void => wakeup.wake();
  request.on("readable", changed).on("end", changed).on("close", changed).on("error", ignore);
  return pullStream({
    async read(): Promise<Uint8Array | undefined> {
      for (;;) {
        const piece: Uint8Array | null = request.read();
        if (piece) return piece;
        if (request.readableEnded) break;
        if (request.destroyed) throw new Error("the visitor left");
        await wakeup.wait();
      }
      ended(byName(request.rawTrailers));
      return undefined;
    },
    close: () => request.off("readable", changed).resume(),
  });
}

function closesAfterReply({ httpVersion, headers }: IncomingMessage): boolean {
  return httpVersion === "1.0" || asksToClose(headers);
}

/**
 * Gives the event the request's body. A body that fits one frame is read here, and a larger one streams. Returns an
 * error page if a small body did not all come.
 */
async function attachUpload({ event, site }: SiteRequest, request: IncomingMessage): Promise<Reply | undefined> {
  const { headers } = request;
  event.length = headers["transfer-encoding"] ? undefined : Number.parseInt(headers["content-length"] ?? "0", 10);
  const trailers = { block: "" };
  event.trailers = trailers;
  event.body = uploadOf(request, (fields) => {
    trailers.block = toBlock(withoutForged(fields, site));
  });
  if (event.length === undefined || event.length > LIMITS.inlineBodyBytes) return undefined;
  try {
    event.body = await collect(event, LIMITS.inlineBodyBytes, event.lifetime);
    return undefined;
  } catch {
    return errorPage(408);
  }
}

/** Makes the visitor's upload the event's body, and returns the reply from `send`. */
export async function withUpload(
  visit: SiteRequest,
  request: IncomingMessage,
  send: () => Promise<Reply>,
): Promise<Reply> {
  return (await attachUpload(visit, request)) ?? sendLingering(visit.event, closesAfterReply(request), send);
}

/** Returns the site's own refusal, held back until a visitor who is still uploading can hear it. */
export function afterUpload(page: Reply, request: IncomingMessage): Reply | Promise<Reply> {
  if (!hasUpload(request) || !closesAfterReply(request)) return page;
  return new LingeringUpload(uploadOf(request, ignore)).before(page);
}

export function hasUpload({ headers }: IncomingMessage): boolean {
  return headers["transfer-encoding"] !== undefined || Number.parseInt(headers["content-length"] ?? "0", 10) > 0;
}

const readBlock = keepingLast((block) => ({ carried: fromBlock(block), ...spellingIn(block) }));

/**
 * Returns a reply's reason phrase, and its header names and values in turn, spelled and ordered as the service had
 * them. `more` holds this hop's own headers.
 */
export function headFor(
  reply: Reply,
  verb: string,
  more: [string, string][] = [],
): { reason: string; fields: string[] } {
  const { status, body, contentType } = reply;
  const { carried, names, reason = STATUS_CODES[status] ?? "" } = readBlock(reply.headers);
  const fields = carried.concat(more);
  const required = status === 426 && requiredUpgradeIn(reply.headers);
  if (required) fields.push(["upgrade", required], ["connection", "Upgrade"]);
  if (contentType) fields.push(["content-type", contentType]);
  const length = verb === "head" ? sizeForHead(reply) : isBytes(body) && status !== 304 ? body.length : reply.length;
  // RFC 9110 section 15.3.6: a 205 has no content, whatever the service sent.
  if (status === 205) fields.push(["content-length", "0"]);
  else if (length !== undefined && status !== 204 && status !== 101) fields.push(["content-length", String(length)]);
  const spelt = fields.map(([name, value]) => ({
    value,
    name: names.get(name.toLowerCase()) ?? { text: name, place: names.size },
  }));
  const flat: string[] = [];
  for (const { name, value } of spelt.sort((a, b) => a.name.place - b.name.place)) flat.push(name.text, value);
  return { reason, fields: flat };
}

/** Resolves with false if the visitor leaves, or takes nothing for too long. */
function drained(response: ServerResponse): Promise<boolean> {
  return new Promise((resolve) => {
    const settle = (done: boolean): void => {
      clearTimeout(timer);
      response.off("drain", taken).off("close", gone);
      resolve(done);
    };
    const taken = (): void => settle(true);
    const gone = (): void => settle(false);
    const timer = setTimeout(gone, LIMITS.siteIdleSeconds * 1000);
    response.on("drain", taken).on("close", gone);
  });
}

async function stream(reply: Reply, reader: BodyReader, response: ServerResponse): Promise<void> {
  response.flushHeaders();
  for (let { value } = await reader.read(); value; { value } = await reader.read())
    if (response.destroyed || !(response.write(value) || (await drained(response))))
      throw new Error("the visitor left");
  if (reply.trailers?.block) response.addTrailers(fromBlock(reply.trailers.block));
  response.end();
}

export function respond(reply: Reply, request: IncomingMessage, response: ServerResponse): void {
  const verb = request.method?.toLowerCase() ?? "";
  const { status, body } = reply;
  // The runtime keeps a connection open if it is given a `Connection` that does not say otherwise.
  const closes = status === 426 && closesAfterReply(request);
  const { reason, fields } = headFor(reply, verb, closes ? [["connection", "close"]] : []);
  response.writeHead(status, reason, fields);
  if (hasNoBody(verb, status) || isBytes(body)) {
    discard(body);
    response.end(hasNoBody(verb, status) ? undefined : body);
    return;
  }
  const reader = body.getReader();
  stream(reply, reader, response).catch(() => {
    reader.cancel().catch(ignore);
    resetSocket(request.socket);
  });
}
