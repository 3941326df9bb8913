import { ignore } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { type BodyReader, pullStream } from "./streams.ts";

/** A streamed body that can be sent again from its start, as long as little of it has been read. */
export class Replay {
  private readonly reader: BodyReader;
  /** The pieces read so far. They are dropped once too much has been read, or there will be no other attempt. */
  private kept: Promise<Uint8Array | undefined>[] | undefined = [];
  private keptBytes = 0;
  private attempt = 0;
  private settled = false;
  private abandoned = false;

  constructor(body: ReadableStream<Uint8Array>) {
    this.reader = body.getReader();
  }

  get possible(): boolean {
    return this.kept !== undefined;
  }

  /** Returns the body for one more attempt. The body of the previous attempt fails from now on. */
  open(): ReadableStream<Uint8Array> {
    const attempt = ++this.attempt;
    const earlier = [...(this.kept ?? [])];
    this.abandoned = false;
    return pullStream({
      read: () =>
        attempt === this.attempt ? (earlier.shift() ?? this.read()) : Promise.reject(new Error("The call has moved.")),
      close: (how) => {
        this.abandoned ||= attempt === this.attempt && how === "cancelled";
        if (this.settled) this.settle();
      },
    });
  }

  /** Declares that the present attempt is the last, so nothing more needs to be kept. */
  settle(): void {
    this.settled = true;
    this.kept = undefined;
    if (this.abandoned) this.reader.cancel().catch(ignore);
  }

  private read(): Promise<Uint8Array | undefined> {
    if (this.keptBytes > LIMITS.anyReplayBytes) this.kept = undefined;
    const piece = this.reader.read().then(({ value }) => {
      // Tiny pieces count for more, so that they cannot make the list long.
      this.keptBytes += (value?.length ?? 0) + 128;
      // A piece that is kept is copied, since the source may use its buffer again.
      return value && this.kept ? new Uint8Array(value) : value;
    });
    this.kept?.push(piece);
    return piece;
  }
}
