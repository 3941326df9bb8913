import { UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import type { Labels } from "../../base/selector.ts";
import { DAY_MS } from "../../base/time.ts";
import type { Ledger } from "../../storage/ledger.ts";
import { Records } from "../../storage/records.ts";
import type { Register } from "../../storage/register.ts";

/** Kept this long past their expiry, to tell their holders why they no longer work. */
const KEPT_MS = 30 * DAY_MS;
const ID_CHARACTERS = 12;

/** What an invite allows. */
export interface InviteTerms {
  /** With a `*`, it is shared. */
  readonly name: string;
  readonly uses: number;
  readonly labels: Labels;
  readonly approve?: boolean | undefined;
  readonly replace?: boolean | undefined;
  /** Seconds of absence after which a host is forgotten. */
  readonly ephemeral?: number | undefined;
}

export interface Invite extends InviteTerms {
  /** The SHA-256 of its secret. */
  readonly hash: string;
  /** The generation that its name had when it was made. */
  readonly generation: number;
  readonly expires: number;
  readonly used: number;
  readonly revoked?: boolean | undefined;
  /** The id of the scoped token that made it, and with which it ends. */
  readonly by?: string | undefined;
  /** An invite for one name labels it at once. These are the values that it replaced, with null for none. */
  readonly replaced?: Readonly<Record<string, string | null>> | undefined;
  /** The key that has used it, if an earlier release recorded that. */
  readonly usedBy?: string | undefined;
}

export function isShared({ name }: { readonly name: string }): boolean {
  return name.includes("*");
}

export function idOfInvite({ hash }: Pick<Invite, "hash">): string {
  return hash.slice(0, ID_CHARACTERS);
}

interface InviteRow {
  hash: string;
  name: string;
  generation: number;
  expires: number;
  publicKey: string | null;
}

function fromRow({ publicKey, ...row }: InviteRow): Invite {
  return { ...row, uses: 1, labels: {}, used: Number(publicKey !== null), usedBy: publicKey ?? undefined };
}

/**
 * The invites, in a register. Earlier releases have theirs in a table, which is still read. One that they would
 * understand is put there too, for a server that has not been restarted since the upgrade.
 */
export class Invites {
  readonly register: Register;
  private readonly records: Records<Invite>;

  constructor(private readonly ledger: Ledger) {
    this.register = ledger.declare("invite");
    this.records = new Records(this.register);
  }

  find(hash: string): Invite | undefined {
    const row = this.ledger.database().query<InviteRow, [string]>("SELECT * FROM invites WHERE hash = ?").get(hash);
    return this.merged(this.records.get(hash), row);
  }

  all(): Invite[] {
    const rows = new Map(
      this.ledger
        .database()
        .query<InviteRow, []>("SELECT * FROM invites")
        .all()
        .map((row) => [row.hash, row]),
    );
    const hashes = new Set([...this.records.byName.keys(), ...rows.keys()]);
    return [...hashes].flatMap((hash) => this.merged(this.records.get(hash), rows.get(hash)) ?? []);
  }

  /** Throws `UserError`. */
  add(invite: Invite): void {
    const { hash, name, generation, expires, approve, replace, ephemeral, by } = invite;
    const open = this.records.byName
      .values()
      .filter((each) => !each.revoked && each.used < each.uses && each.expires > Date.now());
    if (this.records.byName.size >= LIMITS.invites && open.toArray().length >= LIMITS.invites)
      throw new UserError(
        `There are ${LIMITS.invites} invites that can still be used, which is the most. One shared invite can serve many hosts.`,
      );
    this.ledger.write(() => {
      this.records.set(hash, invite);
      if (!isShared(invite) && !approve && !replace && !ephemeral && !by)
        this.ledger
          .database()
          .query("INSERT INTO invites VALUES (?, ?, ?, ?, NULL)")
          .run(hash, name, generation, expires);
    });
  }

  /** Counts one use, by this key. */
  use(invite: Invite, key: string): void {
    this.ledger.write(() => {
      this.records.set(invite.hash, { ...invite, used: invite.used + 1 });
      this.ledger.database().query("UPDATE invites SET publicKey = ? WHERE hash = ?").run(key, invite.hash);
    });
  }

  revoke(invite: Invite): void {
    this.ledger.write(() => {
      this.records.set(invite.hash, { ...invite, revoked: true });
      this.ledger.database().query("DELETE FROM invites WHERE hash = ?").run(invite.hash);
    });
  }

  /** Drops those that expired long ago, and past the bound, the oldest that have expired at all. */
  dropOld(): void {
    const expiries = Array.from(this.records.byName.values(), ({ expires }) => expires)
      .filter((at) => at < Date.now())
      .sort((a, b) => b - a);
    const before = Math.max(Date.now() - KEPT_MS, expiries[LIMITS.invites] ?? 0);
    this.register.dropWhere((name) => (this.records.get(name)?.expires ?? before) < before);
    const database = this.ledger.database();
    if (database.query("SELECT 1 FROM invites WHERE expires < ?").get(before))
      this.ledger.write(() => database.query("DELETE FROM invites WHERE expires < ?").run(before));
  }

  private merged(record: Invite | undefined, row: InviteRow | null | undefined): Invite | undefined {
    if (!record) return row ? fromRow(row) : undefined;
    return row?.publicKey && !record.used ? { ...record, used: 1, usedBy: row.publicKey } : record;
  }
}
