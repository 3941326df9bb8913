/** One thing that happened, for the audit trail. It must hold no secret and no body. */
export interface AuditNote {
  readonly action: string;
  /** `token:NAME`, `key:KEY`, `user:NAME`, `invite:ID`, `client:NAME`, `front` or `restpipe`. */
  readonly by: string;
  /** If `by` is a key, this is whoever sent what the key signed. */
  readonly via?: string | undefined;
  readonly client?: string | null | undefined;
  /** The default is `ok`. */
  readonly outcome?: string | undefined;
  readonly detail?: string | undefined;
}

export type Audit = (note: AuditNote) => void;

/** A note with its time, as it is kept until the trail has it. */
export interface DatedNote extends AuditNote {
  readonly id?: string | undefined;
  readonly at: number;
}

/** The `by` of anything that restpipe does without being asked. */
export const BY_ITSELF = "restpipe";

/** An entry as `audit_hook` gets it. */
export type AuditEntry = Record<"at" | "by" | "action" | "outcome", string> &
  Record<"client" | "detail", string | null>;
