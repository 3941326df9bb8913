import { HTTPParser } from "node:_http_common";
import { LIMITS } from "../base/limits.ts";
import { tidyHead } from "./sloppy-head.ts";

export interface ResponseHead {
  readonly status: number;
  readonly reason: string;
  /** Names and values in turn, as they came. */
  readonly fields: readonly string[];
  readonly http10: boolean;
  readonly keepAlive: boolean;
}

const SKIP_BODY = 1;
const SWITCH_PROTOCOLS = 2;

/** Reads one response with the runtime's parser, and holds what it has found. Interim responses are passed over. */
export class ResponseReader {
  head: ResponseHead | undefined;
  /** Pieces of the body, for the owner to take. */
  readonly pieces: Uint8Array[] = [];
  complete = false;
  /** After a 101: what followed the head. */
  switched: Uint8Array | undefined;
  /** Why the bytes are not a response. */
  fault: string | undefined;
  /** The service sent more than a response, or a sloppy one, so its next cannot be told apart for certain. */
  untidy = false;
  /** Until the head is complete: all that has come. */
  private early: Buffer[] = [];
  private earlyBytes = 0;
  /** The strict parser has refused the head. This is the text that is still to be tidied. */
  private sloppy: string | undefined;
  /** The parser hands over a long head in parts. After the head, these are the trailers. */
  fields: string[] = [];
  private parser = ResponseReader.start();
  private bodyBytes = 0;
  /** The body's length, once its bytes are counted and no longer parsed. */
  private length: number | undefined;

  constructor(private readonly isHead: boolean) {}

  get started(): boolean {
    return this.earlyBytes > 0;
  }

  push(bytes: Buffer): void {
    if (!this.head) {
      this.early.push(bytes);
      this.earlyBytes += bytes.length;
    }
    if (this.complete) this.untidy = true;
    else if (this.length !== undefined) this.count(bytes, this.length);
    else if (this.sloppy !== undefined && !this.head) this.tidy(this.sloppy + bytes.toString("latin1"));
    else this.execute(bytes);
    if (this.fault && !this.head && this.sloppy === undefined) this.startOver();
    if (!this.head && this.earlyBytes > LIMITS.headBytes) this.fault = `its head is over ${LIMITS.headBytes} bytes`;
  }

  /** Passes a body with a Content-Length by the parser, which would find nothing in it and would copy it. */
  expect(length: number): void {
    this.length = length;
  }

  /** The service has closed its side cleanly, which ends a body that has no other framing. */
  finish(): void {
    if (this.complete || !this.head) return;
    ResponseReader.current = this;
    this.parser.finish();
    ResponseReader.current = undefined;
  }

  /** Call it once, and then nothing else. */
  dispose(): void {
    if (ResponseReader.spare.length < LIMITS.idleServiceConnections) ResponseReader.spare.push(this.parser);
  }

  private count(bytes: Buffer, length: number): void {
    const piece = bytes.subarray(0, length - this.bodyBytes);
    this.onBody(piece);
    this.complete = this.bodyBytes === length;
    this.untidy ||= piece.length < bytes.length;
  }

  private onBody(piece: Uint8Array): void {
    if (this.complete) return;
    this.pieces.push(piece);
    this.bodyBytes += piece.length;
  }

  private execute(bytes: Uint8Array): void {
    ResponseReader.current = this;
    const outcome = this.parser.execute(bytes);
    ResponseReader.current = undefined;
    if (typeof outcome === "number") {
      if (this.head?.status === 101) this.switched = bytes.subarray(outcome);
      return;
    }
    if (this.complete) this.untidy = true;
    else this.fault = outcome.reason ?? outcome.message;
  }

  private startOver(): void {
    const text = Buffer.concat(this.early).toString("latin1");
    if (!/^\s*HTTP\/1\./.test(text)) return;
    this.untidy = true;
    this.fault = undefined;
    this.fields = [];
    this.parser = ResponseReader.start();
    this.tidy(text.trimStart());
  }

  private tidy(text: string): void {
    let rest = text;
    for (let end = /\n\r?\n/.exec(rest); end && !this.head && !this.fault; end = /\n\r?\n/.exec(rest)) {
      const size = end.index + end[0].length;
      this.execute(Buffer.from(tidyHead(rest.slice(0, size)), "latin1"));
      rest = rest.slice(size);
    }
    this.sloppy = rest;
    if (this.switched) this.switched = Buffer.from(rest, "latin1");
    else if (this.head && rest) this.push(Buffer.from(rest, "latin1"));
  }

  private onHead(
    minor: number,
    last: string[] | undefined,
    status: number,
    reason: string,
    keepAlive: boolean,
  ): number {
    const fields = this.fields.length ? this.fields.concat(last ?? []) : (last ?? []);
    if (this.fields.length) this.fields = [];
    if (this.head || (status >= 100 && status < 200 && status !== 101)) return SKIP_BODY;
    this.head = { status, reason, fields, http10: minor === 0, keepAlive };
    this.early = [];
    return status === 101 ? SWITCH_PROTOCOLS : Number(this.isHead);
  }

  /** The parser calls back only from within `execute` and `finish`, so its callbacks need no state of their own. */
  private static current: ResponseReader | undefined;
  private static readonly spare: HTTPParser[] = [];

  private static start(): HTTPParser {
    const parser = ResponseReader.spare.pop() ?? ResponseReader.create();
    parser.initialize(HTTPParser.RESPONSE, parser, LIMITS.headBytes, HTTPParser.kLenientSpacesAfterChunkSize);
    return parser;
  }

  private static create(): HTTPParser {
    const parser = new HTTPParser();
    const reader = (): ResponseReader => ResponseReader.current as ResponseReader;
    parser[HTTPParser.kOnMessageBegin] = (): void => {
      reader().untidy ||= reader().complete;
    };
    parser[HTTPParser.kOnHeaders] = (fields: string[]): void => void reader().fields.push(...fields);
    parser[HTTPParser.kOnHeadersComplete] = (
      _major: number,
      minor: number,
      fields: string[] | undefined,
      _method: unknown,
      _url: unknown,
      status: number,
      reason: string,
      _upgrade: boolean,
      keepAlive: boolean,
    ): number => reader().onHead(minor, fields, status, reason, keepAlive);
    parser[HTTPParser.kOnBody] = (piece: Uint8Array): void => reader().onBody(piece);
    parser[HTTPParser.kOnMessageComplete] = (): void => {
      reader().complete = reader().head !== undefined;
    };
    return parser;
  }
}
