import { existsSync } from "node:fs";
import type { Settings } from "../config/table.ts";
import { PUBLIC, replaceFile } from "../storage/files.ts";
import { log } from "../telemetry/log.ts";
import { Authority, type AuthorityState } from "./ca/authority.ts";
import { createAuthority, hasAuthority, readIssuer } from "./ca/files.ts";
import { defaultPaths, pathsOf, readIdentity } from "./identity.ts";
import { IdentityFiles } from "./identity-files.ts";

/** A certificate with less than this left could expire while the server starts. */
const EXPIRY_MARGIN_MS = 60_000;

export interface ServerIdentity {
  /** Only the server that has the CA's key has one. */
  readonly authority: Authority | undefined;
  readonly files: IdentityFiles;
}

/**
 * Opens the CA, and gives a server that has no identity a CA and a certificate of its own. The state is opened only once
 * the files have proved sound, so that a mistaken directory is left as it was.
 */
export async function openServerIdentity<State extends AuthorityState>(
  settings: Settings,
  openState: () => Promise<State>,
): Promise<ServerIdentity & { readonly state: State }> {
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
  const state = await openState();
  const authority = hasAuthority(dir) ? new Authority(readIssuer(paths), state) : undefined;
  if (fresh) await authority?.issueOwn(paths);
  const { builtIn, certificate } = readIdentity(paths, settings.keyPassphrase);
  // With the CA's key beside it, a server can come back after any time off.
  if (authority && builtIn && certificate.validToDate.getTime() < Date.now() + EXPIRY_MARGIN_MS)
    replaceFile(paths.crt, await authority.renew(certificate.raw, true), PUBLIC);
  return { state, authority, files: await IdentityFiles.open(settings) };
}
