import type { Service } from "../config/service.ts";
import type { ServiceAddress } from "../transport/stream-socket.ts";
import { readCertificates } from "../transport/tls/pem.ts";

/** Throws `UserError`. */
export function addressOf(name: string, { url, socket, ca, serverName }: Service): ServiceAddress {
  const secure = url.protocol === "https:";
  const hostname = url.hostname.replace(/^\[|\]$/g, "");
  const place = socket ? { unix: socket } : { hostname, port: Number(url.port || (secure ? 443 : 80)) };
  const trusted = ca === undefined ? undefined : readCertificates(ca, `the \`ca\` of the forward ${name},`);
  return { place, tls: secure ? { serverName: serverName ?? hostname, trusted } : undefined };
}
