import { withoutSecrets } from "./secrets.ts";

/** The kinds of failure that code may decide on. Code never decides on an error's message. */
export type FailureKind = "damaged" | "newer" | "disk-full" | "disk" | "locked" | "closed" | "other";

const PASSING: readonly FailureKind[] = ["disk-full", "disk", "locked", "closed"];

/** A failure that the user can fix. Its message says what, why and what next; it is printed with no stack. */
export class UserError extends Error {
  override readonly name: string = "UserError";
  readonly exitCode: number = 1;

  constructor(
    message: string,
    readonly kind: FailureKind = "other",
    /** Whether the same attempt may succeed later, with nothing done to restpipe's own files. */
    readonly retry = PASSING.includes(kind),
  ) {
    super(message);
  }
}

export function kindOf(error: unknown): FailureKind {
  return error instanceof UserError ? error.kind : "other";
}

/** A failure whose advice suits only someone who is at this host's terminal. */
export class AdvisedError extends UserError {
  constructor(
    readonly summary: string,
    advice: string,
    kind: FailureKind,
  ) {
    super(`${summary}\n${advice}`, kind);
  }
}

/** Returns an error's message without any advice that suits only someone at this host's terminal. */
export function summaryOf(error: unknown): string {
  return error instanceof AdvisedError ? error.summary : messageOf(error);
}

/** A wrong call or setting. */
export class UsageError extends UserError {
  override readonly name: string = "UsageError";
  override readonly exitCode: number = 2;
}

/** User code can throw anything, including a value whose every property throws. */
export function messageOf(error: unknown): string {
  try {
    if (error instanceof Error) return withoutSecrets(String(error.message));
    return withoutSecrets(typeof error === "string" ? error : Bun.inspect(error, { compact: true, depth: 2 }));
  } catch {
    return "(a value that cannot be shown)";
  }
}

export function stackOf(error: unknown): string {
  try {
    return error instanceof Error ? withoutSecrets(String(error.stack ?? "")) : "";
  } catch {
    return "";
  }
}

export function classOf(error: unknown): string {
  try {
    if (!(error instanceof Error)) return "Error";
    return String(error.name === "Error" ? error.constructor.name || "Error" : error.name);
  } catch {
    return "Error";
  }
}

/** The system's name for an error, such as `ENOENT`. */
export function codeOf(error: unknown): string {
  return error instanceof Error && "code" in error ? String(error.code) : "";
}

export function ignore(): void {}

const CAUSES: Record<string, string> = {
  ENOENT: "there is no such file or directory",
  ENOTDIR: "part of the path is not a directory",
  EACCES: "permission was denied",
  EPERM: "permission was denied",
  EISDIR: "it is a directory",
  EROFS: "the file system is read-only",
  ENOSPC: "the disk is full",
};

/** Bun ends the message of a failed `fetch` with advice for the programmer. */
const ADVICE_OF_FETCH = / For more information.*/;

export function causeOf(error: unknown): string {
  return CAUSES[codeOf(error)] ?? messageOf(error).replace(ADVICE_OF_FETCH, "");
}
