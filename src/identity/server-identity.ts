import { existsSync } from "node:fs";
import type { Settings } from "../config/table.ts";
import { PUBLIC, replaceFile } from "../storage/files.ts";
import { log } from "../telemetry/log.ts";
import { Authority, createAuthority, hasAuthority, readIssuer } from "./authority.ts";
import { defaultPaths, pathsOf, readIdentity } from "./identity.ts";
import { IdentityFiles } from "./identity-files.ts";
import { Ledger } from "./ledger.ts";

/** A certificate with less than this left could expire while the server starts. */
const EXPIRY_MARGIN_MS = 60_000;

export interface ServerIdentity {
  readonly ledger: Ledger;
  /** Only beside the CA's key. */
  readonly authority: Authority | undefined;
  readonly files: IdentityFiles;
}

/** Opens the ledger and the CA, and gives a server that has no identity a CA and a certificate of its own. */
export async function openServerIdentity(settings: Settings): Promise<ServerIdentity> {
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
  const ledger = await Ledger.openOrCopy(dir, "server");
  const authority = hasAuthority(dir) ? new Authority(readIssuer(paths), ledger) : undefined;
  if (fresh) await authority?.issueOwn(paths);
  const { builtIn, certificate } = readIdentity(paths, settings.keyPassphrase);
  // With the CA's key beside it, a server can come back after any time off.
  if (authority && builtIn && certificate.validToDate.getTime() < Date.now() + EXPIRY_MARGIN_MS)
    replaceFile(paths.crt, await authority.renew(certificate.raw, true), PUBLIC);
  return { ledger, authority, files: await IdentityFiles.open(settings) };
}
