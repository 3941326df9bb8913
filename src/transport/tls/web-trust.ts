import { getCACertificates, rootCertificates } from "node:tls";
import type { SecureConnection } from "../connection.ts";
import { tlsOptions } from "../socket-connection.ts";
import { sniFor } from "./certificate.ts";
import { chainPem, readCertificates } from "./pem.ts";
import { distrust } from "./trust.ts";

// TLS to a web server or a proxy on the way, whose certificate is from a public CA.

/** Trusts the system's CAs. A host that has none, such as a bare container, gets the runtime's. Throws `UserError`. */
export function webTlsOptions(host: string): Bun.TLSOptions {
  const system = getCACertificates("system");
  const path = process.env.NODE_EXTRA_CA_CERTS;
  const extra = path ? chainPem(readCertificates(path, "NODE_EXTRA_CA_CERTS", false)) : "";
  const ca = [...(system.length ? system : rootCertificates), extra].join("\n");
  return { ...tlsOptions({ ca }, ["http/1.1"]), serverName: sniFor(host) };
}

/** Throws if the peer's certificate is not to be trusted. `whose` starts the message. */
export function checkWebCertificate(connection: SecureConnection, name: string, whose: string): void {
  const found = distrust(connection, { role: "server", name });
  const advice = found?.kind === "foreign" ? ". Add its CA to the system's, or name that in NODE_EXTRA_CA_CERTS" : "";
  if (found) throw new Error(`${whose} certificate ${found.fault}${advice}`);
}
