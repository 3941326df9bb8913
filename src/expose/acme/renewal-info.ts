import { X509Certificate } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { get } from "node:https";
import { DAY_MS } from "../../base/time.ts";
import * as x509 from "../../transport/tls/x509.ts";
import { type AcmeSettings, ANSWER, agentFor, retryTimeIn } from "./authority.ts";

// ACME Renewal Information (RFC 9773), by which a CA says when to renew, and so also that it is about to revoke.

const ASK_AGAIN_MS = { least: 60_000, usually: DAY_MS / 4, most: DAY_MS };

export interface RenewalAdvice {
  readonly askAt: number;
  /** A CA that gives no such information has neither. */
  readonly renewAt?: number;
  /** What the next order `replaces`. */
  readonly id?: string;
}

async function ask(url: string, settings: AcmeSettings): Promise<{ answer: unknown; retryAt: number }> {
  const options = {
    agent: agentFor(settings),
    headers: { "user-agent": "restpipe" },
    signal: AbortSignal.timeout(ANSWER.ms),
  };
  const response = await new Promise<IncomingMessage>((resolve, reject) =>
    get(url, options, resolve).on("error", reject),
  );
  let text = "";
  for await (const piece of response.setEncoding("utf8")) {
    text += piece;
    if (text.length > ANSWER.bytes) throw new Error("the answer is too large");
  }
  const answer = response.statusCode === 200 ? JSON.parse(text) : undefined;
  return { answer, retryAt: retryTimeIn(response.headers["retry-after"]) };
}

/** Section 4.1: the issuer's key identifier, and the serial as DER has it, with a zero before a high first bit. */
function idOf(pem: string): string | undefined {
  const certificate = new x509.X509Certificate(new X509Certificate(pem).raw);
  const keyId = certificate.getExtension(x509.AuthorityKeyIdentifierExtension)?.keyId;
  const serial = certificate.serialNumber.replace(/^(?=[89a-f])/i, "00");
  return keyId && [keyId, serial].map((hex) => Buffer.from(hex, "hex").toString("base64url")).join(".");
}

/** Throws if the CA cannot be reached. */
export async function adviceOn(pem: string, settings: AcmeSettings): Promise<RenewalAdvice> {
  const now = Date.now();
  const base = Object((await ask(settings.acmeDirectory, settings)).answer).renewalInfo;
  const id = idOf(pem);
  if (typeof base !== "string" || !id) return { askAt: now + ASK_AGAIN_MS.most };
  const { answer, retryAt } = await ask(`${base.replace(/\/$/, "")}/${id}`, settings);
  const waitMs = retryAt ? retryAt - now : ASK_AGAIN_MS.usually;
  const askAt = now + Math.min(Math.max(waitMs, ASK_AGAIN_MS.least), ASK_AGAIN_MS.most);
  const window = Object(Object(answer).suggestedWindow);
  const start = Date.parse(window.start);
  const spanMs = Date.parse(window.end) - start;
  // The place in the window is the certificate's own. One that was drawn anew at each asking would drift to the start.
  const share = Bun.hash.crc32(id) / 2 ** 32;
  return spanMs > 0 ? { askAt, renewAt: start + share * spanMs, id } : { askAt };
}
