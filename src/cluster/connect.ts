import * as nats from "@nats-io/transport-node";
import { messageOf, UsageError, UserError } from "../base/errors.ts";
import { readText } from "../config/read-text.ts";
import type { Settings } from "../config/table.ts";

/** Between attempts to reach NATS. */
export const REDIAL_MS = 500;
/** A server that stops waits this long for NATS to take its last words. */
export const LEAVE_MS = 1000;

function authenticatorOf(path: string): nats.Authenticator {
  const text = readText(path, "the NATS credentials");
  if (text.includes("NATS USER JWT")) return nats.credsAuthenticator(Buffer.from(text));
  const seed = /\bSU[A-Z2-7]{56}\b/.exec(text)?.[0];
  if (!seed)
    throw new UsageError(`${path} holds neither NATS credentials nor a user's NKey seed. Check --cluster-creds.`);
  return nats.nkeyAuthenticator(Buffer.from(seed));
}

/** Throws `UserError` for a setting or a file that is wrong. */
export function connectionOptions(settings: Settings, name: string): nats.ConnectionOptions {
  const { cluster = [], clusterCa, clusterCrt, clusterKey, clusterCreds, clusterToken } = settings;
  if (!clusterCrt !== !clusterKey)
    throw new UsageError("--cluster-crt and --cluster-key go together. Give both or neither.");
  const read = (path: string | undefined): string | undefined => path && readText(path, "the NATS TLS file");
  const secure = clusterCa || clusterCrt || cluster.some(({ protocol }) => protocol === "tls:");
  const login = cluster.find(({ username }) => username);
  const [user, pass] = login ? [login.username, login.password].map(decodeURIComponent) : [];
  return {
    name,
    servers: cluster.map(({ hostname, port }) => `${hostname}:${port || 4222}`),
    // As elsewhere in NATS, a user with no password in a URL is a token.
    ...(pass ? { user, pass } : { token: clusterToken ?? user }),
    ...(clusterCreds ? { authenticator: authenticatorOf(clusterCreds) } : {}),
    ...(secure ? { tls: { ca: read(clusterCa), cert: read(clusterCrt), key: read(clusterKey) } } : {}),
    timeout: 2000,
    maxReconnectAttempts: -1,
    reconnectTimeWait: REDIAL_MS,
    pingInterval: 1500,
    maxPingOut: 2,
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
  const [server, jetstream] = [connection.getServer(), connection.info?.jetstream];
  await connection.close();
  if (jetstream) return `NATS at ${server}, with JetStream`;
  throw new UserError(`NATS at ${server} has JetStream off, so revocations cannot be shared.\nStart it with -js.`);
}
