/** One thing that happened, for the audit trail. It must hold no secret and no body. */
export interface AuditNote {
  readonly action: string;
  /** `token:NAME`, `key:KEY`, `user:NAME`, `invite:ID`, `client:NAME`, `front` or `restpipe`. */
  readonly by: string;
  /** If `by` is a key: whoever sent what it signed. */
  readonly via?: string | undefined;
  readonly client?: string | null | undefined;
  /** `ok` unless it is given. */
  readonly outcome?: string | undefined;
  readonly detail?: string | undefined;
}

export type Audit = (note: AuditNote) => void;

/** As it is kept until the trail has it. */
export interface DatedNote extends AuditNote {
  readonly id?: string | undefined;
  readonly at: number;
}

/** The `by` of what nobody asked for. */
export const BY_ITSELF = "restpipe";
