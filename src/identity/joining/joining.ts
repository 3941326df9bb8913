import type { PendingHost } from "../../access/known-names.ts";
import type { ScopedTokens } from "../../access/scoped-tokens.ts";
import { UserError } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { matchesGlob } from "../../base/names.ts";
import { DAY_MS, isoTime } from "../../base/time.ts";
import { suggest } from "../../config/suggest.ts";
import type { ClientLabels } from "../../inventory/labels.ts";
import type { Ledger } from "../../storage/ledger.ts";
import type { Audit } from "../../telemetry/audit-entry.ts";
import { nextGeneration } from "../../transport/tls/serials.ts";
import type { NameTable } from "../names/name-table.ts";
import { filledIn, isUsableName } from "../names/syntax.ts";
import type { Invite, Invites } from "./invites.ts";
import { idOfInvite, isShared } from "./invites.ts";
import type { Applicant, JoinRecords } from "./join-records.ts";
import { fingerprintOf } from "./join-records.ts";

/** A host whose answer was lost may ask again for this long, though its shared invite has expired. */
const REPEAT_MS = DAY_MS;

/** What a joining host says of itself, and where it came from. */
export interface JoinWish {
  readonly name?: string;
  readonly hostname?: string;
  readonly address?: string;
}

/** The name that is to be certified. */
export interface Granted {
  readonly name: string;
  readonly generation: number;
  readonly ephemeral: boolean;
}

/** `pending`: it waits for approval under that name. */
export interface NotGranted {
  readonly refusal: string;
  readonly temporary?: boolean;
  /** Another token would not help. */
  readonly nameAtFault?: boolean;
  readonly pending?: string;
}

export interface JoiningParts {
  readonly ledger: Ledger;
  readonly names: NameTable;
  readonly invites: Invites;
  readonly joins: JoinRecords;
  readonly labels: ClientLabels;
  readonly tokens: ScopedTokens;
  /** It writes its entry in the transaction that is open. */
  readonly audit: Audit;
}

function waiting(name: string): NotGranted {
  return { refusal: `it waits for \`restpipe ca approve ${name}\` on the server`, temporary: true, pending: name };
}

/** Who gets which name for an invite. Each decision is one transaction, so a use is counted with what it gave. */
export class Joining {
  constructor(private readonly parts: JoiningParts) {}

  /** The hosts that wait for approval, with invites that still work. */
  pending(): PendingHost[] {
    const { joins, invites, tokens, names } = this.parts;
    return joins.recent().flatMap(({ name, invite: hash, key, address, since, turnedDown }) => {
      const invite = invites.find(hash);
      if (!invite || turnedDown) return [];
      const hasEnded = invite.revoked || invite.expires <= Date.now() || tokens.get(invite.by ?? "")?.revoked;
      if (hasEnded) return [];
      const replaces = isShared(invite) ? !!names.get(name) : !!invite.replace;
      return { name, invite: idOfInvite(invite), fingerprint: fingerprintOf(key), address, since, replaces };
    });
  }

  /** By name: when the last invite that is neither used nor revoked expires. */
  invited(): Map<string, number> {
    const { invites, names } = this.parts;
    const open = invites
      .all()
      .filter(
        ({ name, used, revoked, generation }) => !used && !revoked && generation === names.shared.get(name)?.generation,
      );
    return new Map(open.sort((a, b) => a.expires - b.expires).map(({ name, expires }) => [name, expires]));
  }

  /** The id of the invite that let a client in. */
  inviteOf(name: string): string | undefined {
    const record = this.parts.joins.joined.get(name);
    return record && idOfInvite({ hash: record.invite });
  }

  /** Nothing that was queued for a name up to this time was meant for the host that has it now. */
  startOf(name: string): number {
    const record = this.parts.joins.joined.get(name);
    return Math.max(this.parts.ledger.cutoffOf(name), record?.passing ? record.at - 1 : 0);
  }

