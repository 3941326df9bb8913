import { type KeyObject, sign, verify, X509Certificate } from "node:crypto";
import { hashOf } from "../deploy/blocks.ts";
import { fleetOf, openStatement, type RotationStatement, type Signed } from "../deploy/statement.ts";

// What is signed when a fleet changes its CA, and how it is checked. There is no I/O here.

/** The first `Hello.level` that can follow a change of CA. */
export const ROTATION_LEVEL = 4;
/** How many earlier changes a server tells its hosts of, so that they take what was signed before those. */
export const MOST_EARLIER = 4;
export const MOST_STATEMENTS = 4;

/** That one CA is to follow another. Both have signed it, and so have one or more operators. */
export interface Succession {
  /** The two certificates, as PEM. */
  readonly old: string;
  readonly next: string;
  readonly byOld: string;
  readonly byNext: string;
  readonly statements: readonly Signed[];
}

export type RotationPhase = "moving" | "finished" | "aborted";

/** What a server tells its hosts. Nothing in it is believed without a proof. */
export interface RotationNotice {
  readonly succession: Succession;
  readonly phase: RotationPhase;
  /** After an abort: the new CA's own word that it is not to be trusted. */
  readonly renunciation?: string | undefined;
  /** The changes that have been finished, the latest first. */
  readonly lineage?: readonly Succession[] | undefined;
}

/** A node's request for a certificate from the new CA. The keys are base64 SPKI, and the old one has signed the new. */
export interface MoveRequest {
  readonly name: string;
  readonly oldKey: string;
  readonly newKey: string;
  readonly signature: string;
}

type CaPair = Pick<Succession, "old" | "next">;

/** A CA as a statement names it. */
export function keyOfCa(pem: string): string {
  return fleetOf([new X509Certificate(pem)])[0] as string;
}

export function subjectOf(pem: string): string {
  return new X509Certificate(pem).subject;
}

export function isIssuedBy(certificate: X509Certificate, ca: string): boolean {
  return certificate.verify(new X509Certificate(ca).publicKey);
}

function bytesOf(purpose: string, { old, next }: CaPair): Buffer {
  return Buffer.from(`restpipe rotation 1\n${purpose}\n${keyOfCa(old)}\n${hashOf(new X509Certificate(next).raw)}`);
}

/** `purpose` is `succession`, `renunciation`, or `move NAME KEY`. */
export function signFor(purpose: string, pair: CaPair, key: KeyObject): string {
  return sign("sha256", bytesOf(purpose, pair), key).toString("base64url");
}

export function isSignedFor(purpose: string, pair: CaPair, key: KeyObject, signature: string | undefined): boolean {
  return !!signature && verify("sha256", bytesOf(purpose, pair), key, Buffer.from(signature, "base64url"));
}

export function movePurpose({ name, newKey }: Pick<MoveRequest, "name" | "newKey">): string {
  return `move ${name} ${newKey}`;
}

/** Whether both CAs have signed it. The old one's key may be a thief's, but the new one cannot be another fleet's CA. */
export function isSound(succession: Succession): boolean {
  try {
    const isBy = (ca: string, signature: string): boolean =>
      isSignedFor("succession", succession, new X509Certificate(ca).publicKey, signature);
    return isBy(succession.old, succession.byOld) && isBy(succession.next, succession.byNext);
  } catch {
    return false;
  }
}

export function statementOf({ old, next }: CaPair): RotationStatement {
  return { kind: "rotation", fleet: [keyOfCa(old)], name: "ca", content: hashOf(new X509Certificate(next).raw) };
}

/** The keys of the operators who have signed it. */
export function signersOf(succession: Succession): string[] {
  return succession.statements.slice(0, MOST_STATEMENTS).flatMap((signed) => {
    try {
      return Bun.deepEquals(openStatement(signed, "rotation"), statementOf(succession)) ? signed.key : [];
    } catch {
      return [];
    }
  });
}

/** A fleet's CAs as they were before each change that is sound and that `counts`, the latest first. */
export function earlierFleets(
  fleet: readonly string[],
  lineage: unknown,
  counts: (succession: Succession) => boolean,
): string[][] {
  const fleets: string[][] = [];
  for (const succession of Array.isArray(lineage) ? lineage.slice(0, MOST_EARLIER) : []) {
    const later = fleets.at(-1) ?? fleet;
    if (!isSound(succession) || !later.includes(keyOfCa(succession.next)) || !counts(succession)) continue;
    fleets.push(later.map((key) => (key === keyOfCa(succession.next) ? keyOfCa(succession.old) : key)));
  }
  return fleets;
}
