/** The runtime's own HTTP/1 parser (llhttp), which `node:http` is built on. */
declare module "node:_http_common" {
  export class HTTPParser {
    static readonly RESPONSE: number;
    static readonly kOnMessageBegin: number;
    static readonly kOnHeaders: number;
    static readonly kOnHeadersComplete: number;
    static readonly kOnBody: number;
    static readonly kOnMessageComplete: number;
    static readonly kLenientSpacesAfterChunkSize: number;
    [callback: number]: unknown;
    initialize(type: number, resource: object, maxHeaderBytes: number, lenient: number): void;
    /** Returns how many bytes it used. */
    execute(bytes: Uint8Array): number | (Error & { reason?: string });
    finish(): Error | undefined;
  }
}
