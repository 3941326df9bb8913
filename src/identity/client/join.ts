import { createPublicKey, type KeyObject, X509Certificate } from "node:crypto";
import { existsSync, readFileSync, realpathSync, renameSync } from "node:fs";
import { hostname } from "node:os";
import { type Endpoint, formatEndpoint } from "../../base/address.ts";
import { backoffMs } from "../../base/backoff.ts";
import { messageOf, UserError } from "../../base/errors.ts";
import { Channel } from "../../pipe/channel.ts";
import { REDIAL } from "../../pipe/dialler.ts";
import { ensureDir, PUBLIC, replaceFile, setAside, syncPath } from "../../storage/files.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import { faultOf, hasHostName, nameOf } from "../../transport/tls/certificate.ts";
import { holdsKey } from "../../transport/tls/pem.ts";
import { DialError, type DialOptions } from "../../transport/transport.ts";
import { dial } from "../../transport/transports.ts";
import { ALPN, decode, join } from "../../wire/codec.ts";
import { FRAME, type Frame } from "../../wire/frame.ts";
import { ensureKey } from "../ca/files.ts";
import { caPathFor, type IdentityPaths, writeProfile } from "../identity.ts";
import { replaceKeepingOld } from "../install.ts";
import { isShared } from "../joining/invites.ts";
import { fingerprintOf } from "../joining/join-records.ts";
import { sha256, type Token } from "../joining/token.ts";
import { BUILT_IN_SERVER_NAME } from "../names/syntax.ts";

export type Dialling = Pick<DialOptions, "proxy" | "timeoutMs">;

export function tokenId(token: Token): string {
  return sha256(token.secret).toString("hex");
}

function refused(server: Endpoint, token: Token, why: string, nameAtFault = false): UserError {
  if (nameAtFault) return new UserError(`Cannot join ${formatEndpoint(server)}: ${why}.`);
  return new UserError(
    `Cannot join ${formatEndpoint(server)}: ${why}.\nRun \`restpipe ca invite ${isShared(token) ? `'${token.name}'` : token.name} --server HOST:PORT\` on the server for a new token.`,
  );
}

const APPROVAL = "approval";
const IMPOSTOR = "that is not the server that the token is for, so the token was not sent to it";

function resultIn({ payload }: Frame): join.Result {
  const result = decode(join.Result, payload);
  if (result.temporary) throw new Error(result.refusal, { cause: result.pending });
  return result;
}

/** The server's CA, if it is the one that the token names. Otherwise why nothing can be sent to it. */
async function offeredCa(channel: Channel, token: Token): Promise<{ ca: string } | { refusal: string }> {
  const presented = channel.connection.certificate;
  if (channel.connection.alpn !== ALPN.join) return { refusal: IMPOSTOR };
  const answer = await channel.expect(FRAME.joinOffer, FRAME.joinResult);
  if (answer.type !== FRAME.joinOffer) return { refusal: resultIn(answer).refusal };
  // TLS has proved that the server holds the key of the certificate it showed. The pin says whose that is.
  const authority = new X509Certificate(decode(join.Offer, answer.payload).ca);
  const genuine = sha256(authority.raw).equals(token.pin) && presented?.verify(authority.publicKey);
  if (!presented || !genuine || !hasHostName(presented, BUILT_IN_SERVER_NAME)) return { refusal: IMPOSTOR };
  const fault = faultOf(presented, "server");
  if (fault) throw new Error(`the server's certificate ${fault.fault}`);
  return { ca: authority.toString() };
}

export async function withChannel<Result>(
  server: Endpoint,
  network: Dialling,
  work: (channel: Channel) => Promise<Result>,
): Promise<Result> {
  const connection = await dial({ ...network, server, alpn: ALPN.join, serverName: BUILT_IN_SERVER_NAME });
  const late = setTimeout(() => connection.terminate("the server did not answer"), network.timeoutMs);
  try {
    return await work(new Channel(connection));
  } finally {
    clearTimeout(late);
    connection.terminate();
  }
}

