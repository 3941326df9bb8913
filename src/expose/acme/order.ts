import { Agent } from "node:https";
import * as acme from "acme-client";
import { messageOf } from "../../base/errors.ts";
import type { Settings } from "../../config/table.ts";
import { readCertificates } from "../../transport/tls/pem.ts";
import type { KeyPair } from "../../transport/tls/served-certificate.ts";
import * as x509 from "../../transport/tls/x509.ts";
import type { AcmeStore } from "./store.ts";

// The only user of the ACME library, which is large, and so is imported for the first order.

export type AcmeSettings = Pick<Settings, "dir" | "acmeEmail" | "acmeDirectory" | "acmeCa">;

/**
 * Orders one certificate by HTTP-01 (RFC 8555). While the CA may ask, `challenges` holds the answer under its token.
 */
export async function order(
  host: string,
  { acmeEmail, acmeDirectory, acmeCa }: AcmeSettings,
  store: AcmeStore,
  challenges: Map<string, string>,
): Promise<KeyPair> {
  const ca = acmeCa && readCertificates(acmeCa, "--acme-ca").join("");
  Object.assign(acme.axios.defaults, {
    httpsAgent: new Agent({ ca }),
    proxy: false,
    timeout: 30_000,
    maxContentLength: 1 << 20,
  });
  // The library's interceptors are removed. They retry much sooner than a failing CA should be asked again, and they
  // lose the cause of a failure to connect.
  acme.axios.interceptors.request.clear();
  acme.axios.interceptors.response.clear();
  const accountKey = await store.accountKey(acme.crypto.createPrivateEcdsaKey);
  const client = new acme.Client({
    directoryUrl: acmeDirectory,
    accountKey,
    backoffMin: 500,
    backoffMax: 10_000,
    backoffAttempts: 10,
  });
  await client.createAccount({ termsOfServiceAgreed: true, contact: acmeEmail ? [`mailto:${acmeEmail}`] : [] });
  const placed = await client.createOrder({ identifiers: [{ type: "dns", value: host }] });
  for (const authorization of await client.getAuthorizations(placed)) {
    if (authorization.status === "valid") continue;
    const challenge = authorization.challenges.find(({ type }) => type === "http-01");
    if (!challenge) throw new Error("the CA does not offer HTTP-01 for it");
    try {
      challenges.set(challenge.token, await client.getChallengeKeyAuthorization(challenge));
      await client.completeChallenge(challenge);
      await client.waitForValidStatus(challenge).catch((error) => {
        throw new Error(`${messageOf(error)}. The CA must reach \`redirect\` on port 80 under that name`);
      });
    } finally {
      challenges.delete(challenge.token);
    }
  }
  const { key, csr } = await requestFor(host);
  return { key, cert: await client.getCertificate(await client.finalizeOrder(placed, csr)) };
}

/** Makes a key and a certificate request. The library's own way to make them does not survive bundling. */
async function requestFor(host: string): Promise<{ key: string; csr: string }> {
  const signingAlgorithm = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };
  const keys = await crypto.subtle.generateKey(signingAlgorithm, true, ["sign", "verify"]);
  const extensions = [new x509.SubjectAlternativeNameExtension([{ type: "dns", value: host }])];
  const csr = await x509.Pkcs10CertificateRequestGenerator.create({ keys, signingAlgorithm, extensions });
  const key = x509.PemConverter.encode(await crypto.subtle.exportKey("pkcs8", keys.privateKey), "PRIVATE KEY");
  return { key, csr: csr.toString("pem") };
}
