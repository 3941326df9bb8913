import type { X509Certificate } from "node:crypto";
import { canonicalIp } from "../../base/address.ts";
import type { Role } from "../../base/names.ts";
import { day } from "../../base/time.ts";
import { isBuiltIn } from "./serials.ts";

/** A node's own key and chain, and the CAs that it trusts, all as PEM. */
export interface Credentials {
  readonly key: string;
  readonly cert: string;
  readonly ca: string;
}

/** What is kept of a peer's certificate for the life of its pipe. */
export interface PeerCertificate {
  readonly name: string;
  /** Hexadecimal, upper case. */
  readonly serial: string;
  readonly expires: number;
  readonly der: Uint8Array;
}

const PURPOSE: Record<Role, string> = { server: "1.3.6.1.5.5.7.3.1", client: "1.3.6.1.5.5.7.3.2" };

export function hostNamesOf(certificate: X509Certificate): string[] {
  const entries = (certificate.subjectAltName ?? "").split(", ");
  return entries.flatMap((entry) => /^(?:DNS|IP Address):([^"]+)$/.exec(entry)?.[1] ?? []);
}

/** The CN, or failing that the first DNS name, in lower case. */
export function nameOf(certificate: X509Certificate): string {
  // The attributes of one multi-valued RDN share a line. A plus sign within a value is escaped.
  const line = (certificate.subject ?? "").split(/\n| \+ /).findLast((each) => each.startsWith("CN="));
  const unescaped = line?.slice(3).replace(/\\([\dA-F]{2}|.)/g, (_, escaped: string) => {
    return escaped.length === 2 ? String.fromCharCode(Number.parseInt(escaped, 16)) : escaped;
  });
  return (unescaped ?? hostNamesOf(certificate)[0] ?? "").toLowerCase();
}

export function summarise(certificate: X509Certificate): PeerCertificate {
  return {
    name: nameOf(certificate),
    serial: certificate.serialNumber.toUpperCase(),
    expires: certificate.validToDate.getTime(),
    der: certificate.raw,
  };
}

/** A certificate that lists no extended key usage serves any purpose (RFC 5280 section 4.2.1.12). */
export function servesAs(certificate: X509Certificate, role: Role): boolean {
  return !certificate.keyUsage?.length || certificate.keyUsage.includes(PURPOSE[role]);
}

/** RFC 6066 section 3: only a host name is sent, with no final dot. Given "", Bun sends none. */
export function sniFor(name: string): string {
  return canonicalIp(name) || !/^[\w.-]+$/.test(name) ? "" : name.replace(/\.$/, "");
}

/** A wildcard must be a whole label (RFC 9525 section 6.3). */
const WHOLE_WILDCARDS = { partialWildcards: false };

export function hasHostName(certificate: X509Certificate, given: string): boolean {
  const name = given.replace(/\.$/, "");
  const address = canonicalIp(name);
  if (!certificate.subjectAltName && nameOf(certificate) === (address ?? name.toLowerCase())) return true;
  return (address ? certificate.checkIP(address) : certificate.checkHost(name, WHOLE_WILDCARDS)) !== undefined;
}

export function isInDate({ validFromDate, validToDate }: X509Certificate): boolean {
  return validFromDate.getTime() <= Date.now() && Date.now() <= validToDate.getTime();
}

export interface CertificateFault {
  readonly kind: "missing" | "foreign" | "chain" | "expired" | "early" | "purpose" | "name";
  /** Worded to follow "the certificate". */
  readonly fault: string;
}

/** Why the dates or purpose rule a certificate out. */
export function faultOf(certificate: X509Certificate, role: Role): CertificateFault | undefined {
  if (certificate.validToDate.getTime() < Date.now()) {
    return { kind: "expired", fault: `expired on ${day(certificate.validToDate)}` };
  }
  // The built-in CA signs nothing for later, so its certificates can be early only by a wrong clock, here or there.
  if (certificate.validFromDate.getTime() > Date.now() && !isBuiltIn(certificate.serialNumber)) {
    const from = certificate.validFromDate.toISOString();
    return { kind: "early", fault: `is not valid until ${from}; check the clocks of both hosts` };
  }
  return servesAs(certificate, role) ? undefined : { kind: "purpose", fault: `is not for use as a ${role}` };
}
