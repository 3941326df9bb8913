import { jetstreamManager } from "@nats-io/jetstream";
import * as nats from "@nats-io/transport-node";
import { messageOf, UsageError, UserError } from "../base/errors.ts";
import { readText } from "../config/read-text.ts";
import type { Settings } from "../config/table.ts";
import { limited } from "../telemetry/log.ts";
import { chainPem, keyPem, readCertificates, readKey } from "../transport/tls/pem.ts";

/** The pause between attempts to reach NATS. */
export const REDIAL_MS = 500;
/** A server that stops waits this long for NATS to take its last words. */
export const LEAVE_MS = 1000;
/** How long JetStream has to answer. */
export const REQUEST_MS = 3000;
const logUnreadable = limited("warn", "unreadable files for NATS");

/**
 * Returns a function that reads a file again for each use. Only the first reading throws. If a later one fails, as when
 * the file is just being replaced, its last content stays in use.
 */
function rereading<Value>(read: () => Value): () => Value {
  let last = read();
  return () => {
    try {
      last = read();
    } catch (error) {
      logUnreadable(`Using what a file for NATS held before: ${messageOf(error)}`);
    }
    return last;
  };
}

function readCredentials(path: string): nats.Authenticator {
  const text = readText(path, "the NATS credentials");
  const jwt = /\beyJ[\w-]+\.[\w-]+\.[\w-]+/.exec(text)?.[0];
  const seed = /\bSU[A-Z2-7]{56}\b/.exec(text)?.[0];
  if (!seed || (!jwt && text.includes("JWT")))
    throw new UsageError(`${path} holds neither NATS credentials nor a user's NKey seed. Check --cluster-creds.`);
  const authenticator = jwt ? nats.jwtAuthenticator(jwt, Buffer.from(seed)) : nats.nkeyAuthenticator(Buffer.from(seed));
  try {
    authenticator("check");
  } catch {
    throw new UsageError(`The NKey seed in ${path} is damaged. Copy the file again.`);
  }
  return authenticator;
}

/** The properties are getters, because the library reads them for each connection and so picks up renewed files. */
function tlsOf({ clusterCa, clusterCrt, clusterKey }: Settings): nats.TlsOptions {
  const current = rereading(() => ({
    ca: clusterCa && chainPem(readCertificates(clusterCa, "the CA of NATS")),
    cert: clusterCrt && chainPem(readCertificates(clusterCrt, "the certificate for NATS")),
    key: clusterKey && keyPem(readKey(clusterKey, undefined, "the key for NATS")),
  }));
  const properties = (["ca", "cert", "key"] as const).map((name) => [
    name,
    { enumerable: true, get: () => current()[name] },
  ]);
  return Object.defineProperties({}, Object.fromEntries(properties));
}

/** Throws `UserError` for a setting or a file that is wrong. */
export function connectionOptions(settings: Settings, name: string): nats.ConnectionOptions {
  const { cluster = [], clusterCa, clusterCrt, clusterKey, clusterCreds, clusterToken } = settings;
  if (!clusterCrt !== !clusterKey)
    throw new UsageError("--cluster-crt and --cluster-key go together. Give both or neither.");
  const credentials = clusterCreds && rereading(() => readCredentials(clusterCreds));
  const secure = clusterCa || clusterCrt || cluster.some(({ protocol }) => protocol === "tls:");
  const login = cluster.find(({ username }) => username);
  const [user, pass] = login ? [login.username, login.password].map(decodeURIComponent) : [];
  return {
    name,
    servers: cluster.map(({ hostname, port }) => `${hostname}:${port || 4222}`),
    // As elsewhere in NATS, a user with no password in a URL is a token.
    ...(pass ? { user, pass } : { token: clusterToken ?? user }),
    ...(credentials ? { authenticator: (nonce) => credentials()(nonce) } : {}),
    ...(secure ? { tls: tlsOf(settings) } : {}),
    timeout: 2000,
    maxReconnectAttempts: -1,
    reconnectTimeWait: REDIAL_MS,
    ignoreAuthErrorAbort: true,
    noAsyncTraces: true,
  };
}

/** For `doctor`. Throws `UserError`. */
export async function checkNats(settings: Settings): Promise<string> {
  const connection = await nats.connect(connectionOptions(settings, "restpipe doctor")).catch((error) => {
    throw new UserError(
      `Cannot connect to NATS: ${messageOf(error)}.\nStart it, or check --cluster and its credentials.`,
    );
  });
  const server = connection.getServer();
  try {
    if (!connection.info?.jetstream)
      throw new UserError(`NATS at ${server} has JetStream off, so revocations cannot be shared.\nStart it with -js.`);
    await jetstreamManager(connection, { timeout: REQUEST_MS }).catch((error) => {
      throw new UserError(
        `This account cannot use JetStream on NATS at ${server} (${messageOf(error)}), so revocations cannot be shared.\nEnable JetStream for the account, let the user publish to $JS.>, and check that most NATS nodes are up.`,
      );
    });
    return `NATS at ${server}, with JetStream`;
  } finally {
    await connection.close();
  }
}