  /** `hash` is that of the secret, and `key` of the public key. Throws `UserError` if the ledger cannot be written. */
  decide(hash: string, key: string, wish: JoinWish): Granted | NotGranted {
    return this.parts.ledger.write(() => {
      const invite = this.parts.invites.find(hash);
      if (!invite) return { refusal: "the server does not know this token" };
      // The same key may ask again, because the first answer can be lost on its way.
      const given = this.parts.joins.nameOf(hash, key) ?? (invite.usedBy === key ? invite.name : undefined);
      if (given) return this.again(invite, given);
      const lapse = this.lapseOf(invite);
      if (lapse) return { refusal: lapse };
      const applicant = this.parts.joins.applicants.get(key);
      if (applicant?.invite === hash && applicant.turnedDown)
        return { refusal: "the server's operator has turned this host down" };
      const name =
        applicant?.invite === hash && (wish.name || applicant.name) === applicant.name
          ? applicant.name
          : this.nameFor(invite, wish);
      if (typeof name !== "string") return name;
      return invite.approve ? this.apply(invite, key, name, wish) : this.admit(invite, key, name, wish.address);
    });
  }

  /** Returns whether it takes the place of another host. Throws `UserError`. */
  approve(
    name: string,
    fingerprint: string | undefined,
    by: string,
  ): { fingerprint: string; address: string; replaces: boolean } {
    return this.parts.ledger.write(() => {
      const named = this.pending().filter((each) => each.name === name);
      const [chosen, ...others] = named.filter((each) => each.fingerprint.startsWith(fingerprint ?? ""));
      const listed = named.map((each) => `${each.fingerprint} from ${each.address}`).join(", ");
      if (!named.length)
        throw new UserError(
          `No host waits for approval as ${name}.${
            suggest(
              name,
              this.pending().map((each) => each.name),
            ) || " `restpipe ca list` shows those that do."
          }`,
        );
      if (!chosen || others.length)
        throw new UserError(
          `Waiting as ${name}: ${listed}.\nSay which with --key FINGERPRINT. The host's log has its own.`,
        );
      const applicant = this.parts.joins
        .recent()
        .find(({ key }) => fingerprintOf(key) === chosen.fingerprint) as Applicant;
      const invite = this.parts.invites.find(applicant.invite) as Invite;
      const lapse =
        this.lapseOf(invite) ?? (this.parts.names.get(name)?.role === "server" ? "that is a server's name" : undefined);
      if (lapse) throw new UserError(`Cannot approve ${name}: ${lapse}.`);
      if (chosen.replaces && !fingerprint && isShared(invite))
        throw new UserError(
          `Another host has the name ${name}, and approving this one would revoke it.\nIf you mean that, add --key ${chosen.fingerprint}. It asks from ${chosen.address}.`,
        );
      this.parts.audit({
        action: "approve",
        by,
        client: name,
        detail: `key ${chosen.fingerprint} from ${chosen.address}`,
      });
      this.admit(invite, applicant.key, name, chosen.address);
      this.parts.joins.applicants.set(applicant.key, undefined);
      return chosen;
    });
  }

  /** Returns how many hosts were waiting under that name. */
  turnDown(name: string, by: string): number {
    const { joins } = this.parts;
    return this.parts.ledger.write(() => {
      const named = joins.recent().filter((each) => each.name === name && !each.turnedDown);
      for (const each of named) joins.applicants.set(each.key, { ...each, turnedDown: true });
      if (named.length) this.parts.audit({ action: "approve", by, client: name, outcome: "refused" });
      return named.length;
    });
  }

  /** Ends an invite. One that nobody has used takes back the labels that it gave, where they are still as it left them. */
  revoke(invite: Invite, by: string): void {
    const { labels, invites } = this.parts;
    const now = labels.of(invite.name);
    const undone = Object.entries(invite.replaced ?? {}).filter(([key]) => now[key] === invite.labels[key]);
    if (!invite.used && !invite.revoked && undone.length) labels.change([invite.name], new Map(undone));
    invites.revoke(invite);
    this.parts.audit({
      action: "invite-revoke",
      by,
      client: isShared(invite) ? undefined : invite.name,
      detail: `${idOfInvite(invite)} for ${invite.name}`,
    });
  }

  /** Why an invite lets no other host in. */
  lapseOf(invite: Invite): string | undefined {
    const { name, generation, revoked, used, uses, expires, by } = invite;
    if (revoked) return "the token has been revoked";
    if (by && this.parts.tokens.get(by)?.revoked) return "the token was revoked, with the scoped token that made it";
    if (!isShared(invite) && generation !== this.parts.names.get(name)?.generation && !(used && invite.replace))
      return `the token was revoked, with the name ${name}`;
    if (used >= uses)
      return uses === 1 ? "the token has already been used" : `all ${uses} uses of the token have been taken`;
    return expires <= Date.now() ? `the token expired at ${isoTime(expires)}` : undefined;
  }

