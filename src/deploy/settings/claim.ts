import { type KeyObject, sign, verify, X509Certificate } from "node:crypto";
import { nameOf } from "../../transport/tls/certificate.ts";
import { isInFleet } from "../statement.ts";

/** A host's word that secrets for it are to be sealed to `key`. It is signed with the key of the host's certificate. */
export interface SealingClaim {
  readonly key: string;
  /** It changes with the certificate, so that a server can tell when its claim is out of date. */
  readonly mark: string;
  /** The certificate and its intermediates, as base64 DER. */
  readonly chain: readonly string[];
  readonly signature: string;
}

/** A signer asks a server for this many in one request. */
export const CLAIMS_AT_ONCE = 250;

function signedBytesOf(key: string): Buffer {
  return Buffer.from(`restpipe sealing claim 1\n${key}`);
}

function algorithmFor({ asymmetricKeyType }: KeyObject): string | null {
  return asymmetricKeyType?.startsWith("ed") ? null : "sha256";
}

export function makeClaim(key: string, identity: KeyObject, chain: readonly X509Certificate[]): SealingClaim {
  return {
    key,
    mark: chain[0]?.fingerprint256.replaceAll(":", "").slice(0, 12) ?? "",
    chain: chain.map(({ raw }) => raw.toString("base64")),
    signature: sign(algorithmFor(identity), signedBytesOf(key), identity).toString("base64url"),
  };
}

/** Says whether the claim was signed by a key to which one of the fleet's CAs has given this name. */
export function isClaimOf(host: string, claim: SealingClaim, fleet: readonly string[]): boolean {
  try {
    const chain = claim.chain.map((each) => new X509Certificate(Buffer.from(each, "base64")));
    const own = chain[0] as X509Certificate;
    if (nameOf(own).toLowerCase() !== host || !isInFleet({ fleet }, chain)) return false;
    const { publicKey } = own;
    return verify(
      algorithmFor(publicKey),
      signedBytesOf(claim.key),
      publicKey,
      Buffer.from(claim.signature, "base64url"),
    );
  } catch {
    return false;
  }
}
