import { accessSync, constants, existsSync, statSync } from "node:fs";
import { checkSettings } from "../app/ingresses.ts";
import { type Endpoint, formatEndpoint } from "../base/address.ts";
import { causeOf, messageOf, UserError } from "../base/errors.ts";
import { day } from "../base/time.ts";
import { FROM_THE_FLEET } from "../config/fleet-values.ts";
import { type Settings, settingsOf } from "../config/table.ts";
import { readTrusted } from "../config/trust.ts";
import { awaitedTokenFile, dialPlanOf, tokenToUse, waysToJoin } from "../identity/client/client-identity.ts";
import {
  checkDates,
  type Identity,
  type IdentityPaths,
  loadIdentity,
  pathsOf,
  readIdentity,
} from "../identity/identity.ts";
import { checkRuleNames } from "../identity/names/rule-names.ts";
import { loadRevocations } from "../identity/revocation-lists.ts";
import { diskFault } from "../storage/disk.ts";
import { faultOf, hostNamesOf, nameOf } from "../transport/tls/certificate.ts";
import { dial } from "../transport/transports.ts";
import { ALPN } from "../wire/codec.ts";
import { checkForwards, checkInvitation, checkServer, type Finding } from "./doctor-network.ts";
import { checkExposed } from "./doctor-sites.ts";
import { fetcher, probe, runningNode, stuckError } from "./running-node.ts";

function checkFiles(paths: IdentityPaths, { handler }: Settings): string {
  if (!existsSync(paths.key) && !existsSync(paths.crt)) {
    if (paths.role === "client") loadIdentity(paths);
    throw new UserError(
      `There is no server identity in ${paths.dir}.\nRun \`restpipe server\` once to create one, or name its directory with --dir.`,
    );
  }
  const missing = [paths.key, paths.crt, paths.ca, handler?.file].find((path) => path && !existsSync(path));
  if (missing) throw new UserError(`${missing} is missing.\nRestore it, or correct the setting that names it.`);
  return paths.dir;
}

function checkAccess(paths: readonly string[]): void {
  for (const path of paths.filter(existsSync)) {
    try {
      accessSync(path, constants.R_OK);
    } catch (error) {
      throw new UserError(
        `Cannot read ${path}: ${causeOf(error)}.\nRun this as the user that restpipe runs as, or give that user the directory.`,
      );
    }
  }
}

function checkPermissions({ dir, key, crt, ca }: IdentityPaths): string {
  checkAccess([key, crt, ca]);
  const { mode, uid } = statSync(key);
  if (mode & 0o007) throw new UserError(`Every user of this host can use the key ${key}.\nRun \`chmod 600 ${key}\`.`);
  const owner = existsSync(dir) ? statSync(dir).uid : uid;
  if (owner !== 0 && uid !== owner && !(mode & 0o040)) {
    throw new UserError(
      `The key ${key} belongs to another user than ${dir} does, so the service cannot read it.\nRun \`chown -R ${owner} ${dir}\`.`,
    );
  }
  return "the key is private";
}

function checkWritable({ files }: Settings): Finding[] {
  return [...(files ?? [])].flatMap(([name, { dir, writable }]) => {
    if (!writable) return [];
    try {
      accessSync(dir, constants.W_OK | constants.X_OK);
      return { check: "writable", ok: true, detail: `this user can write ${dir}, for ${name}` };
    } catch (error) {
      const detail = `Cannot write ${dir}, for ${name}: ${causeOf(error)}.\nGive the directory to the user that restpipe runs as.`;
      return { check: "writable", ok: false, detail };
    }
  });
}

function checkValidity(identity: Identity, paths: IdentityPaths): string {
  const fault = faultOf(checkDates(identity, paths).certificate, paths.role);
  if (fault) throw new UserError(`The certificate ${paths.crt} ${fault.fault}.`);
  const spent = identity.chain.find((each) => each.validToDate.getTime() < Date.now());
  if (spent) {
    throw new UserError(
      `The intermediate "${nameOf(spent)}" in ${paths.crt} expired on ${day(spent.validToDate)}.\nPut its successor there.`,
    );
  }
  if (identity.authorities.every(({ validToDate }) => validToDate.getTime() < Date.now())) {
    throw new UserError(`Every CA certificate in ${paths.ca} has expired.\nReplace it with a current one.`);
  }
  return `valid until ${day(Math.min(...identity.chain.map(({ validToDate }) => validToDate.getTime())))}`;
}

async function checkListening(listen: Endpoint, identity: Identity): Promise<string> {
  const server = {
    ...listen,
    host: /^(|::|0\.0\.0\.0)$/.test(listen.host) ? "localhost" : listen.host,
    port: listen.port,
  };
  const connection = await dial({ server, alpn: ALPN.pipe, timeoutMs: 3000 }).catch((error) => {
    throw new UserError(
      `No server answers on ${formatEndpoint(server)}: ${messageOf(error)}\nStart \`restpipe server\`, or pass the --listen that it runs with.`,
    );
  });
  const shown = connection.certificate;
  connection.terminate();
  if (!shown?.publicKey.equals(identity.certificate.publicKey)) {
    throw new UserError(
      `The server on ${formatEndpoint(server)} has another identity.\nPass the --dir that it runs with, or stop it.`,
    );
  }
  return `listening on ${formatEndpoint(server)} as ${hostNamesOf(identity.certificate).join(", ") || identity.name}`;
}

