import { createPublicKey, type KeyObject, type X509Certificate } from "node:crypto";
import { type Role, SERVER } from "../../base/names.ts";
import { randomHex } from "../../base/random.ts";
import { DAY_MS } from "../../base/time.ts";
import { EPHEMERAL_MARK, serialFor } from "../../transport/tls/serials.ts";
import * as x509 from "../../transport/tls/x509.ts";
import { BUILT_IN_SERVER_NAME } from "../names/syntax.ts";

// The X.509 library is large, so this is imported on demand.

const ALGORITHM = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

export interface Issuer {
  readonly key: KeyObject;
  readonly certificate: X509Certificate;
}

export interface Subject {
  readonly name: string;
  readonly role: Role;
  readonly generation: number;
  readonly publicKey: KeyObject;
  readonly ephemeral?: boolean;
  readonly covering?: Partial<Validity>;
  /** A year unless given. */
  readonly days?: number | undefined;
}

interface Validity {
  readonly notBefore: Date;
  readonly notAfter: Date;
}

/** No CA is made before this, whatever the clock says. */
const EARLIEST = Date.UTC(2026, 0);

/** Starts a day early, for hosts whose clocks are behind, and takes in all of the period `covering`. */
function validity(days: number, now: number, covering: Partial<Validity> = {}): Validity {
  return {
    notBefore: new Date(Math.min(now - DAY_MS, covering.notBefore?.getTime() ?? now)),
    notAfter: new Date(Math.max(now + days * DAY_MS, covering.notAfter?.getTime() ?? now)),
  };
}

function signingKeyOf(key: KeyObject): Promise<CryptoKey> {
  return crypto.subtle.importKey(
    "pkcs8",
    new Uint8Array(key.export({ type: "pkcs8", format: "der" })),
    ALGORITHM,
    false,
    ["sign"],
  );
}

function spkiOf(key: KeyObject): Uint8Array<ArrayBuffer> {
  return new Uint8Array(key.export({ type: "spki", format: "der" }));
}

export async function signAuthority(key: KeyObject, now = Date.now()): Promise<string> {
  const name = `CN=restpipe CA ${randomHex(4)}`;
  const publicKey = spkiOf(createPublicKey(key));
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: `01${randomHex(15)}`,
    subject: name,
    issuer: name,
    ...validity(30 * 365, Math.max(now, EARLIEST), { notBefore: new Date(EARLIEST - 365 * DAY_MS) }),
    publicKey,
    signingKey: await signingKeyOf(key),
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
      await x509.SubjectKeyIdentifierExtension.create(publicKey),
    ],
  });
  return `${certificate.toString("pem")}\n`;
}

export async function signLeaf(
  issuer: Issuer,
  { name, role, generation, publicKey, days = 365, covering, ephemeral }: Subject,
  now = Date.now(),
): Promise<string> {
  const purpose = role === "server" ? x509.ExtendedKeyUsage.serverAuth : x509.ExtendedKeyUsage.clientAuth;
  const { digitalSignature, keyEncipherment } = x509.KeyUsageFlags;
  const hostNames = role === "client" ? [name] : [BUILT_IN_SERVER_NAME, ...(name === SERVER ? [] : [name])];
  const certificate = await x509.X509CertificateGenerator.create({
    serialNumber: serialFor(generation, ephemeral ? EPHEMERAL_MARK + randomHex(7) : randomHex(12)),
    subject: `CN=${name}`,
    issuer: new x509.X509Certificate(new Uint8Array(issuer.certificate.raw)).subjectName,
    ...validity(days, now, covering),
    publicKey: spkiOf(publicKey),
    signingKey: await signingKeyOf(issuer.key),
    signingAlgorithm: ALGORITHM,
    extensions: [
      new x509.BasicConstraintsExtension(false, undefined, true),
      new x509.KeyUsagesExtension(
        digitalSignature | (publicKey.asymmetricKeyType === "rsa" ? keyEncipherment : 0),
        true,
      ),
      new x509.ExtendedKeyUsageExtension([purpose]),
      new x509.SubjectAlternativeNameExtension(hostNames.map((value) => ({ type: "dns", value }))),
      await x509.AuthorityKeyIdentifierExtension.create(spkiOf(issuer.certificate.publicKey)),
    ],
  });
  return `${certificate.toString("pem")}\n`;
}
