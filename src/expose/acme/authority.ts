import { Agent } from "node:https";
import type { Settings } from "../../config/table.ts";
import { readCertificates } from "../../transport/tls/pem.ts";

export type AcmeSettings = Pick<Settings, "dir" | "acmeEmail" | "acmeDirectory" | "acmeCa" | "acmeEab">;

export const ANSWER = { ms: 30_000, bytes: 1 << 20 };

/** The CA is dialled directly, with no proxy. Throws `UserError`. */
export function agentFor({ acmeCa }: AcmeSettings): Agent {
  return new Agent({ ca: acmeCa && readCertificates(acmeCa, "--acme-ca").join("") });
}

/** The time that a `Retry-After` names, in seconds from now or as a date (RFC 9110 section 10.2.3). It is 0 for none. */
export function retryTimeIn(header: unknown): number {
  const text = String(header ?? "");
  return /^\d+$/.test(text) ? Date.now() + Number(text) * 1000 : Date.parse(text) || 0;
}
