import { X509Certificate } from "node:crypto";
import { askControl } from "../../event/create.ts";
import { Refused } from "../../event/failure.ts";
import { question } from "../../event/route-table.ts";
import type { Route } from "../../event/types.ts";
import type { PeerCertificate } from "../../transport/tls/certificate.ts";
import type { Identity } from "../identity.ts";
import type { JoinWish } from "../joining/joining.ts";
import type { ServerIdentity } from "../server-identity.ts";
import type { Authority, Invitation, InviteOrder, JoinResult, Signer } from "./authority.ts";

const RENEWAL_PAUSE_MS = 10_000;

function base64(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("base64");
}

/** The CA on another server of the cluster. */
function remoteSigner({ certificate, authorities }: Identity, toAuthority: () => Promise<Route>): Signer {
  return {
    ca: async () => String(authorities.find((each) => certificate.verify(each.publicKey))),
    invite: async (order) => askControl<Invitation>(await toAuthority(), "invite", order),
    redeem: async (secret, publicKey, wish) =>
      askControl<JoinResult>(await toAuthority(), "redeem", [base64(secret), base64(publicKey), wish], 5000),
    renew: async (der) => askControl<string>(await toAuthority(), "renew", base64(der)),
  };
}

/** What the other servers may ask of the one with the CA's key. The CA checks each request as it would its own. */
export function signingRoutes(authority: Authority): Record<string, Route> {
  const bytes = (text: string): Buffer => Buffer.from(text, "base64");
  return {
    redeem: question<[string, string, JoinWish?]>(([secret, publicKey, wish]) =>
      authority.redeem(bytes(secret), bytes(publicKey), wish),
    ),
    invite: question<InviteOrder>((order) => authority.invite(order)),
    renew: question<string>((der) => authority.renew(new X509Certificate(bytes(der)).raw)),
  };
}

/** The CA that this server can use at the moment: its own, or in a cluster the one on another server. */
export function signerOf(
  { authority, files }: ServerIdentity,
  cluster: { authority(): Promise<Route> } | undefined,
): Signer | undefined {
  return (
    authority ??
    (cluster && files.identity.builtIn ? remoteSigner(files.identity, () => cluster.authority()) : undefined)
  );
}

/** A client's request for a new certificate. Whose it is comes from its pipe. */
export function renewalRoute({ der }: PeerCertificate, signer: () => Signer | undefined): Route {
  let renewedAt = Number.NEGATIVE_INFINITY;
  return question(() => {
    const ca = signer();
    if (!ca) throw new Refused("Unavailable", "this server has no built-in CA");
    if (performance.now() - renewedAt < RENEWAL_PAUSE_MS) throw new Refused("Busy", "it was asked for a moment ago");
    renewedAt = performance.now();
    return ca.renew(der);
  });
}