/** Asks the node itself, if it runs: by its record, or else through its front. */
async function checkNode({ dir, role, http, httpToken, httpCrt, sources }: Settings): Promise<string> {
  const recorded = await runningNode(dir, role);
  if (recorded?.stuck) throw stuckError(role, recorded.pid);
  const full = diskFault(dir);
  if (full && !recorded) throw new UserError(`${full}\nMake room there, or make it writable.`);
  if (!recorded) {
    if (
      (sources.http || !sources.dir) &&
      http !== "off" &&
      (await probe(fetcher(http, httpToken, httpCrt))) === "stuck"
    )
      throw stuckError(role);
    return `no ${role} has recorded that it runs from ${dir}`;
  }
  const { degraded, version, upgraded } = (await (await recorded.front("/_/status")).json()) as {
    degraded: string[];
    version: string;
    upgraded?: { binary: string; installed: { version: string; path: string } };
  };
  if (degraded.length) throw new UserError(degraded.join("\n"));
  const origin =
    upgraded &&
    `, from an upgrade: it runs ${upgraded.binary} in place of ${upgraded.installed.path}, which is ${upgraded.installed.version}`;
  return `process ${recorded.pid} answers, version ${version}${origin ?? ""}`;
}

/** What the node has to say does not stop the walk, which may find the cause. */
function nodeFinding(settings: Settings): Promise<Finding> {
  return checkNode(settings).then(
    (detail) => ({ check: "node", ok: true, detail }),
    (error) => ({ check: "node", ok: false, detail: messageOf(error) }),
  );
}

/** Walks from the settings to the server's hello, and stops at the first thing wrong. It runs no handler code. */
export async function* diagnose(load: () => Promise<Settings>, pid?: number): AsyncGenerator<Finding> {
  let check = "settings";
  const ok = (detail: string): Finding => ({ check, ok: true, detail });
  try {
    const settings = await load();
    const paths = pathsOf(settings);
    await checkSettings(settings);
    yield ok(
      `${pid ? `as process ${pid} was given them` : `for a ${settings.role}`}${settings.config ? `, from ${settings.config}` : ""}`,
    );
    const fromFleet = settingsOf(settings.role).filter((name) => settings.sources[name]?.startsWith(FROM_THE_FLEET));
    if (fromFleet.length) yield ok(`from the fleet, by \`restpipe set restpipe\`: ${fromFleet.join(", ")}`);
    check = "files";
    checkAccess([paths.dir]);
    check = "token";
    const awaited = awaitedTokenFile(settings);
    if (awaited)
      throw new UserError(
        `There is no token in ${awaited} yet, and the client waits for one.\nPut there what \`restpipe ca invite\` prints.`,
      );
    const token = settings.role === "client" ? tokenToUse(settings) : undefined;
    if (token) {
      yield ok(`for ${token.name}, who has yet to join`);
      if (pid) yield await nodeFinding(settings);
      check = "proxy";
      const { servers, proxy } = waysToJoin(settings, token);
      for (const server of servers) yield* await checkInvitation(settings, token, proxy, server);
      return yield* await checkForwards(settings);
    }
    check = "files";
    const revocations = await loadRevocations(settings.crl);
    yield ok(checkFiles(paths, settings));
    check = "permissions";
    yield ok(checkPermissions(paths));
    check = "key match";
    const identity = readIdentity(paths, settings.keyPassphrase);
    yield ok(`the key and certificate of ${identity.name}`);
    check = "settings";
    checkRuleNames(settings.allow, identity, () => true);
    check = "trust";
    if (settings.trust?.length)
      yield ok(`it takes code that is signed by ${[...readTrusted(settings.trust)].join(" or ") || "no key"}`);
    check = "dates";
    yield ok(checkValidity(identity, paths));
    yield await nodeFinding(settings);
    yield* await checkForwards(settings);
    yield* checkWritable(settings);
    yield* await checkExposed(settings);
    check = settings.role === "server" ? "tls" : "settings";
    if (settings.role === "server") {
      yield ok(await checkListening(settings.listen, identity));
      check = "websocket";
      if (settings.listenWs) yield ok(await checkListening({ ...settings.listenWs, scheme: "ws" }, identity));
      check = "cluster";
      if (settings.cluster?.length) yield ok(await (await import("../cluster/connect.ts")).checkNats(settings));
      return;
    }
    const plan = dialPlanOf(settings, identity, ({ serial, der }) => revocations(serial, der));
    for (const server of plan.servers) yield* await checkServer(settings, identity, plan, server);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    yield { check, ok: false, detail: error.message };
  }
}
