import { discard, EMPTY, isBytes, textOf } from "./body.ts";
import type { Lifetime } from "./lifetime.ts";
import type { Delivery, PipeEvent, Reply } from "./types.ts";

export const CODE = { ok: 0, threw: 251, refused: 254, noHandler: 255 } as const;

/** Every way in which restpipe itself refuses or fails a call: the exception's class, and its status. */
const STATUS = {
  BadRequest: 400,
  Protocol1: 400,
  Unauthorized: 401,
  Denied: 403,
  NotFound: 404,
  UnknownClient: 404,
  MethodNotAllowed: 405,
  Ambiguous: 409,
  Conflict: 409,
  Gone: 410,
  TooLarge: 413,
  Skipped: 424,
  Busy: 429,
  HeadersTooLarge: 431,
  Cancelled: 499,
  Internal: 500,
  NotImplemented: 501,
  PipeLost: 502,
  BadGateway: 502,
  HandlerDied: 502,
  NoPipe: 503,
  Unavailable: 503,
  Timeout: 504,
  InsufficientStorage: 507,
} as const;

export type RefusalKind = keyof typeof STATUS;

export interface Exception {
  message: string;
  traceback: string;
  class: string;
  /** What is wrong with the request, if its body or its query is not valid. */
  issues?: unknown[];
}

export function jsonReply(value: unknown, status = 200, code: number = CODE.ok): Reply {
  return { status, code, contentType: "application/json", headers: "", body: Buffer.from(JSON.stringify(value)) };
}

export function emptyReply(status: number, headers = ""): Reply {
  return { status, code: CODE.ok, contentType: "", headers, body: EMPTY };
}

export function failure(status: number, code: number, kind: string, message: string, traceback = ""): Reply {
  return jsonReply({ exception: { message, traceback, class: kind } satisfies Exception }, status, code);
}

export function refusal(kind: RefusalKind, message: string, delivery: Delivery = "not-sent"): Reply {
  return { ...failure(STATUS[kind], CODE.refused, kind, message), delivery };
}

/** Refuses an event that has gone nowhere yet, and frees its body. */
export function refuse(event: PipeEvent, kind: RefusalKind, message: string): Reply {
  discard(event.body);
  return refusal(kind, message);
}

/** The reply for a call whose lifetime ended first. */
export function ended(lifetime: Pick<Lifetime, "ending" | "timeoutMs">, delivery: Delivery): Reply {
  if (lifetime.ending !== "timeout") return refusal("Cancelled", "The caller left before the reply.", delivery);
  const seconds = Number((lifetime.timeoutMs / 1000).toFixed(2));
  const what = delivery === "not-sent" ? "The call could not be delivered" : "No reply started";
  return refusal(
    "Timeout",
    `${what} within ${seconds} s. That is set by X-Event-Timeout, the method's or the site's timeout, or --timeout.`,
    delivery,
  );
}

export function isFailure(reply: Reply): boolean {
  return reply.code === CODE.threw || reply.code === CODE.refused || reply.code === CODE.noHandler;
}

export function outcomeOf(reply: Pick<Reply, "code" | "status" | "delivery">): string {
  return reply.delivery ?? (isUnsuccessful(reply) ? "failed" : "ok");
}

/** Says whether a rollout counts this reply against `X-Event-Max-Failures`. */
export function isUnsuccessful({ code, status }: Pick<Reply, "code" | "status">): boolean {
  return code !== CODE.ok || status >= 400;
}

export function isRefusalKind(kind: string): kind is RefusalKind {
  return Object.hasOwn(STATUS, kind);
}

export function exceptionOf(reply: Reply): Exception | undefined {
  if (!isFailure(reply) || !isBytes(reply.body)) return undefined;
  try {
    const { message, traceback, class: kind, issues } = JSON.parse(textOf(reply.body)).exception;
    const exception = { message: String(message), traceback: String(traceback ?? ""), class: String(kind) };
    return Array.isArray(issues) ? { ...exception, issues } : exception;
  } catch {
    return undefined;
  }
}

/** A refusal on its way up from code that returns something other than a reply. */
export class Refused extends Error {
  override readonly name = "Refused";

  constructor(
    readonly kind: RefusalKind,
    message: string,
  ) {
    super(message);
  }

  get reply(): Reply {
    return refusal(this.kind, this.message);
  }
}
