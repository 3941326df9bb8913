import { X509Certificate } from "node:crypto";
import { codeOf } from "../../base/errors.ts";
import type { Role } from "../../base/names.ts";
import type { SecureConnection } from "../connection.ts";
import { DialError } from "../transport.ts";
import type { Credentials, PeerCertificate } from "./certificate.ts";
import { faultOf, hasHostName, hostNamesOf, nameOf, summarise } from "./certificate.ts";
import { isBuiltIn } from "./serials.ts";

/** Why the peer's certificate must not be trusted as `role`, worded to follow "the certificate". */
export function distrust(
  { verifyError }: SecureConnection,
  certificate: X509Certificate,
  role: Role,
  { ca }: Pick<Credentials, "ca">,
): { code: string; fault: string } | undefined {
  const cause = codeOf(verifyError);
  const judge = role === "client" ? "server" : "client";
  const foreign = { code: "certificate", fault: `was not issued by a CA that the ${judge} trusts` };
  if (/ISSUER|SELF_SIGNED|LEAF_SIGNATURE|SIGNATURE_FAILURE/.test(cause)) return foreign;
  const fault = faultOf(certificate, role);
  // The runtime checks the name last, and the caller checks it again.
  if (fault || !verifyError || cause === "ERR_TLS_CERT_ALTNAME_INVALID") return fault;
  // TLS reports one error, which may hide another, so the signature is checked here.
  if (cause === "CERT_NOT_YET_VALID" && isBuiltIn(certificate.serialNumber))
    return isSignedByBuiltInCa(certificate, ca) ? undefined : foreign;
  const why = /^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/.test(cause)
    ? `comes from a CA or an intermediate that ${cause.endsWith("EXPIRED") ? "has expired" : "is not valid yet"}`
    : `failed verification (${verifyError.message})`;
  return { code: "certificate", fault: why };
}

function isSignedByBuiltInCa(certificate: X509Certificate, bundle: string): boolean {
  return bundle
    .split(/(?=-----BEGIN)/)
    .map((pem) => new X509Certificate(pem))
    .some((ca) => ca.subject.startsWith("CN=restpipe CA ") && certificate.verify(ca.publicKey));
}

/** Checks the server's certificate on a fresh connection, and closes it if that fails. Throws `DialError`. */
export function verifyServer(
  connection: SecureConnection,
  name: string,
  trusted: Pick<Credentials, "ca">,
): PeerCertificate {
  const certificate = connection.certificate;
  let fault = certificate ? distrust(connection, certificate, "server", trusted)?.fault : "is missing";
  if (certificate && !fault?.includes("CA") && !hasHostName(certificate, name)) {
    const names = hostNamesOf(certificate).join(", ") || nameOf(certificate);
    fault = `is for ${names}, not ${name}. Dial one of its names, or give one with --server-name`;
  }
  if (certificate && !fault) return summarise(certificate);
  const lost = connection.lostReason;
  connection.terminate();
  throw new DialError("tls", lost === undefined ? `the server's certificate ${fault}` : `TLS did not start: ${lost}`);
}

/** Of all that can end a handshake, such as a port scan, the one that a real client causes. TLS then shows no name. */
export function handshakeFault(reason: string): string | undefined {
  if (!/handshake failed.*(DECODE_ERROR|CANNOT_PARSE_LEAF_CERT)/.test(reason)) return undefined;
  return "TLS cannot read the client's certificate. Those that CaKit makes for RestPipe 0.2 are like that. Reissue it with `restpipe ca issue NAME --legacy --out DIR`";
}
