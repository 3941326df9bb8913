import { createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { renameSync } from "node:fs";
import { formatHostPort, type HostPort } from "../base/address.ts";
import { messageOf, UserError } from "../base/errors.ts";
import { Channel } from "../pipe/channel.ts";
import { backoffMs } from "../pipe/dialler.ts";
import { ensureDir, PUBLIC, replaceFile, setAside, syncPath } from "../storage/files.ts";
import { log } from "../telemetry/log.ts";
import { faultOf, hasHostName } from "../transport/certificate.ts";
import type { DialOptions } from "../transport/transport.ts";
import { dial } from "../transport/transports.ts";
import { ALPN, decode, join } from "../wire/codec.ts";
import { FRAME } from "../wire/frame.ts";
import { ensureKey } from "./authority.ts";
import { caPathFor, type IdentityPaths, writeProfile } from "./identity.ts";
import { replaceKeepingOld } from "./install.ts";
import { BUILT_IN_SERVER_NAME } from "./names.ts";
import { sha256, type Token } from "./token.ts";

type Network = Pick<DialOptions, "proxy" | "timeoutMs">;

export function tokenId(token: Token): string {
  return sha256(token.secret).toString("hex");
}

function refused(server: HostPort, token: Token, why: string): UserError {
  return new UserError(
    `Cannot join ${formatHostPort(server)}: ${why}.\nRun \`restpipe ca invite ${token.name} --server HOST:PORT\` on the server for a new token.`,
  );
}

async function exchange(
  channel: Channel,
  server: HostPort,
  token: Token,
  key: KeyObject,
): Promise<{ ca: string; certificate: string }> {
  const presented = channel.connection.certificate;
  const impostor = refused(
    server,
    token,
    "that is not the server that the token is for, so the token was not sent to it",
  );
  if (channel.connection.alpn !== ALPN.join) throw impostor;
  let answer = await channel.expect(FRAME.joinOffer, FRAME.joinResult);
  let ca = "";
  if (answer.type === FRAME.joinOffer) {
    // TLS has proved that the server holds the key of the certificate it showed. The pin says whose that is.
    const authority = new X509Certificate(decode(join.Offer, answer.payload).ca);
    const genuine = sha256(authority.raw).equals(token.pin) && presented?.verify(authority.publicKey);
    if (!presented || !genuine || !hasHostName(presented, BUILT_IN_SERVER_NAME)) throw impostor;
    const fault = faultOf(presented, "server");
    if (fault) throw new Error(`the server's certificate ${fault.fault}`);
    ca = authority.toString();
    const publicKey = createPublicKey(key).export({ type: "spki", format: "der" });
    channel.send(FRAME.joinRequest, join.Request.encode({ secret: token.secret, publicKey }).finish());
    answer = await channel.expect(FRAME.joinResult);
  }
  const { certificate, refusal, temporary } = decode(join.Result, answer.payload);
  if (temporary) throw new Error(refusal);
  if (!ca || !certificate) throw refused(server, token, refusal);
  if (new X509Certificate(certificate).validToDate.getTime() < Date.now())
    throw new Error("the certificate that it gave has expired already; check the clocks of both hosts");
  return { ca, certificate };
}

async function ask(
  server: HostPort,
  token: Token,
  key: KeyObject,
  network: Network,
): Promise<{ ca: string; certificate: string }> {
  const connection = await dial({ ...network, server, alpn: ALPN.join, serverName: BUILT_IN_SERVER_NAME });
  const late = setTimeout(() => connection.terminate("the server did not answer"), network.timeoutMs);
  try {
    return await exchange(new Channel(connection), server, token, key);
  } finally {
    clearTimeout(late);
    connection.terminate();
  }
}

/** Gets a certificate for a key made here. It waits out a server that cannot be reached, and throws a refusal. */
export async function joinServer(
  token: Token,
  servers: readonly HostPort[],
  paths: IdentityPaths,
  network: Network,
): Promise<void> {
  ensureDir(paths.dir);
  // The key is on disk before it is offered, so that a join whose answer was lost can be repeated after a restart.
  const pending = `${paths.key}.pending`;
  const key = ensureKey(pending);
  let reported = "";
  for (let attempts = 0; ; attempts++) {
    const server = servers[attempts % servers.length] as HostPort;
    const granted = await ask(server, token, key, network).catch((error) => {
      if (error instanceof UserError) throw error;
      if (messageOf(error) !== reported) log.warn(`Cannot join ${formatHostPort(server)} yet: ${messageOf(error)}`);
      reported = messageOf(error);
    });
    if (!granted) {
      await Bun.sleep(backoffMs(attempts / servers.length));
      continue;
    }
    for (const path of [paths.key, paths.crt]) setAside(path);
    replaceKeepingOld(caPathFor(paths, granted.ca), granted.ca);
    replaceFile(paths.crt, granted.certificate, PUBLIC);
    writeProfile(paths.dir, { servers: token.servers, joinedWith: tokenId(token) });
    // Last, because the key is what marks the client as enrolled.
    renameSync(pending, paths.key);
    syncPath(paths.dir);
    log.info(`Joined as ${token.name}`, { dir: paths.dir });
    return;
  }
}
