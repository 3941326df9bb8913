import { UserError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { matchesGlob } from "../base/names.ts";
import { DAY_MS, isoTime } from "../base/time.ts";
import { suggest } from "../config/suggest.ts";
import { nextGeneration } from "../transport/tls/serials.ts";
import type { Applicant } from "./entrants.ts";
import { fingerprintOf } from "./entrants.ts";
import type { Invite } from "./invites.ts";
import { idOfInvite, isShared } from "./invites.ts";
import type { Ledger } from "./ledger.ts";
import { filledIn, isUsableName } from "./names.ts";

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

function waiting(name: string): NotGranted {
  return { refusal: `it waits for \`restpipe ca approve ${name}\` on the server`, temporary: true, pending: name };
}

/** Who gets which name for an invite. Each decision is one transaction, so a use is counted with what it gave. */
export class Joining {
  constructor(private readonly ledger: Ledger) {}

  /** `hash` is that of the secret, and `key` of the public key. Throws `UserError` if the ledger cannot be written. */
  decide(hash: string, key: string, wish: JoinWish): Granted | NotGranted {
    const { ledger } = this;
    return ledger.write(() => {
      const invite = ledger.invites.find(hash);
      if (!invite) return { refusal: "the server does not know this token" };
      // The same key may ask again, because the first answer can be lost on its way.
      const given = ledger.entrants.nameOf(hash, key) ?? (invite.usedBy === key ? invite.name : undefined);
      if (given) return this.again(invite, given);
      const lapse = this.lapseOf(invite);
      if (lapse) return { refusal: lapse };
      const applicant = ledger.entrants.applicants.get(key);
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
  approve(name: string, fingerprint: string | undefined): { fingerprint: string; address: string; replaces: boolean } {
    const { ledger } = this;
    return ledger.write(() => {
      const named = ledger.pending().filter((each) => each.name === name);
      const [chosen, ...others] = named.filter((each) => each.fingerprint.startsWith(fingerprint ?? ""));
      const listed = named.map((each) => `${each.fingerprint} from ${each.address}`).join(", ");
      if (!named.length)
        throw new UserError(
          `No host waits for approval as ${name}.${
            suggest(
              name,
              ledger.pending().map((each) => each.name),
            ) || " `restpipe ca list` shows those that do."
          }`,
        );
      if (!chosen || others.length)
        throw new UserError(
          `Waiting as ${name}: ${listed}.\nSay which with --key FINGERPRINT. The host's log has its own.`,
        );
      const applicant = ledger.entrants
        .recent()
        .find(({ key }) => fingerprintOf(key) === chosen.fingerprint) as Applicant;
      const invite = ledger.invites.find(applicant.invite) as Invite;
      const lapse =
        this.lapseOf(invite) ?? (ledger.get(name)?.role === "server" ? "that is a server's name" : undefined);
      if (lapse) throw new UserError(`Cannot approve ${name}: ${lapse}.`);
      const replaces = isShared(invite) ? !!ledger.get(name) : !!invite.replace;
      if (replaces && !fingerprint && isShared(invite))
        throw new UserError(
          `Another host has the name ${name}, and approving this one would revoke it.\nIf you mean that, add --key ${chosen.fingerprint}. It asks from ${chosen.address}.`,
        );
      ledger.notes.add({ action: "approve", client: name, detail: `key ${chosen.fingerprint} from ${chosen.address}` });
      this.admit(invite, applicant.key, name, chosen.address);
      ledger.entrants.applicants.set(applicant.key, undefined);
      return { ...chosen, replaces };
    });
  }

  /** Returns how many hosts were waiting under that name. */
  turnDown(name: string): number {
    const { entrants } = this.ledger;
    return this.ledger.write(() => {
      const named = entrants.recent().filter((each) => each.name === name && !each.turnedDown);
      for (const each of named) entrants.applicants.set(each.key, { ...each, turnedDown: true });
      if (named.length) this.ledger.notes.add({ action: "approve", client: name, outcome: "refused" });
      return named.length;
    });
  }

  /** Ends an invite. One that nobody has used takes back the labels that it gave, where they are still as it left them. */
  revoke(invite: Invite): void {
    const { labels, invites } = this.ledger;
    const now = labels.of(invite.name);
    const undone = Object.entries(invite.replaced ?? {}).filter(([key]) => now[key] === invite.labels[key]);
    if (!invite.used && !invite.revoked && undone.length) labels.change([invite.name], new Map(undone));
    invites.revoke(invite);
    this.ledger.notes.add({
      action: "invite-revoke",
      client: isShared(invite) ? undefined : invite.name,
      detail: `${idOfInvite(invite)} for ${invite.name}`,
    });
  }

  /** Why an invite lets no other host in. */
  lapseOf(invite: Invite): string | undefined {
    const { name, generation, revoked, used, uses, expires, by } = invite;
    if (revoked) return "the token has been revoked";
    if (by && this.ledger.tokens.get(by)?.revoked) return "the token was revoked, with the scoped token that made it";
    if (!isShared(invite) && generation !== this.ledger.get(name)?.generation && !(used && invite.replace))
      return `the token was revoked, with the name ${name}`;
    if (used >= uses)
      return uses === 1 ? "the token has already been used" : `all ${uses} uses of the token have been taken`;
    return expires <= Date.now() ? `the token expired at ${isoTime(expires)}` : undefined;
  }

  private again(invite: Invite, name: string): Granted | NotGranted {
    const entry = this.ledger.entrants.entries.get(name);
    const { generation, at, ephemeral } = entry?.invite === invite.hash ? entry : { ...invite, at: 0 };
    if (invite.revoked) return { refusal: "the token has been revoked" };
    if (generation !== this.ledger.get(name)?.generation)
      return { refusal: `the token was revoked, with the name ${name}` };
    const grace = isShared(invite) || invite.approve ? at + REPEAT_MS : 0;
    if (Math.max(invite.expires, grace) <= Date.now())
      return { refusal: `the token expired at ${isoTime(invite.expires)}` };
    return { name, generation, ephemeral: !!ephemeral };
  }

  private nameFor(invite: Invite, { name: asked = "", hostname = "" }: JoinWish): string | NotGranted {
    const { ledger } = this;
    if (!isShared(invite)) return invite.name;
    const fits = (name: string): boolean => isUsableName(name) && matchesGlob(invite.name, name);
    const isFree = (name: string): boolean =>
      !ledger.get(name) && !ledger.entrants.recent().some((each) => each.name === name && !each.turnedDown);
    const name = asked.toLowerCase().slice(0, 100);
    if (name && !fits(name))
      return {
        refusal: `its --name ${JSON.stringify(name)} does not fit ${invite.name}, which the token is for`,
        nameAtFault: true,
      };
    if (name && (invite.approve ? ledger.get(name)?.role === "server" : !isFree(name)))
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
    const { entrants } = this.ledger;
    const known = entrants.applicants.get(key);
    const same = known?.name === name && known.invite === invite.hash;
    // A host asks every few seconds, and the disk need not hear of each time.
    if (same && entrants.ageOf(key) < (LIMITS.pendingSeconds * 1000) / 4) return waiting(name);
    if (!known && entrants.recent().length >= LIMITS.pendingHosts)
      return { refusal: `${LIMITS.pendingHosts} hosts wait for approval already, which is the most`, temporary: true };
    entrants.applicants.set(key, { name, invite: invite.hash, key, address, since: same ? known.since : Date.now() });
    if (!same) this.noteJoin(invite, key, name, address, "pending");
    return waiting(name);
  }

  private noteJoin(invite: Invite, key: string, client: string, address: string, outcome: string, more = ""): void {
    const detail = `key ${fingerprintOf(key)} from ${address || "an unknown address"}${more}`;
    this.ledger.notes.add({ action: "join", by: `invite:${idOfInvite(invite)}`, client, outcome, detail });
  }

  private admit(invite: Invite, key: string, name: string, address = ""): Granted {
    const { ledger } = this;
    const shared = isShared(invite);
    const known = ledger.get(name);
    const { ephemeral } = invite;
    const unused = !known && (!ledger.names.get(name) || !!ledger.forgotten.get(name)?.passing);
    const passing = !!ephemeral && (unused || (shared && ledger.entrants.entries.get(name)?.passing));
    const replaces = known && (shared || invite.replace) && ledger.revoke(name);
    this.noteJoin(invite, key, name, address, "ok", replaces ? "; the name's old certificates are revoked" : "");
    // The name may have lapsed before, and left no trace but the certificates of an earlier generation.
    const generation = ledger.grant(name, "client", { atLeast: unused && ephemeral ? nextGeneration(0) : 0, passing });
    ledger.invites.use(invite, key);
    ledger.entrants.entries.set(name, {
      invite: invite.hash,
      key,
      generation,
      at: Date.now(),
      shared,
      ephemeral,
      passing,
    });
    const labels = new Map(Object.entries(invite.labels));
    if (shared && labels.size) ledger.labels.change([name], labels);
    return { name, generation, ephemeral: !!ephemeral };
  }
}
