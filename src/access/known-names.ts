import type { Facts } from "../base/facts.ts";
import type { Role } from "../base/names.ts";
import type { Labels } from "../base/selector.ts";
import type { TokenScope } from "./scopes.ts";

/** A name that was issued, invited or seen. */
export interface KnownName {
  readonly name: string;
  readonly role: Role;
  readonly revoked: boolean;
  readonly address: string | null;
  readonly lastSeen: number | null;
  readonly expires: number | null;
}

/** A host that waits for `ca approve`. */
export interface PendingHost {
  readonly name: string;
  /** The id of its invite. */
  readonly invite: string;
  readonly fingerprint: string;
  readonly address: string;
  readonly since: number;
  /** Approving it would revoke the host that has its name. */
  readonly replaces: boolean;
}

/** The server's ledger, as routing sees it. */
export interface KnownNames {
  get(name: string): KnownName | undefined;
  all(): readonly KnownName[];
  /** By name: when its unused invite expires. */
  invited(): ReadonlyMap<string, number>;
  /** The id of the invite that let it in. */
  inviteOf(name: string): string | undefined;
  pending(): PendingHost[];
  /** Nothing that was queued for a name up to this time is for the host that has it now. */
  startOf(name: string): number;
  readonly facts: {
    /** Rises with every change. */
    readonly revision: number;
    of(name: string): Facts;
    versionOf(name: string): string | undefined;
  };
  readonly tokens: {
    get(id: string): (TokenScope & { readonly name: string; readonly revoked: boolean }) | undefined;
  };
  readonly labels: {
    /** Rises with every change. */
    readonly revision: number;
    of(name: string): Labels;
  };
}
