import { createPublicKey, sign, verify, type X509Certificate } from "node:crypto";
import { UsageError, UserError } from "../base/errors.ts";
import { isDeploymentName } from "../base/names.ts";
import { Refused } from "../event/failure.ts";
import { hashOf, isHash } from "./blocks.ts";
import { type SigningKey, verifyingKeyOf } from "./keys.ts";
import type { TrackName } from "./tracks.ts";

interface Signable {
  /** The public keys of the fleet's CAs, as base64 SPKI. */
  readonly fleet: readonly string[];
  readonly name: string;
  /** The hash of the revision's root block. */
  readonly content: string;
}

/** What lets a host check its own settings without seeing those of the others. */
export interface EntriesSummary {
  /** The hash of the tree of all entries. */
  readonly tree: string;
  /** The keys that have an entry with no selector, so that no host can be left without them. */
  readonly everywhere: readonly string[];
  /** A person has removed the last entry of the nodes' `trust`, so that hosts are to go back to their own keys. */
  readonly endsTrust?: boolean | undefined;
}

export interface DeployStatement extends Signable {
  readonly kind: "deploy" | "upgrade" | "settings";
  readonly sequence: number;
  /** For an upgrade: hosts that run a later version are to go back to it. */
  readonly older?: boolean | undefined;
  /** For an upgrade: the contents of canaries and pins. A host that runs one of those may go back from it. */
  readonly replaces?: readonly string[] | undefined;
  /** The track that it is for, unless that is the stable one, and the digest of all tracks. */
  readonly track?: TrackName | undefined;
  readonly tracks?: string | undefined;
  /** Only settings have this. */
  readonly entries?: EntriesSummary | undefined;
}

export interface RunStatement extends Signable {
  readonly kind: "run";
  readonly id: string;
  readonly args: readonly string[];
  readonly expires: number;
  /** When it was signed, by the signer's clock. A statement from 1.1.0 does not say. */
  readonly signedAt?: number | undefined;
  /** Over how many files its revision lists the hosts that are to run it. A statement from 1.1.0 is for any host. */
  readonly hostFiles?: number | undefined;
  /** The deployment whose settings the script gets. */
  readonly settingsOf?: string | undefined;
}

/** That the CA whose certificate has the hash in `content` is to follow the one in `fleet`. */
export interface RotationStatement extends Signable {
  readonly kind: "rotation";
}

export type Statement = DeployStatement | RunStatement | RotationStatement;

/** The deployment whose revisions are restpipe's own binaries. */
export const UPGRADE = "restpipe";

const SETTINGS_ENDING = ".settings";

/** The name under which a deployment's settings are signed and rolled out. No deployment can have such a name. */
export function settingsNameOf(deployment: string): string {
  return deployment + SETTINGS_ENDING;
}

export const NODE_SETTINGS = settingsNameOf(UPGRADE);

/** The deployment that a rollout belongs to, whether that is of its code or of its settings. */
export function deploymentOf(name: string): string {
  return name.endsWith(SETTINGS_ENDING) ? name.slice(0, -SETTINGS_ENDING.length) : name;
}

export function isRolloutName(name: unknown): name is string {
  return typeof name === "string" && isDeploymentName(deploymentOf(name));
}

export function kindOfName(name: string): DeployStatement["kind"] {
  if (name.endsWith(SETTINGS_ENDING)) return "settings";
  return name === UPGRADE ? "upgrade" : "deploy";
}

/** A statement as it travels. The text is JSON, and is never written anew. */
export interface Signed {
  readonly text: string;
  readonly key: string;
  readonly signature: string;
}

/** Keeps a signature from meaning anything elsewhere, and versions the text. */
const CONTEXT = "restpipe statement 1\n";
export const MOST_AUTHORITIES = 8;
export const STATEMENT_BYTES = 24 * 1024;
/** No clock, and no host's word, takes a sequence past this. It leaves as much room again for counting up. */
export const SEQUENCE_CEILING = 2 ** 52;

/** How far ahead of a signer's clock it takes a server's word for the last sequence. */
export const CLOCK_SLACK_MS = 600_000;

/**
 * The time, so that a server that understates `last` cannot have new code signed below old. It is above `last` whatever
 * the clocks say. The most that `last` may be rises with time, so that the numbers cannot be used up.
 */
