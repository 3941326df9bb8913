import { X509Certificate } from "node:crypto";
import { accessSync, constants, existsSync } from "node:fs";
import { join } from "node:path";
import type { Settings } from "../config/table.ts";
import { askControl } from "../event/create.ts";
import type { Route } from "../event/types.ts";
import {
  Authority,
  createAuthority,
  hasAuthority,
  type JoinResult,
  readIssuer,
  type Signer,
} from "../identity/authority.ts";
import { PUBLIC, replaceFile } from "../identity/disk.ts";
import { defaultPaths, type Identity, isRenewalDue, pathsOf, readIdentity } from "../identity/identity.ts";
import { LEDGER_FILE, Ledger } from "../identity/ledger.ts";
import { question } from "../routing/table.ts";
import { log } from "../telemetry/log.ts";

function isReadOnly(dir: string): boolean {
  try {
    accessSync(dir, constants.W_OK);
    return false;
  } catch {
    return existsSync(dir);
  }
}

/** Opens the ledger and the CA, and gives a server that has no identity a CA and a certificate of its own. */
export async function prepareServerIdentity(
  settings: Settings,
): Promise<{ ledger: Ledger; authority: Authority | undefined }> {
  const paths = pathsOf(settings);
  const { dir } = paths;
  // Files that the user named must exist. Making them would hide the mistake behind a new CA.
  const fresh =
    Bun.deepEquals(paths, defaultPaths("server", dir)) &&
    !existsSync(paths.crt) &&
    (!existsSync(paths.key) || hasAuthority(dir));
  if (fresh && !hasAuthority(dir))
    log.info(`Creating a CA in ${dir}. Add a client with \`restpipe ca invite NAME --server HOST:PORT\``);
  if (fresh && !hasAuthority(dir) && settings.cluster?.length)
    log.warn(
      "Only a cluster's first server makes a CA. Any other needs `restpipe ca issue NAME --role server` from that one",
    );
  if (fresh) await createAuthority(paths);
  else readIdentity(paths, settings.keyPassphrase);
  const inMemory = isReadOnly(dir) && !existsSync(join(dir, LEDGER_FILE));
  if (inMemory) log.warn(`${dir} is read-only, so the names of clients seen will be forgotten at a restart`);
  const ledger = await Ledger.open(inMemory ? undefined : dir);
  const authority = hasAuthority(dir) ? new Authority(readIssuer(paths), ledger) : undefined;
  if (fresh) await authority?.issueOwn(paths);
  const { builtIn, certificate } = readIdentity(paths, settings.keyPassphrase);
  // With the CA's key beside it, a server can come back after any time off.
  if (authority && builtIn && isRenewalDue(certificate) && certificate.validToDate.getTime() < Date.now() + 60_000) {
    replaceFile(paths.crt, await authority.renew(certificate.raw, true), PUBLIC);
  }
  return { ledger, authority };
}

function base64(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("base64");
}

/** The CA on another server of the cluster. */
export function remoteSigner({ certificate, authorities }: Identity, toAuthority: () => Promise<Route>): Signer {
  return {
    ca: async () => String(authorities.find((each) => certificate.verify(each.publicKey))),
    redeem: async (secret, publicKey) =>
      askControl<JoinResult>(await toAuthority(), "redeem", [base64(secret), base64(publicKey)], 5000),
    renew: async (der) => askControl<string>(await toAuthority(), "renew", base64(der)),
  };
}

/** What the other servers may ask of the one with the CA's key. The CA checks each request as it would its own. */
export function signingRoutes(authority: Authority): Record<string, Route> {
  const bytes = (text: string): Buffer => Buffer.from(text, "base64");
  return {
    redeem: question<[string, string]>(([secret, publicKey]) => authority.redeem(bytes(secret), bytes(publicKey))),
    renew: question<string>((der) => authority.renew(new X509Certificate(bytes(der)).raw)),
  };
}
