import { ignore } from "../base/errors.ts";
import { within } from "../base/wait.ts";
import { isBytes } from "./body.ts";
import { type BodyReader, pullStream } from "./streams.ts";
import type { PipeEvent, Reply } from "./types.ts";

/** A caller that has sent nothing for this long is waiting for the reply. */
const QUIET_MS = 250;
const LONGEST_MS = 5000;

/**
 * The upload of a caller whose connection closes after the reply. Closing with some of it unread would reset the
 * connection, and a caller that is still writing would never see an early reply (RFC 9112 section 9.6).
 */
export class LingeringUpload {
  readonly body: ReadableStream<Uint8Array>;
  private readonly reader: BodyReader;

  constructor(body: ReadableStream<Uint8Array>) {
    this.reader = body.getReader();
    this.body = pullStream({ read: async () => (await this.reader.read()).value, close: ignore });
  }

  /** Returns the same reply, but holds back its end until the rest of the upload has been read and thrown away. */
  async before(reply: Reply): Promise<Reply> {
    if (isBytes(reply.body)) return this.drain().then(() => reply);
    const reader = reply.body.getReader();
    const read = async (): Promise<Uint8Array | undefined> => (await reader.read()).value ?? this.drain();
    return { ...reply, body: pullStream({ read, close: () => reader.cancel() }) };
  }

  private async drain(): Promise<undefined> {
    const deadline = performance.now() + LONGEST_MS;
    const more = (): Promise<unknown> => within(QUIET_MS, this.reader.read(), "").then(({ value }) => value, ignore);
    while (performance.now() < deadline && (await more()));
    this.reader.cancel().catch(ignore);
  }
}

export function asksToClose({ connection }: { readonly connection?: string | undefined }): boolean {
  return connection !== undefined && /\bclose\b/i.test(connection);
}

/**
 * Returns the reply from `send`. If the connection is `closing`, the reply's end waits for the rest of a streamed
 * upload.
 */
export async function sendLingering(
  event: PipeEvent,
  closing: boolean,
  send: () => Reply | Promise<Reply>,
): Promise<Reply> {
  if (!closing || isBytes(event.body)) return send();
  const upload = new LingeringUpload(event.body);
  event.body = upload.body;
  return upload.before(await send());
}
