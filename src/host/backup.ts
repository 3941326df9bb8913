import { Database } from "bun:sqlite";
import {
  accessSync,
  chownSync,
  closeSync,
  cpSync,
  existsSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readdirSync,
  readFileSync,
  readSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { copyFile } from "node:fs/promises";
import { basename, dirname, join, relative } from "node:path";
import * as tar from "tar";
import { fleetStateIn } from "../app/fleet-state.ts";
import { AUDIT_FILE } from "../audit/trail.ts";
import { causeOf, codeOf, ignore, kindOf, UserError } from "../base/errors.ts";
import { localUser } from "../base/local-user.ts";
import { BLOCKS_FOLDER, DEPLOYMENTS_FOLDER, RUNS_FOLDER, UPGRADE_FOLDER } from "../deploy/folders.ts";
import { hasAuthority } from "../identity/ca/files.ts";
import { defaultPaths } from "../identity/identity.ts";
import { RESTORED_MARK, Store } from "../outbox/store.ts";
import { keepLaterIdentity } from "../rotation/restoring.ts";
import { ensureDir, PRIVATE, syncPath } from "../storage/files.ts";
import { Ledger } from "../storage/ledger.ts";
import { LEDGER_FILE } from "../storage/ledger-format.ts";
import { parseVersioned, versioned } from "../storage/versioned.ts";
import { runningNode } from "./running-node.ts";

const MANIFEST = "restpipe-backup.json";
const COPY_TRIES = 50;
/** What a node makes anew, and what these commands leave behind. */
const TRANSIENT =
  /^(restpipe\.\w+\.(node\.json|log)|.*\.db-(wal|shm|reserve)|.*\.tmp|before-restore\..*|\.restpipe-.*)$/;
const DATABASE = /^(ledger|audit|(in|out)box\.\w+)\.db$/;
const BINARIES = `${UPGRADE_FOLDER}/binaries`;
const ROLES = ["server", "client"] as const;

const DEPLOYMENT_STATE = new RegExp(`^(${DEPLOYMENTS_FOLDER}/[^/]+/state|${RUNS_FOLDER}/runs)\\.json(\\.copy)?$`);

interface BackupManifest {
  readonly made: string;
  readonly files: readonly string[];
}

function isDeployed(name: string): boolean {
  return [BLOCKS_FOLDER, DEPLOYMENTS_FOLDER, RUNS_FOLDER].some((folder) => name.startsWith(`${folder}/`));
}

/** It changes whenever the log starts over. */
function logHeader(path: string): string {
  try {
    const descriptor = openSync(`${path}-wal`, "r");
    const header = Buffer.alloc(32);
    readSync(descriptor, header);
    closeSync(descriptor);
    return header.toString("hex");
  } catch {
    return "";
  }
}

/** A running node locks its queues against SQLite itself, so the files are copied, and the copy is made one file. */
async function copyDatabase(from: string, to: string): Promise<void> {
  for (let tries = 0; tries < COPY_TRIES; tries++) {
    const mark = (): string => logHeader(from) || String(statSync(from).mtimeMs);
    const before = mark();
    rmSync(`${to}-wal`, { force: true });
    await copyFile(from, to);
    await copyFile(`${from}-wal`, `${to}-wal`).catch((error) => codeOf(error) === "ENOENT" || Promise.reject(error));
    if (mark() !== before) continue;
    using copy = new Database(to);
    const verdict = copy.query("PRAGMA quick_check(1)").values()[0]?.[0];
    if (verdict !== "ok") throw new Error(`${from} is damaged (${verdict})`);
    copy.run("PRAGMA wal_checkpoint(TRUNCATE)");
    return;
  }
  throw new Error(`${from} kept changing. Stop the node, and try again`);
}

/** The files under a directory, and those that its links lead to. */
function filesIn(dir: string, without: string): string[] {
  return readdirSync(dir)
    .filter((name) => !TRANSIENT.test(name))
    .flatMap((name) =>
      lstatSync(join(dir, name)).isDirectory()
        ? Array.from(new Bun.Glob("**").scanSync({ cwd: join(dir, name), dot: true, onlyFiles: false }), (each) =>
            join(name, each),
          )
        : name,
    )
    .filter((name) => !name.startsWith(`${BINARIES}/`))
    .filter((name) => join(dir, name) !== without && statSync(join(dir, name), { throwIfNoEntry: false })?.isFile());
}

async function inScratch<Result>(parent: string, work: (scratch: string) => Promise<Result>): Promise<Result> {
  const scratch = mkdtempSync(join(parent, ".restpipe-"));
  try {
    return await work(scratch);
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

/** Writes the state directory as a gzipped tar archive. Returns the names in it. Throws `UserError`. */
export async function writeBackup(dir: string, file: string): Promise<string[]> {
  const leave = new AbortController();
  try {
    const absent = [dir, dirname(file)].find((each) => !existsSync(each));
    if (absent) throw new Error(`there is no directory ${absent}`);
    let names = filesIn(dir, file);
    if (!names.some((name) => /\.(pem|db)$/.test(name)))
      throw new Error("it holds no identity. Name the node's directory with --dir");
    const held = [];
    for (const role of ROLES) {
      const node = await runningNode(dir, role);
      if (node && !node.stuck) held.push(await node.front("/_/backup", { signal: leave.signal }));
    }
    await inScratch(dirname(file), async (scratch) => {
      const copy = async (name: string): Promise<void> => {
        mkdirSync(dirname(join(scratch, name)), { recursive: true });
        await (DATABASE.test(name) ? copyDatabase : copyFile)(join(dir, name), join(scratch, name));
      };
      // Revisions are listed after what refers to them has been copied. A deployment's own files come and go.
      names = names.filter((name) => !isDeployed(name) || DEPLOYMENT_STATE.test(name));
      // An entry moves from the ledger to the audit trail, so that is copied after it.
      for (const name of names.toSorted((a, b) => Number(a === AUDIT_FILE) - Number(b === AUDIT_FILE)))
        await copy(name);
      for (const name of filesIn(dir, file).filter((each) => isDeployed(each) && !DEPLOYMENT_STATE.test(each)))
        await copy(name).then(
          () => names.push(name),
          (error) => codeOf(error) === "ENOENT" || Promise.reject(error),
        );
      leave.abort();
      writeFileSync(join(scratch, MANIFEST), versioned({ made: new Date(), files: names }));
      const archive = join(scratch, ".restpipe-archive");
      await tar.create({ file: archive, cwd: scratch, gzip: { level: 1 }, portable: true, mode: PRIVATE }, [
        MANIFEST,
        ...names.map((name) => `./${name}`),
      ]);
      syncPath(archive);
      renameSync(archive, file);
      syncPath(dirname(file));
    });
    return names;
  } catch (error) {
    throw new UserError(`Cannot back up ${dir} to ${file}: ${causeOf(error)}.`);
  } finally {
    leave.abort();
  }
}

/** Reads an archive through, and counts its files. Throws if it is cut short or damaged. */
export async function filesInBackup(file: string): Promise<number> {
  const names: string[] = [];
  await tar.list({ file, strict: true, onReadEntry: ({ path }) => names.push(path) });
  if (names[0] !== MANIFEST) throw new Error("it is not from `restpipe backup`");
  return names.length - 1;
}

async function unpack(file: string, scratch: string): Promise<BackupManifest> {
  const plain = (_: string, entry: object): boolean => Reflect.get(entry, "type") === "File";
  accessSync(file);
  await tar.extract({ file, cwd: scratch, strict: true, preserveOwner: false, filter: plain }).catch((error) => {
    throw /^(TAR_|Z_)/.test(codeOf(error)) ? new Error("it is damaged, or is not from `restpipe backup`") : error;
  });
  if (!existsSync(join(scratch, MANIFEST))) throw new Error("it is not from `restpipe backup`");
  const manifest = parseVersioned<BackupManifest>(readFileSync(join(scratch, MANIFEST), "utf8"), "it");
  const missing = manifest.files.find((name) => !existsSync(join(scratch, name)));
  if (missing) throw new Error(`it is cut short, and lacks ${missing}`);
  rmSync(join(scratch, MANIFEST));
  return manifest;
}

/** Access that was taken away since the backup must stay so, if the ledger that knows of it can still be read. */
async function keepLaterChanges(dir: string, scratch: string): Promise<boolean> {
  const now = defaultPaths("server", dir).ca;
  const then = defaultPaths("server", scratch).ca;
  const both = [now, then, join(dir, LEDGER_FILE)].every(existsSync);
  if (!both || !readFileSync(now).equals(readFileSync(then))) return false;
  const current = await Ledger.open(dir).then(fleetStateIn).catch(ignore);
  if (!current) return false;
  const restored = fleetStateIn(await Ledger.open(scratch));
  restored.names.merge(current.names.shared.all());
  for (const [at, register] of restored.ledger.registers.entries())
    register.merge(current.ledger.registers[at]?.all() ?? []);
  restored.auditEntries.put(current.auditEntries.waiting(-1));
  restored.ledger.tidy();
  for (const { ledger } of [current, restored]) ledger.close();
  // A restore must not undo the record of what has happened since. If that cannot be read, the backup's stays.
  const trail = join(scratch, `${AUDIT_FILE}.tmp`);
  if (existsSync(join(dir, AUDIT_FILE)))
    await copyDatabase(join(dir, AUDIT_FILE), trail).then(
      () => renameSync(trail, join(scratch, AUDIT_FILE)),
      () => rmSync(trail, { force: true }),
    );
  // The later deployments have been kept, and need their revisions.
  if (existsSync(join(dir, BLOCKS_FOLDER)))
    cpSync(join(dir, BLOCKS_FOLDER), join(scratch, BLOCKS_FOLDER), { recursive: true, force: false });
  return true;
}

/** Returns how many events the restored outboxes have yet to deliver. */
async function keepCancellations(dir: string, scratch: string, hold: boolean): Promise<number> {
  let queued = 0;
  for (const name of ROLES.map((role) => `outbox.${role}.db`).filter((each) => existsSync(join(scratch, each)))) {
    const restored = await Store.open(join(scratch, name), 0).catch((error) => {
      // A client that was upgraded through its pipe is newer than this command.
      if (kindOf(error) !== "newer" || !existsSync(join(scratch, UPGRADE_FOLDER))) throw error;
      writeFileSync(join(scratch, name + RESTORED_MARK), hold ? "hold" : "");
    });
    if (!restored) continue;
    const current = existsSync(join(dir, name)) ? await Store.open(join(dir, name), 0).catch(ignore) : undefined;
    try {
      await restored.markRestored(hold);
      if (current) await restored.keepCancellationsOf(current);
      queued += restored.depth;
    } finally {
      for (const store of [current, restored]) await store?.db.close();
    }
  }
  return queued;
}

async function noteRestore(scratch: string, detail: string): Promise<void> {
  if (!existsSync(join(scratch, LEDGER_FILE))) return;
  const { ledger, audit } = fleetStateIn(await Ledger.open(scratch, "command"));
  audit({ action: "restore", by: localUser(), detail });
  ledger.close();
}

/** Puts a backup in place. Whatever the directory held is moved to `aside`, inside it. Throws `UserError`. */
export async function restoreBackup(
  dir: string,
  file: string,
  hold = false,
): Promise<{ made: string; aside: string | undefined; merged: boolean; queued: number }> {
  for (const role of ROLES) {
    const node = await runningNode(dir, role);
    if (node) throw new UserError(`A ${role} is running from ${dir}, as process ${node.pid}.\nStop it first.`);
  }
  ensureDir(dir);
  try {
    return await inScratch(dir, async (scratch) => {
      const { made } = await unpack(file, scratch);
      if (hasAuthority(dir) && !hasAuthority(scratch))
        throw new Error(`it has no CA's key, and ${dir} has one, so it is another node's. Restore it to another --dir`);
      keepLaterIdentity(dir, scratch);
      const merged = await keepLaterChanges(dir, scratch);
      const queued = await keepCancellations(dir, scratch, hold);
      await noteRestore(
        scratch,
        `${basename(file)}, made at ${made}; ${queued} event(s) were queued${hold ? ", and are held" : ""}`,
      );
      const { uid, gid } = statSync(dir);
      for (const name of readdirSync(scratch, { recursive: true, encoding: "utf8" })) {
        if (process.getuid?.() === 0) chownSync(join(scratch, name), uid, gid);
        syncPath(join(scratch, name));
      }
      const old = readdirSync(dir).filter(
        (name) => !/^(before-restore\.|\.restpipe-|lost\+found$)/.test(name) && name !== relative(dir, file),
      );
      const aside = old.length ? mkdtempSync(join(dir, "before-restore.")) : undefined;
      for (const name of old) renameSync(join(dir, name), join(aside ?? "", name));
      for (const name of readdirSync(scratch)) renameSync(join(scratch, name), join(dir, name));
      // They are checked against their signatures at each start.
      if (aside && [join(aside, BINARIES), join(dir, UPGRADE_FOLDER)].every(existsSync))
        renameSync(join(aside, BINARIES), join(dir, BINARIES));
      syncPath(dir);
      return { made, aside, merged, queued };
    });
  } catch (error) {
    throw new UserError(`Cannot restore ${file}: ${causeOf(error).replace(/\.$/, "")}.`);
  }
}