export function nextSequence(last: number, now = Date.now()): number {
  if (!Number.isSafeInteger(last) || last > SEQUENCE_CEILING + Math.max(now, 2 ** 32))
    throw new UserError(`The server gives ${last} as the last sequence, which no restpipe has signed.`);
  return Math.max(last + 1, Math.min(now, SEQUENCE_CEILING));
}

export function signStatement(statement: Statement, { key, publicKey }: SigningKey): Signed {
  const text = JSON.stringify(statement);
  if (Buffer.byteLength(text) > STATEMENT_BYTES)
    throw new UsageError(`The arguments are too long: all that is signed must fit in ${STATEMENT_BYTES} bytes.`);
  return { text, key: publicKey, signature: sign(null, Buffer.from(CONTEXT + text), key).toString("base64url") };
}

function isTexts(list: unknown): list is string[] {
  return Array.isArray(list) && list.every((each) => typeof each === "string");
}

function isWellFormed(statement: Statement): boolean {
  if (!isTexts(statement.fleet) || statement.fleet.length > MOST_AUTHORITIES || !isHash(statement.content))
    return false;
  if (statement.kind === "rotation") return true;
  if (statement.kind === "run")
    return /^[\da-f]{32}$/.test(statement.id) && isTexts(statement.args) && Number.isSafeInteger(statement.expires);
  const { kind, name, sequence, entries, track, replaces = [] } = statement;
  if (track && !(["canary", "pinned"].includes(track.kind) && typeof track.to === "string")) return false;
  if (!isTexts(replaces)) return false;
  if (kind === "settings" && !(isHash(entries?.tree) && isTexts(entries.everywhere))) return false;
  return isRolloutName(name) && Number.isSafeInteger(sequence) && sequence > 0;
}

/** What the key that it names has signed. It says nothing of whether to trust that key. Throws `Refused`. */
export function openStatement<Kind extends Statement["kind"]>(signed: Signed, kind: Kind): Statement & { kind: Kind } {
  let statement: Statement | undefined;
  try {
    const key = verifyingKeyOf(signed.key);
    const bytes = Buffer.from(CONTEXT + signed.text);
    const fits = typeof signed.text === "string" && bytes.length <= CONTEXT.length + STATEMENT_BYTES;
    if (key && fits && verify(null, bytes, key, Buffer.from(signed.signature, "base64url")))
      statement = JSON.parse(signed.text);
  } catch {
    // Whatever is malformed is not signed.
  }
  if (!statement) throw new Refused("Denied", "The statement's signature is not valid.");
  if (statement.kind !== kind || !isWellFormed(statement))
    throw new Refused("Denied", `The statement is not a well-formed one of the kind "${kind}".`);
  return statement as Statement & { kind: Kind };
}

/** A server's CAs, as a statement names them. */
export function fleetOf(authorities: readonly X509Certificate[]): string[] {
  const keys = authorities.map(({ publicKey }) => publicKey.export({ type: "spki", format: "der" }).toString("base64"));
  return [...new Set(keys)].slice(0, MOST_AUTHORITIES);
}

/** A fleet's CAs as people compare them. */
export function fingerprintOfFleet(fleet: readonly string[]): string {
  return hashOf([...new Set(fleet)].sort().join()).slice(0, 32);
}

/** The first certificate, and then those of the others that lead up from it. Any can be put in a bundle. */
function pathIn([own, ...others]: readonly X509Certificate[]): X509Certificate[] {
  const path = own ? [own] : [];
  for (const certificate of path)
    path.push(...others.filter((each) => each.ca && !path.includes(each) && certificate.verify(each.publicKey)));
  return path;
}

/** Whether one of the fleet's CAs has issued this bundle's first certificate, directly or through intermediates. */
export function isInFleet({ fleet }: Pick<Statement, "fleet">, bundle: readonly X509Certificate[]): boolean {
  const path = pathIn(bundle);
  return fleet.some((text) => {
    try {
      const key = createPublicKey({ key: Buffer.from(text, "base64"), format: "der", type: "spki" });
      return path.some((certificate) => certificate.verify(key));
    } catch {
      return false;
    }
  });
}
