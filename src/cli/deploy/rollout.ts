import { UsageError, UserError } from "../../base/errors.ts";
import * as kinds from "../../config/kinds.ts";
import { readTrusted, trusted } from "../../config/trust.ts";
import { shortHash } from "../../deploy/blocks.ts";
import type { DeployPlan } from "../../deploy/hub/plan.ts";
import type { DeployRequest } from "../../deploy/hub/track-change.ts";
import type { SigningKey } from "../../deploy/keys.ts";
import {
  checkOwnKey,
  chooseKept,
  contradictionOf,
  type KeptRevision,
  keptRevisionsOf,
  revisionNamed,
  signedAtOf,
  type Wish,
} from "../../deploy/signer/choice.ts";
import type { SignedEntry } from "../../deploy/signer/record.ts";
import { type StandingTrack, signTracks, standingTracksOf } from "../../deploy/signer/tracks-choice.ts";
import { kindOfName, openStatement, type Signed, UPGRADE } from "../../deploy/statement.ts";
import { beginsStableRollout, digestOfTracks, isSameTrack, markOfTrack } from "../../deploy/tracks.ts";
import type { Input, Option } from "../command.ts";
import { out } from "../output.ts";
import type { Proposal } from "./deploy-plan.ts";
import { downgradesOf, lossesOf, narrowedTo, printPlan, unmatched } from "./deploy-plan.ts";
import { commandFor } from "./deployments.ts";
import { printFiles, warnOfFiles } from "./gathered.ts";
import { PACING_OPTIONS, pacingIn, printLosses, resume, SEQUENCE, sendAndFollow } from "./sending.ts";
import { CodeSigner } from "./signer.ts";
import { type HubFront, hubFront, TO } from "./signing.ts";
import {
  concernedBy,
  endedBy,
  intentIn,
  lossesOnTracks,
  MESSAGE,
  notesOnReturn,
  notesOnTracks,
  TRACK_OPTIONS,
  type TrackIntent,
  tracksAfter,
} from "./track-plan.ts";

// What `deploy` and `upgrade` share: from the plan to the last host.

const REVISION: kinds.Kind<string> = {
  hint: "HASH",
  parse(raw): string {
    const given = String(raw).toLowerCase();
    if (/^[\da-f]{4,64}$/.test(given)) return given;
    throw new kinds.ValueError("expected a revision's hash, or at least its first four digits");
  },
};

export const ROLLOUT_OPTIONS: Record<string, Option> = {
  to: { kind: TO, help: "The hosts that are to run it", defaultText: "as last time" },
  ...PACING_OPTIONS,
  yes: { kind: kinds.flag, help: "Go ahead though hosts would lose it, or callers a method or a compatible schema" },
  rollback: { kind: kinds.flag, help: "Deploy the last good revision again" },
  ...TRACK_OPTIONS,
  revision: { kind: REVISION, help: "With no FILE: the revision to sign anew, go back to, pin or try as a canary" },
  trust: { kind: trusted, help: "With no FILE: another key whose revisions this one may sign anew; repeatable" },
};

/** Chooses among the revisions that the server has. Throws `UserError` unless that one may be signed anew. */
function chooseFor(
  { action, subject }: TrackIntent,
  kept: readonly KeptRevision[],
  tracks: readonly StandingTrack[],
  wish: Wish,
  entries: readonly SignedEntry[],
): KeptRevision {
  const { name, revision } = wish;
  const all = [...kept, ...tracks.map((track) => track.kept)];
  const canary = tracks.find(({ kind }) => kind === "canary")?.kept;
  if (action === "again" || action === "rollback") return chooseKept(revision ? all : kept, wish, entries);
  if (action === "promote") {
    if (!canary) throw new UserError(`${name} has no canary to promote.`);
    if (canary.content.startsWith(revision ?? "")) return canary;
    throw new UserError(`The canary of ${name} is not ${revision}, but ${shortHash(canary.content)}.`);
  }
  if (revision) return revisionNamed(all, name, revision);
  if (subject?.kind !== "canary") return kept[0] as KeptRevision;
  if (canary) return canary;
  throw new UsageError("A canary takes a FILE, or --revision.");
}

