import { existsSync, lchownSync, mkdirSync, readdirSync, readFileSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { UserError } from "../base/errors.ts";
import { ensureDir, PRIVATE, PUBLIC, replaceFile } from "../storage/files.ts";
import { groupId } from "../transport/unix-socket.ts";
import { HIDDEN, OWN_RUNTIME_DIR, socketDirOf, type Unit, type UnitPlan } from "./unit.ts";

interface Account {
  readonly uid: number;
  /** The primary group first. */
  readonly gids: readonly number[];
}

const OWN_FILES = /^(restpipe\.|ca\.|ledger\.db|outbox\.|inbox\.)/;

/** sudo and cron may leave the system's own directories out of PATH. */
function systemProgram(name: string): string | null {
  return Bun.which(name, { PATH: `${process.env.PATH}:/usr/bin:/bin:/usr/sbin:/sbin` });
}

export function accountOf(user: string): Account | undefined {
  const id = (flag: string): number[] =>
    Bun.spawnSync([systemProgram("id") ?? "id", flag, user])
      .stdout.toString()
      .match(/\d+/g)
      ?.map(Number) ?? [];
  const [uid] = id("-u");
  return uid === undefined ? undefined : { uid, gids: [...id("-g"), ...id("-G")] };
}

function createAccount(user: string, home: string): Account {
  const command = [
    "useradd",
    "--system",
    "--user-group",
    "--no-create-home",
    "--home-dir",
    home,
    "--shell",
    "/usr/sbin/nologin",
    user,
  ];
  const useradd = systemProgram("useradd");
  const failure = useradd
    ? Bun.spawnSync([useradd, ...command.slice(1)])
        .stderr.toString()
        .trim()
    : "there is no useradd";
  const account = accountOf(user);
  if (!account)
    throw new UserError(
      `Cannot create the user ${user}: ${failure}.\nCreate it yourself, or name another with --user.`,
    );
  return account;
}

function allows(path: string, account: Account | undefined, bits: number): boolean {
  const { mode, uid, gid } = statSync(path);
  const shift = uid === account?.uid ? 6 : account?.gids.includes(gid) ? 3 : 0;
  return account?.uid === 0 || ((mode >> shift) & bits) === bits;
}

/** What the service's user could not read, judged by permission bits. With no account yet, it counts as anybody. */
export function unreadable({ reads }: Unit, account: Account | undefined): string[] {
  return reads.filter(existsSync).flatMap((path) => {
    if (!allows(path, account, statSync(path).isDirectory() ? 5 : 4)) return path;
    // Under a hidden tree the path is mounted on its own, and the directories above it do not matter.
    for (let dir = dirname(path); dir !== "/" && !HIDDEN.test(dir); dir = dirname(dir))
      if (!allows(dir, account, 1)) return dir;
    return [];
  });
}

export function unwritable({ writes }: Unit, account: Account | undefined): string[] {
  return writes.filter((path) => existsSync(path) && !allows(path, account, 3));
}

const variableIn = (line: string): string => line.split("=")[0] ?? "";

/** Variables that are not given again stay, so that installing twice loses no secret. */
function keptLines(path: string, secrets: Unit["secrets"]): string[] {
  const lines = existsSync(path) ? readFileSync(path, "utf8").split("\n") : [];
  return lines.filter((line) => line && !secrets.has(variableIn(line)));
}

/** The variables that the service has from before this install. */
export function keptVariables({ secretsPath, secrets }: Unit, root: string): string[] {
  return keptLines(join(root, secretsPath), secrets)
    .map(variableIn)
    .filter((name) => /^\w+$/.test(name));
}

function writeSecrets(path: string, secrets: Unit["secrets"]): void {
  const kept = keptLines(path, secrets);
  const lines = [...secrets].map(([name, value]) => `${name}="${value.replace(/["\\`$]/g, "\\$&")}"`);
  mkdirSync(dirname(path), { recursive: true });
  replaceFile(path, `${[...kept, ...lines].join("\n")}\n`, PRIVATE);
}

/** Gives the state directory, and restpipe's own files in it, to the user that the node runs as. */
export function handOver(dir: string, uid: number, gid: number): void {
  ensureDir(dir);
  for (const path of [dir, ...readdirSync(dir).flatMap((name) => (OWN_FILES.test(name) ? join(dir, name) : []))])
    lchownSync(path, uid, gid);
}

/** Writes the unit and its secrets under `root`, and gives the state directory to the service's user. Returns the unit's path. */
export function installService({ settings, user }: UnitPlan, unit: Unit, root: string): string {
  if (process.getuid?.() !== 0)
    throw new UserError("Installing a service takes root.\nRun it with sudo, or see the unit with --print.");
  const [closed] = unwritable(unit, accountOf(user));
  if (closed)
    throw new UserError(
      `The user ${user} could not write ${closed}, which is \`writable\`.\nGive that user the directory, or choose another with --user.`,
    );
  const blocked = unreadable(unit, accountOf(user));
  if (blocked.length) {
    throw new UserError(
      `The user ${user} could not read ${[...new Set(blocked)].join(", ")}, so nothing was installed.\nOpen it with \`chmod o+rX\`, or move it, for example under /etc/restpipe or /srv.`,
    );
  }
  const socketDir = socketDirOf(settings);
  const account = accountOf(user);
  const group = settings.httpGroup === undefined ? [] : [groupId(settings.httpGroup)];
  const joined = { uid: account?.uid ?? -1, gids: [...(account?.gids ?? []), ...group] };
  if (socketDir && !OWN_RUNTIME_DIR.test(socketDir) && existsSync(socketDir) && !allows(socketDir, joined, 3)) {
    throw new UserError(
      `The user ${user} could not make its socket in ${socketDir}, so nothing was installed.\nUse a directory of restpipe's own: --http unix:/run/restpipe/${settings.role}.sock`,
    );
  }
  const { dir } = settings;
  const { uid, gids } = accountOf(user) ?? createAccount(user, dir);
  handOver(dir, uid, gids[0] ?? uid);
  if (unit.secrets.size) writeSecrets(join(root, unit.secretsPath), unit.secrets);
  const path = join(root, "etc/systemd/system", unit.name);
  mkdirSync(dirname(path), { recursive: true });
  replaceFile(path, unit.text, PUBLIC);
  return path;
}
