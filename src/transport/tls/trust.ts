import { X509Certificate } from "node:crypto";
import { codeOf } from "../../base/errors.ts";
import type { Role } from "../../base/names.ts";
import type { SecureConnection } from "../connection.ts";
import { DialError } from "../transport.ts";
import type { CertificateFault, Credentials, PeerCertificate } from "./certificate.ts";
import { faultOf, hasHostName, hostNamesOf, nameOf, summarise } from "./certificate.ts";
import { isBuiltIn } from "./serials.ts";

export interface Expectation {
  readonly role: Role;
  /** A name that a server's certificate must have. */
  readonly name?: string;
  /** The CAs as PEM, if the built-in one may be among them. */
  readonly ca?: string;
  /** Certificates that are trusted as they are. */
  readonly pinned?: readonly X509Certificate[] | undefined;
}

/** Judges the certificate of any TLS peer: a node, a forwarded service, or the web server before a node. */
export function distrust(
  { certificate, verifyError }: Pick<SecureConnection, "certificate" | "verifyError">,
  { role, name, ca, pinned }: Expectation,
): CertificateFault | undefined {
  if (!certificate) return { kind: "missing", fault: "is missing" };
  // The runtime checks the name last, and only by its own rules, so its verdict on the name is ignored.
  const chained =
    !verifyError ||
    codeOf(verifyError) === "ERR_TLS_CERT_ALTNAME_INVALID" ||
    pinned?.some(({ raw }) => raw.equals(certificate.raw));
  const cause = chained ? "" : codeOf(verifyError);
  const early = cause === "CERT_NOT_YET_VALID" && ca !== undefined && isBuiltIn(certificate.serialNumber);
  // TLS reports one error, which may hide another, so the signature of an early certificate is checked here.
  if (/ISSUER|SELF_SIGNED|LEAF_SIGNATURE|SIGNATURE_FAILURE/.test(cause) || (early && !isFromBuiltInCa(certificate, ca)))
    return { kind: "foreign", fault: `is not trusted (${verifyError?.message})` };
  const fault = faultOf(certificate, role);
  if (fault) return fault;
  if (!chained && !early) {
    const why = /^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/.test(cause)
      ? `comes from a CA or an intermediate that ${cause === "CERT_HAS_EXPIRED" ? "has expired" : "is not valid yet"}`
      : `failed verification (${verifyError?.message})`;
    return { kind: "chain", fault: why };
  }
  if (name === undefined || hasHostName(certificate, name)) return undefined;
  return { kind: "name", fault: `is for ${hostNamesOf(certificate).join(", ") || nameOf(certificate)}, not ${name}` };
}

function isFromBuiltInCa(certificate: X509Certificate, bundle: string): boolean {
  return bundle
    .split(/(?=-----BEGIN)/)
    .map((pem) => new X509Certificate(pem))
    .some((ca) => ca.subject.startsWith("CN=restpipe CA ") && certificate.verify(ca.publicKey));
}

/** Checks the server's certificate on a fresh connection, and closes it if that fails. Throws `DialError`. */
export function verifyServer(
  connection: SecureConnection,
  name: string,
  { ca }: Pick<Credentials, "ca">,
): PeerCertificate {
  const { certificate, verifyError, lostReason } = connection;
  const found = distrust({ certificate, verifyError }, { role: "server", name, ca });
  if (!found) return summarise(certificate as X509Certificate);
  connection.terminate();
  const fault = found.kind === "foreign" ? "was not issued by a CA that the client trusts" : found.fault;
  const advice = found.kind === "name" ? ". Dial one of its names, or give one with --server-name" : "";
  throw new DialError(
    "tls",
    lostReason ? `TLS did not start: ${lostReason}` : `the server's certificate ${fault}${advice}`,
    found.kind === "foreign" ? "foreign" : "",
  );
}
