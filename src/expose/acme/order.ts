import * as acme from "acme-client";
import { messageOf } from "../../base/errors.ts";
import type { KeyPair } from "../../transport/tls/served-certificate.ts";
import * as x509 from "../../transport/tls/x509.ts";
import { type AcmeSettings, ANSWER, agentFor, retryTimeIn } from "./authority.ts";
import type { AcmeStore } from "./store.ts";

// The only user of the ACME library, which is large, and so is imported for the first order.

/** An order waits this long for a CA that says when to ask again. For a longer wait it fails, and is made again then. */
const LONGEST_WAIT_MS = 60_000;

export interface AcmeOrder {
  readonly host: string;
  /** The id of the certificate that it renews, if the CA gives renewal information. */
  readonly replaces: string | undefined;
  /** While the CA may ask, this holds the answer under its token. */
  readonly challenges: Map<string, string>;
  /** The order sets this to the time of the CA's latest `Retry-After`. */
  notBefore: number;
}

function prepareRequests(wish: AcmeOrder, settings: AcmeSettings): void {
  const { defaults, interceptors } = acme.axios;
  const limits = { timeout: ANSWER.ms, maxContentLength: ANSWER.bytes };
  Object.assign(defaults, { httpsAgent: agentFor(settings), proxy: false, ...limits });
  // The library's interceptors are removed. They retry much sooner than a failing CA should be asked again, and they
  // lose the cause of a failure to connect.
  interceptors.request.clear();
  interceptors.response.clear();
  interceptors.request.use(async (request) => {
    const waitMs = wish.notBefore - Date.now();
    if (waitMs > LONGEST_WAIT_MS) throw new Error("the CA has asked to be left alone for now");
    if (waitMs > 0) await Bun.sleep(waitMs);
    return request;
  });
  interceptors.response.use((response) => {
    wish.notBefore = retryTimeIn(response.headers["retry-after"]);
    return response;
  });
}

/** Orders one certificate by HTTP-01 (RFC 8555). */
export async function order(wish: AcmeOrder, settings: AcmeSettings, store: AcmeStore): Promise<KeyPair> {
  const { host, replaces, challenges } = wish;
  const { acmeEmail, acmeDirectory, acmeEab } = settings;
  const [, kid, hmacKey] = /^(.+):(.+)$/.exec(acmeEab ?? "") ?? [];
  prepareRequests(wish, settings);
  const accountKey = await store.accountKey(acme.crypto.createPrivateEcdsaKey);
  const client = new acme.Client({
    directoryUrl: acmeDirectory,
    accountKey,
    ...(kid && hmacKey && { externalAccountBinding: { kid, hmacKey } }),
    backoffMin: 500,
    backoffMax: 10_000,
    backoffAttempts: 10,
  });
  const account = { termsOfServiceAgreed: true, contact: acmeEmail ? [`mailto:${acmeEmail}`] : [] };
  await client.createAccount(account).catch((error) => {
    const isUnbound = !acmeEab && /external ?account/i.test(messageOf(error));
    throw isUnbound ? new Error(`${messageOf(error)}. Set \`acmeEab\` to what the CA has given you`) : error;
  });
  const identifiers = [{ type: "dns", value: host }];
  const renewal = { identifiers, replaces };
  // A CA refuses `replaces` from another account, or if an order that has failed has named that certificate already.
  const placed = await client
    .createOrder(renewal)
    .catch((error) => (replaces && !wish.notBefore ? client.createOrder({ identifiers }) : Promise.reject(error)));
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