  private again(invite: Invite, name: string): Granted | NotGranted {
    const entry = this.parts.joins.joined.get(name);
    const { generation, at, ephemeral } = entry?.invite === invite.hash ? entry : { ...invite, at: 0 };
    if (invite.revoked) return { refusal: "the token has been revoked" };
    if (generation !== this.parts.names.get(name)?.generation)
      return { refusal: `the token was revoked, with the name ${name}` };
    const grace = isShared(invite) || invite.approve ? at + REPEAT_MS : 0;
    if (Math.max(invite.expires, grace) <= Date.now())
      return { refusal: `the token expired at ${isoTime(invite.expires)}` };
    return { name, generation, ephemeral: !!ephemeral };
  }

  private nameFor(invite: Invite, { name: asked = "", hostname = "" }: JoinWish): string | NotGranted {
    if (!isShared(invite)) return invite.name;
    const fits = (name: string): boolean => isUsableName(name) && matchesGlob(invite.name, name);
    const isFree = (name: string): boolean =>
      !this.parts.names.get(name) && !this.parts.joins.recent().some((each) => each.name === name && !each.turnedDown);
    const name = asked.toLowerCase().slice(0, 100);
    if (name && !fits(name))
      return {
        refusal: `its --name ${JSON.stringify(name)} does not fit ${invite.name}, which the token is for`,
        nameAtFault: true,
      };
    if (name && (invite.approve ? this.parts.names.get(name)?.role === "server" : !isFree(name)))
      return {
        refusal: `its --name ${name} is taken. Choose another, or free that one with \`restpipe ca forget ${name}\``,
        nameAtFault: true,
      };
    const whole = hostname.toLowerCase().slice(0, 255);
    let chosen = name || [whole.split(".")[0] ?? "", whole].find((each) => fits(each) && isFree(each));
    while (!chosen) chosen = [filledIn(invite.name)].find(isFree);
    return chosen;
  }

  private apply(invite: Invite, key: string, name: string, { address = "" }: JoinWish): NotGranted {
    const { joins } = this.parts;
    const known = joins.applicants.get(key);
    const same = known?.name === name && known.invite === invite.hash;
    // A host asks every few seconds, and the disk need not hear of each time.
    if (same && joins.ageOf(key) < (LIMITS.pendingSeconds * 1000) / 4) return waiting(name);
    if (!known && joins.recent().length >= LIMITS.pendingHosts)
      return { refusal: `${LIMITS.pendingHosts} hosts wait for approval already, which is the most`, temporary: true };
    joins.applicants.set(key, { name, invite: invite.hash, key, address, since: same ? known.since : Date.now() });
    if (!same) this.noteJoin(invite, key, name, address, "pending");
    return waiting(name);
  }

  private noteJoin(invite: Invite, key: string, client: string, address: string, outcome: string, more = ""): void {
    const detail = `key ${fingerprintOf(key)} from ${address || "an unknown address"}${more}`;
    this.parts.audit({ action: "join", by: `invite:${idOfInvite(invite)}`, client, outcome, detail });
  }

  private admit(invite: Invite, key: string, name: string, address = ""): Granted {
    const shared = isShared(invite);
    const known = this.parts.names.get(name);
    const { ephemeral } = invite;
    const unused = this.parts.names.isUnused(name);
    const passing = !!ephemeral && (unused || (shared && this.parts.joins.joined.get(name)?.passing));
    const replaces = known && (shared || invite.replace) && this.parts.names.revoke(name);
    this.noteJoin(invite, key, name, address, "ok", replaces ? "; the name's old certificates are revoked" : "");
    // The name may have lapsed before, and left no trace but the certificates of an earlier generation.
    const generation = this.parts.names.grant(name, "client", {
      atLeast: unused && ephemeral ? nextGeneration(0) : 0,
      passing,
    });
    this.parts.invites.use(invite, key);
    this.parts.joins.joined.set(name, {
      invite: invite.hash,
      key,
      generation,
      at: Date.now(),
      shared,
      ephemeral,
      passing,
    });
    const labels = new Map(Object.entries(invite.labels));
    if (shared && labels.size) this.parts.labels.change([name], labels);
    return { name, generation, ephemeral: !!ephemeral };
  }
}
