import { UserError } from "../../base/errors.ts";
import { isoTime } from "../../base/time.ts";
import type { Offer } from "../../offers/offers.ts";
import { hashOf, shortHash } from "../blocks.ts";
import type { SignerPlan } from "../hub/plan.ts";
import { rootIn } from "../revision.ts";
import type { DeployStatement, Signed } from "../statement.ts";
import { CLOCK_SLACK_MS, deploymentOf, kindOfName, nextSequence, openStatement } from "../statement.ts";
import type { SignedEntry } from "./record.ts";

// What a signer makes of a server's plan. It believes its own signatures and its own record, and no more. There is no I/O here.

/** A revision that the server has, under a statement that has been verified. */
export interface KeptRevision {
  readonly content: string;
  readonly sequence: number;
  readonly key: string;
  readonly offers: readonly Offer[] | undefined;
  /**
   * The version of an upgrade. With a 1.1.0 server and no record, it is only that server's word, and so is not
   * `proven`.
   */
  readonly release: string | undefined;
  readonly proven: boolean;
  readonly statement: DeployStatement;
}

export interface Wish {
  readonly name: string;
  readonly rollback: boolean;
  /** The start of the hash that the user has asked for. It overrides the record. */
  readonly revision: string | undefined;
  /** A sequence that the user knows some hosts to hold. */
  readonly above: number | undefined;
  /** The keys whose statements may be signed anew. A dry run with no key has none. */
  readonly keys: ReadonlySet<string> | undefined;
}

export function signedAtOf(sequence: number): string {
  return isoTime(Math.min(sequence, 8e15)) ?? "";
}

/** What this machine has signed for the fleet stays its own, however many times the fleet's CA has changed since. */
function isOfFleet(statement: DeployStatement, plan: SignerPlan, entries: readonly SignedEntry[]): boolean {
  const fleet = [...plan.fleet, ...(plan.formerFleet ?? [])];
  const isRecorded = ({ sequence, content }: SignedEntry): boolean =>
    sequence === statement.sequence && content === statement.content;
  return statement.fleet.some((each) => fleet.includes(each)) || entries.some(isRecorded);
}

/** Throws. */
function verified(name: string, plan: SignerPlan, signed: Signed, entries: readonly SignedEntry[]): DeployStatement {
  const statement = openStatement(signed, kindOfName(name));
  if (statement.name === name && isOfFleet(statement, plan, entries)) return statement;
  const fix =
    name === deploymentOf(name)
      ? `Deploy ${name} from its files.`
      : "Run this on the machine that signed it, or add --fresh and give all the settings again.";
  throw new UserError(`The server gave a statement that was signed for another deployment or fleet. ${fix}`);
}

/** The server's revisions, without the earlier ones that were signed for a CA that the fleet has left behind. */
function usableOf(name: string, plan: SignerPlan, entries: readonly SignedEntry[]): SignerPlan["kept"] {
  return plan.kept.filter(({ signed }, at) => !at || isOfFleet(openStatement(signed, kindOfName(name)), plan, entries));
}

/** The newest first. Throws. */
export function keptRevisionsOf(
  name: string,
  plan: SignerPlan,
  entries: readonly SignedEntry[],
  kept = usableOf(name, plan, entries),
): KeptRevision[] {
  return kept.map(({ signed, offers, release: claimed, root }) => {
    const statement = verified(name, plan, signed, entries);
    const { content, sequence } = statement;
    const recorded = entries.find((each) => each.content === content)?.release;
    const known = root && hashOf(root) === content ? rootIn(root).release : recorded;
    return {
      content,
      sequence,
      key: signed.key,
      offers,
      release: known ?? claimed,
      proven: !claimed || !!known,
      statement,
    };
  });
}

function described({ content, sequence }: Pick<SignedEntry, "content" | "sequence">): string {
  return `${shortHash(content)} (signed at ${signedAtOf(sequence)})`;
}

/** How the server's account of a deployment contradicts the record, if it does. */
export function contradictionOf(
  newest: KeptRevision,
  chosen: KeptRevision,
  entries: readonly SignedEntry[],
): string | undefined {
  const last = entries.findLast(({ fate }) => fate !== "signed");
  if (last && last.sequence > newest.sequence && last.content !== newest.content)
    return `The server gives ${described(newest)} as the newest, but ${described(last)} was sent from here after it.`;
  if (chosen === newest) return undefined;
  const subject = `The server gives ${described(chosen)} as the last good one`;
  const since = entries.filter(({ sequence }) => sequence >= chosen.sequence);
  const fate = since.findLast(({ content, fate }) => content === chosen.content && fate !== "signed")?.fate;
  if (chosen.sequence > newest.sequence) return `${subject}, but it is later than the one that stands.`;
  if (fate === "withdrawn") return `${subject}, but it was rolled back from here.`;
  if (fate === "stopped") return `${subject}, but its rollout stopped.`;
  const skipped = since.findLast(
    ({ content, fate }) => fate === "good" && content !== chosen.content && content !== newest.content,
  );
  return skipped && `${subject}, but the rollout of the later ${described(skipped)} went well.`;
}