/** Goes as far as a join does before it sends the token. Throws `DialError`. */
export function checkPin(server: Endpoint, token: Token, network: Dialling): Promise<void> {
  return withChannel(server, network, async (channel) => {
    const offer = await offeredCa(channel, token).catch((error) => ({ refusal: messageOf(error) }));
    if ("refusal" in offer) throw new DialError("tls", offer.refusal);
  });
}

function ask(
  server: Endpoint,
  token: Token,
  key: KeyObject,
  name: string | undefined,
  network: Dialling,
): Promise<{ ca: string; certificate: string }> {
  return withChannel(server, network, async (channel) => {
    const offer = await offeredCa(channel, token);
    if ("refusal" in offer) throw refused(server, token, offer.refusal);
    const publicKey = createPublicKey(key).export({ type: "spki", format: "der" });
    channel.send(
      FRAME.joinRequest,
      join.Request.encode({
        secret: token.secret,
        publicKey,
        ...(isShared(token) && { name, hostname: hostname() }),
      }).finish(),
    );
    const { certificate, refusal, nameAtFault } = resultIn(await channel.expect(FRAME.joinResult));
    if (!certificate) throw refused(server, token, refusal, nameAtFault);
    if (new X509Certificate(certificate).validToDate.getTime() < Date.now())
      throw new Error("the certificate that it gave has expired already; check the clocks of both hosts");
    return { ca: offer.ca, certificate };
  });
}

/** Tells apart the copies of a directory, so that a key that was left in an image is not taken by all its hosts. */
function placeMark(dir: string): string {
  const machine = existsSync("/etc/machine-id") ? readFileSync("/etc/machine-id", "latin1") : hostname();
  return sha256(Buffer.from(`${machine} ${hostname()} ${realpathSync(dir)}`)).toString("hex", 0, 6);
}

/**
 * Gets a certificate for a key made here, or with `again` for the one that it has. It waits out a server that cannot be
 * reached, and throws a refusal. Returns false if the token became `outdated` meanwhile.
 */
export async function joinServer(
  token: Token,
  servers: readonly Endpoint[],
  paths: IdentityPaths,
  network: Dialling,
  { name, again, outdated }: { name: string | undefined; again?: boolean; outdated?: () => Promise<boolean> },
): Promise<boolean> {
  ensureDir(paths.dir);
  // The key is on disk before it is offered, so that a join whose answer was lost can be repeated after a restart.
  const pending = again ? paths.key : `${paths.key}.pending${isShared(token) ? `-${placeMark(paths.dir)}` : ""}`;
  if (!again && !holdsKey(pending)) setAside(pending);
  const key = ensureKey(pending);
  const fingerprint = fingerprintOf(
    sha256(createPublicKey(key).export({ type: "spki", format: "der" })).toString("hex"),
  );
  let reported = "";
  for (let attempts = 0; ; attempts++) {
    const server = servers[attempts % servers.length] as Endpoint;
    const granted = await ask(server, token, key, name, network).catch((error) => {
      if (error instanceof UserError && !error.retry) throw error;
      if (messageOf(error) !== reported)
        log.warn(`Cannot join ${formatEndpoint(server)} yet: ${messageOf(error)}`, {
          fingerprint: error.cause ? fingerprint : undefined,
        });
      reported = messageOf(error);
      if (error.cause) setFault(APPROVAL, `This host has not joined: ${reported}.`);
    });
    if (!granted) {
      await Bun.sleep(backoffMs(REDIAL, attempts / servers.length));
      if (await outdated?.()) return false;
      continue;
    }
    clearFault(APPROVAL);
    for (const path of again ? [] : [paths.key, paths.crt]) setAside(path);
    replaceKeepingOld(caPathFor(paths, granted.ca), granted.ca);
    replaceFile(paths.crt, granted.certificate, PUBLIC);
    if (!again) writeProfile(paths.dir, { servers: token.servers, joinedWith: tokenId(token) });
    // Last, because the key is what marks the client as enrolled.
    renameSync(pending, paths.key);
    syncPath(paths.dir);
    log.info(`Joined as ${nameOf(new X509Certificate(granted.certificate))}`, { dir: paths.dir });
    return true;
  }
}
