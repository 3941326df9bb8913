import * as http from "node:http";
import * as https from "node:https";
import type { Service } from "../config/kinds.ts";
import { EMPTY, ignore, isBytes } from "../event/body.ts";
import { codeOf, messageOf } from "../event/errors.ts";
import { CODE, emptyReply, refusal, refuse } from "../event/failure.ts";
import { fromBlock, headerOf, toBlock } from "../event/headers.ts";
import { VERBS } from "../event/path.ts";
import { pullStream } from "../event/streams.ts";
import type { Body, PipeEvent, Reply } from "../event/types.ts";
import type { Mount } from "./dispatcher.ts";

// This uses node:http because `fetch` adds headers of its own, and repeats a request when a kept connection fails.

/** Shorter than any common server's keep-alive timeout, so that a connection is not reused as it closes. */
const IDLE_MS = 1000;
const NEVER_CONNECTED = /^(ECONNREFUSED|ENOENT|EACCES|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|ENETUNREACH)$/;

/** True if any service could take part of the path for "..": after decoding once or twice, or before a ";". */
export function climbs(path: string): boolean {
  const decoded = path.replace(/%(?:25)*(2e|2f|5c|3b|00|09|0a|0d|20)/gi, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
  return /(^|[/\\])\.\.(?=$|[/\\;\0\s])/.test(decoded);
}

function headersFor(event: PipeEvent, url: URL): Record<string, string> {
  const headers: Record<string, string> = Object.create(null);
  for (const [name, value] of fromBlock(event.headers)) {
    // Servers that turn "-" into "_" would take X_Restpipe_Peer for ours.
    if (!/^x[-_]restpipe[-_]/.test(name)) headers[name] = name in headers ? `${headers[name]}, ${value}` : value;
  }
  if (headers.host) headers["x-forwarded-host"] ??= headers.host;
  headers.host = url.host;
  headers.via = headers.via ? `${headers.via}, 1.1 restpipe` : "1.1 restpipe";
  if (event.verb === "options" && Number(headers["max-forwards"]) > 0)
    headers["max-forwards"] = String(Number(headers["max-forwards"]) - 1);
  headers["x-restpipe-peer"] = (event.origin?.name ?? "").toWellFormed().replace(/[^\x20-\x7e]+/g, encodeURIComponent);
  headers["x-event-id"] = event.id;
  if (event.contentType) headers["content-type"] = event.contentType;
  const length = isBytes(event.body) ? event.body.length : event.length;
  if (length === undefined) headers["transfer-encoding"] = "chunked";
  else if (length || /^p/.test(event.verb)) headers["content-length"] = String(length);
  return headers;
}

async function upload(body: Body, request: http.ClientRequest): Promise<void> {
  if (isBytes(body)) return void request.end(body.length ? body : undefined);
  const reader = body.getReader();
  let wake = ignore;
  request.on("drain", () => wake());
  request.once("close", () => {
    reader.cancel().catch(ignore);
    wake();
  });
  request.flushHeaders();
  for (let piece = await reader.read(); !piece.done && !request.destroyed; piece = await reader.read()) {
    if (request.write(piece.value)) continue;
    await new Promise<void>((resolve) => {
      wake = resolve;
    });
  }
  if (!request.destroyed) request.end();
}

function download(response: http.IncomingMessage): Body {
  if (response.complete) {
    const whole = response.read() ?? EMPTY;
    response.resume();
    return whole;
  }
  const chunks: AsyncIterator<Uint8Array> = response[Symbol.asyncIterator]();
  return pullStream({
    async read(): Promise<Uint8Array | undefined> {
      const { value } = await chunks.next();
      if (!value && !response.complete) throw new Error("the service closed its connection");
      return value;
    },
    close: (how) => how === "done" || response.destroy(),
  });
}

function replyOf(response: http.IncomingMessage): Reply {
  const fields: Record<string, string[]> = Object.create(null);
  const { rawHeaders, statusCode = 502 } = response;
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = (rawHeaders[at] as string).toLowerCase();
    fields[name] ??= [];
    fields[name].push(rawHeaders[at + 1] as string);
  }
  const declared = fields["transfer-encoding"] ? undefined : fields["content-length"]?.[0];
  const content = {
    contentType: fields["content-type"]?.[0] ?? "",
    headers: toBlock(fields),
    body: download(response),
  };
  return {
    status: statusCode,
    code: CODE.ok,
    ...content,
    length: declared === undefined ? undefined : Number(declared),
  };
}

/** `--forward NAME=URL`. */
export function forwardTo(name: string, { url, socket }: Service): Mount {
  const client = url.protocol === "https:" ? https : http;
  const agent = new client.Agent({ keepAlive: true, maxFreeSockets: 256, timeout: IDLE_MS });
  const place = socket
    ? { socketPath: socket }
    : { host: url.hostname.replace(/^\[|\]$/g, ""), port: url.port || undefined };
  const prefix = url.pathname.replace(/\/$/, "");

  function send(event: PipeEvent, resolve: (reply: Reply) => void): void {
    const path = (event.path ? prefix + event.path : url.pathname) + (event.query ? `?${event.query}` : "");
    const options = {
      ...place,
      agent,
      path,
      method: event.verb.toUpperCase(),
      headers: headersFor(event, url),
      rejectUnauthorized: true,
    };
    let answered: http.IncomingMessage | undefined;
    const request = client.request(options, (response) => {
      answered = response.on("error", ignore);
      // The parser has the rest of what it read by then, and a small body goes out whole.
      queueMicrotask(() => resolve(replyOf(response)));
    });
    request.on("error", (error) => {
      const unreached = NEVER_CONNECTED.test(codeOf(error));
      const what = unreached ? "cannot be reached" : "failed before it answered";
      resolve(
        refusal(
          "BadGateway",
          `The service behind ${name} ${what} (${codeOf(error) || messageOf(error)}).`,
          unreached ? "not-sent" : "unknown",
        ),
      );
    });
    request.on("upgrade", (_, upgraded) => {
      upgraded.destroy();
      resolve(refusal("BadGateway", `The service behind ${name} tried to switch protocols.`, "unknown"));
    });
    event.lifetime.onEnd(
      () => (answered?.complete && request.writableEnded) || request.destroy(new Error("the call is over")),
    );
    upload(event.body, request).catch((error) => request.destroy(error));
  }

  return {
    verbs: VERBS,
    async route(event): Promise<Reply> {
      if (climbs(event.path) || /[^\x21-\x7e]|[?#]/.test(event.path) || /[^\x21-\x7e]|#/.test(event.query)) {
        return refuse(
          event,
          "BadRequest",
          `A path under ${name} cannot hold ".." or characters that are not percent-encoded.`,
        );
      }
      // RFC 9110 section 7.6.2.
      if (event.verb === "options" && headerOf(event.headers, "max-forwards") === "0")
        return emptyReply(204, `allow:${VERBS.join(", ").toUpperCase()}\n`);
      return new Promise((resolve) => send(event, resolve));
    },
  };
}