const ORIGINS: Partial<Record<TrackIntent["action"], string>> = {
  rollback: "the last good one",
  promote: "the canary, promoted",
  abort: "the stable one",
  unpin: "the stable one",
  pin: "for the pin to hold",
};

function proposalOf(
  chosen: KeptRevision,
  { action }: TrackIntent,
  wish: Wish,
  entries: readonly SignedEntry[],
): Proposal {
  const { content, sequence, offers, release, proven, statement } = chosen;
  checkOwnKey(chosen, wish);
  const version = release && (proven ? release : `said by the server to be ${release}`);
  const origin = [version, wish.revision && wish.rollback ? "an earlier one" : (ORIGINS[action] ?? "signed anew")]
    .filter(Boolean)
    .join(", ");
  const isRecorded = (entry: SignedEntry): boolean =>
    entry.content === content || (!!entry.tracks && entry.tracks === statement.tracks);
  const caution =
    wish.revision || entries.some(isRecorded)
      ? undefined
      : `It was signed at ${signedAtOf(sequence)}. This machine has no record of it, so the server has chosen it.${beginsStableRollout(action) ? ` To choose it yourself, add --revision ${shortHash(content)}.` : ""}`;
  return { content, offers, release, origin, caution, earlierSequence: sequence };
}

/** Asks for the plan. Throws `UserError` unless the server can do what is meant. */
async function planFor(
  front: HubFront,
  name: string,
  asked: string | undefined,
  { action, subject }: TrackIntent,
): Promise<DeployPlan> {
  const query = Object.entries({ to: asked, track: subject?.to }).flatMap(([key, value]) =>
    value ? `${key}=${encodeURIComponent(value)}` : [],
  );
  const plan = await front.ask<DeployPlan>(`/_/deployments/${name}/plan${query.length ? `?${query.join("&")}` : ""}`);
  if (asked && plan.to !== asked)
    throw new UserError(`The server has made its plan for ${plan.to}, and not for ${asked}.`);
  if (!plan.tracks && (action === "promote" || !beginsStableRollout(action)))
    throw new UserError("That server is too old for canaries and pins. Upgrade it to restpipe 1.2.0 or later.");
  if (action !== "deploy" && !plan.kept.length) {
    const first =
      name === UPGRADE && subject
        ? "Send the binary that the hosts run now, which restarts none of them"
        : "To make it";
    throw new UserError(
      `There is no deployment named ${name}.\n${first}: ${commandFor(name)} FILE --to SELECTOR --sign KEY`,
    );
  }
  if (plan.to === null)
    throw new UsageError(`Missing --to SELECTOR, since there is none to remember. For every host, write --to '*'.`);
  return plan;
}

/** Checks the files at once, and returns the slower work of making a revision of them. */
type FromFiles = (key: SigningKey | undefined) => (() => Promise<Proposal>) | Promise<() => Promise<Proposal>>;

