import { EMPTY } from "../event/body.ts";
import { CODE, emptyReply } from "../event/failure.ts";
import { byName, toBlock } from "../event/headers.ts";
import { requiredUpgradeLine } from "../event/spelling.ts";
import type { Reply } from "../event/types.ts";
import type { ResponseHead } from "../runtime/response-reader.ts";

export interface ServiceReply {
  /** The reply, which does not have its body yet. */
  readonly reply: Reply;
  /** Only the end of the connection ends the body. */
  readonly unframed: boolean;
  /** The Content-Length, if that is what ends the body. */
  readonly counted?: number | undefined;
}

/** Turns a response's head into a reply. If it cannot be passed on, the result is a string that says why. */
export function readHead({ status, fields, http10 }: ResponseHead, upgrading: boolean): ServiceReply | string {
  const named = byName(fields);
  const types = named["content-type"] ?? [];
  const contentType = types.length > 1 ? [...new Set(types)].join(", ") : (types[0] ?? "");
  if (status === 101) {
    const upgrade = named.upgrade?.join(", ");
    if (!upgrading || !upgrade) return "it tried to switch protocols";
    return { reply: { ...emptyReply(status, toBlock(named)), contentType, upgrade }, unframed: true };
  }
  if (status < 200 || status > 599) return `its status is ${status}, and only 200 to 599 can be passed on`;
  const coding = named["transfer-encoding"]?.join().toLowerCase();
  // RFC 9112 section 6.1. Any other coding would reach the caller with nothing to say that it is there.
  if (coding !== undefined && coding !== "identity" && (coding !== "chunked" || http10))
    return `it has "Transfer-Encoding: ${coding.slice(0, 50)}" in HTTP/1.${http10 ? 0 : 1}`;
  const declared = named["content-length"]?.[0];
  const length = declared === undefined ? undefined : Number(declared);
  if (length !== undefined && !Number.isSafeInteger(length)) return "its Content-Length is too large";
  const required = status === 426 && named.upgrade ? requiredUpgradeLine(named.upgrade.join(", ")) : "";
  return {
    reply: { status, code: CODE.ok, contentType, headers: toBlock(named) + required, body: EMPTY, length },
    unframed: length === undefined && coding !== "chunked",
    counted: coding === undefined ? length : undefined,
  };
}