/** Finds a revision by the start of its hash. Throws `UserError`, which lists those that there are. */
export function revisionNamed(kept: readonly KeptRevision[], name: string, start: string): KeptRevision {
  const distinct = kept.filter((each) => each === kept.find(({ content }) => content === each.content));
  const [found, other] = distinct.filter(({ content }) => content.startsWith(start));
  if (found && !other) return found;
  const list = distinct.map(described).join(", ") || "none";
  if (found) throw new UserError(`More than one revision of ${name} starts with ${start}: ${list}.`);
  throw new UserError(`The server has no revision ${start} of ${name} to choose. It has: ${list}.`);
}

function namedAmong(kept: readonly KeptRevision[], { name, revision = "", rollback }: Wish): KeptRevision {
  const [newest] = kept as [KeptRevision];
  if (rollback)
    return revisionNamed(
      kept.filter(({ content }) => content !== newest.content),
      name,
      revision,
    );
  if (newest.content.startsWith(revision)) return newest;
  throw new UserError(
    `The server's newest revision of ${name} is not ${revision}, but ${described(newest)}. To go back, add --rollback.`,
  );
}

/** Throws `UserError` unless one of the signer's keys has signed it. */
export function checkOwnKey({ content, key }: KeptRevision, { keys }: Pick<Wish, "keys">): void {
  if (keys && !keys.has(key))
    throw new UserError(
      `The revision ${shortHash(content)} was signed with another key, ${key}, so this one cannot vouch for it.\nIf that key is one of yours, add --trust and that key, from your own records. Or deploy it from its files.`,
    );
}

/** The newest revision, or a good one before it. Throws `UserError` unless it may be signed anew. */
export function chooseKept(kept: readonly KeptRevision[], wish: Wish, entries: readonly SignedEntry[]): KeptRevision {
  const { name, rollback, revision } = wish;
  const [newest] = kept as [KeptRevision];
  const usual = rollback ? kept.find(({ content }) => content !== newest.content) : newest;
  const chosen = revision ? namedAmong(kept, wish) : usual;
  if (!chosen)
    throw new UserError(
      `${name} has no earlier good revision to go back to. \`restpipe undeploy ${name}\` removes it.`,
    );
  checkOwnKey(chosen, wish);
  const contradiction = !revision && contradictionOf(newest, chosen, entries);
  if (contradiction)
    throw new UserError(
      `${contradiction} Nothing was signed.\nThe server may have been restored, a colleague may have gone back from another machine, or the server may be lying. If you do mean that revision, add --revision ${shortHash(chosen.content)}. Or deploy the one that you want from its files.`,
    );
  return chosen;
}

/**
 * The sequence to sign. The server's last one counts if it is near this clock, or if a trusted key is shown to have signed
 * it. Otherwise it is `ignored`, since hosts would hold a high one against every honest statement that follows.
 */
export function chooseSequence(
  { name, keys, above = 0 }: Wish,
  plan: SignerPlan,
  entries: readonly SignedEntry[],
  now = Date.now(),
): { sequence: number; ignored: boolean } {
  const provenBy = (signed: Signed | undefined): number => {
    try {
      return signed && keys?.has(signed.key) ? verified(name, plan, signed, entries).sequence : 0;
    } catch {
      return 0;
    }
  };
  const known = Math.max(
    above,
    ...plan.kept.map(({ signed }) => provenBy(signed)),
    provenBy(plan.removed),
    ...entries.map(({ sequence }) => sequence),
  );
  const believable = Number.isSafeInteger(plan.sequence) && plan.sequence <= Math.max(known, now + CLOCK_SLACK_MS);
  return { sequence: nextSequence(believable ? Math.max(known, plan.sequence) : known, now), ignored: !believable };
}

/** The entries once the server has accepted the last of them. `after` is the sequence of the revision that a rollback goes to. */
export function afterSending(
  entries: readonly SignedEntry[],
  sent: SignedEntry,
  after = Number.POSITIVE_INFINITY,
): SignedEntry[] {
  return entries.map((entry) => {
    if (entry.sequence === sent.sequence) return { ...entry, fate: "sent" };
    const passed = entry.sequence > after && entry.sequence < sent.sequence && entry.content !== sent.content;
    return passed ? { ...entry, fate: "withdrawn" } : entry;
  });
}