/** With no files, it is a revision that the server has. Returns the exit code. */
export async function rollOut(input: Input, name: string, fromFiles: FromFiles | undefined): Promise<number> {
  const [dryRun, yes] = ["dryRun", "yes"].map((flag) => input.get(flag, kinds.flag));
  if (input.get("resume", kinds.flag)) return resume(input, name, fromFiles && "file");
  const intent = intentIn(input, !!fromFiles);
  const { action, subject } = intent;
  const rollback = action === "rollback";
  const pacing = pacingIn(input);
  const asked = input.get("to", TO);
  const message = input.get("message", MESSAGE);
  const revision = input.get("revision", REVISION);
  if (revision && fromFiles) throw new UsageError("--revision takes no file. It names a revision that the server has.");
  const signer = new CodeSigner(input);
  const { key, record } = signer;
  const keys = key && readTrusted([key.publicKey, ...(input.get("trust", trusted) ?? [])]);
  const wish = { name, rollback, revision, keys, above: input.get("above", SEQUENCE) };
  const propose = await fromFiles?.(key);
  const front = await hubFront(input);
  const plan = signer.checkFleet(front.address, await planFor(front, name, asked, intent));

  const entries = record.entriesOf(plan.fleet, name);
  const kept = action === "deploy" ? [] : keptRevisionsOf(name, plan, entries);
  const standing = standingTracksOf(plan, wish, entries, action !== "deploy");
  const proposal = propose
    ? await propose()
    : proposalOf(chooseFor(intent, kept, standing.tracks, wish, entries), intent, wish, entries);
  const { built, gathering, content, commit } = proposal;
  // After a restore, the server must be told again of the end of a track.
  const endable =
    action === "abort" || action === "unpin" ? [...standing.tracks, ...standing.withdrawn] : standing.tracks;
  const ended = endedBy(name, intent, endable, subject ? undefined : content);
  // A change to another track signs the stable revision anew too.
  const carried = beginsStableRollout(action) ? undefined : (kept[0] as KeptRevision);
  if (carried) checkOwnKey(carried, wish);
  const contradiction =
    action !== "deploy" && action !== "again" && !rollback && kept[0] && contradictionOf(kept[0], kept[0], entries);

  const own = narrowedTo(plan, concernedBy(intent, plan, standing.tracks, ended));
  const isReturn = !!carried && !subject;
  const downgrades = name === UPGRADE && !isReturn ? downgradesOf(own, proposal) : [];
  const ofRevision =
    name === UPGRADE
      ? [...downgrades, ...(carried ? [] : unmatched(plan))]
      : isReturn
        ? []
        : lossesOf(name, own, proposal);
  const ofTracks = lossesOnTracks(name, intent, plan, standing.tracks, ended, content);
  const losses = [...ofRevision, ...ofTracks, ...standing.losses, ...(contradiction ? [contradiction] : [])];
  const request = { to: plan.to as string, ...pacing, rollback };
  const replaced = isReturn ? ended : standing.tracks.find((track) => isSameTrack(track, subject));
  const before = replaced?.content ?? (plan.kept[0] && openStatement(plan.kept[0].signed, kindOfName(name)).content);
  const shown = { ...request, to: (subject ?? replaced)?.to ?? request.to };
  printPlan(name, own, proposal, before, shown, signer.isFirstUse(front.address, plan));
  const notes = [
    ...notesOnTracks(name, intent, plan, standing.tracks, ended),
    ...(isReturn && ended ? notesOnReturn(standing.tracks, ended) : []),
  ];
  for (const note of notes) out.log(note);
  if (gathering) warnOfFiles(gathering);
  printLosses(losses);
  out.result({
    name,
    revision: shortHash(content),
    ...shown,
    connected: own.connected,
    absent: own.absent,
    losses,
    notes,
  });
  if (dryRun && gathering) printFiles(gathering);
  if (dryRun || !key) return 0;
  if (losses.length && !yes) throw new UserError("Nothing was deployed. To go ahead all the same, add --yes.");

  if (built) await front.upload(built);
  const older = name === UPGRADE && (downgrades.length > 0 || rollback || action === "pin");
  const begun = subject && { ...subject, content, older };
  const tracks = tracksAfter(standing.tracks, ended, begun);
  const stable = carried ? { ...carried, older: carried.statement.older } : { ...proposal, older };
  const send = (sequence: number): Promise<unknown> => {
    const [signed, ...others] = signTracks(
      { fleet: plan.fleet, name, sequence },
      stable,
      tracks,
      standing.replaces,
      key,
    );
    const change = {
      action,
      tracks: others,
      subject: begun && tracks.indexOf(begun),
      base: plan.kept[0]?.signed.signature ?? null,
    };
    return front.ask(`/_/deployments/${name}`, {
      signed: signed as Signed,
      ...request,
      ...change,
      message,
      commit,
    } satisfies DeployRequest);
  };
  const sending = {
    ...stable,
    tracks: digestOfTracks(stable.content, tracks),
    marks: tracks.length ? tracks.map(markOfTrack) : undefined,
    focus: subject ?? (isReturn ? new Set(ended?.hosts) : ("stable" as const)),
    send,
  };
  return sendAndFollow(input, { front, signer, plan, wish }, sending);
}
