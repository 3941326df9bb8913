import { chmodSync, chownSync, lstatSync, readFileSync, rmSync } from "node:fs";
import { causeOf, ignore, UsageError, UserError } from "../base/errors.ts";

/** The shortest `sun_path` among the supported systems, less its NUL. nginx and curl could not reach a longer one. */
const LONGEST_PATH = process.platform === "darwin" ? 103 : 107;

export function groupId(group: string): number {
  if (/^\d+$/.test(group)) return Number(group);
  const getent = Bun.which("getent");
  const entries = getent
    ? Bun.spawnSync([getent, "group", group]).stdout.toString()
    : readFileSync("/etc/group", "utf8");
  const id = entries
    .split("\n")
    .find((line) => line.startsWith(`${group}:`))
    ?.split(":")[2];
  if (id === undefined) throw new UsageError(`There is no group named ${group}, which --http-group asks for.`);
  return Number(id);
}

/** Removes a socket that its process has left behind. Throws `UserError` if anything else is there. */
export async function clearStale(path: string): Promise<void> {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (!stats) return;
  const advice = "Choose another path with --http.";
  if (!stats.isSocket()) throw new UserError(`Cannot listen on ${path}: it exists, and is not a socket.\n${advice}`);
  const live = await Bun.connect({ unix: path, socket: { data: ignore } }).catch(ignore);
  live?.terminate();
  if (live) throw new UserError(`Cannot listen on ${path}: something else is listening there.\n${advice}`);
  rmSync(path);
}

/** Runs `bind` so that the socket is at no moment open to more than its mode and group allow. */
export async function bindUnixSocket<Bound>(
  path: string,
  mode: number,
  group: string | undefined,
  bind: () => Bound,
): Promise<Bound> {
  // An abstract socket has no file, and so no permissions.
  if (path.startsWith("\0")) return bind();
  if (Buffer.byteLength(path) > LONGEST_PATH)
    throw new UsageError(`Cannot listen on ${path}: a socket's path is ${LONGEST_PATH} bytes at most.`);
  const gid = group === undefined ? undefined : groupId(group);
  await clearStale(path);
  const umask = process.umask(0o177);
  let bound: Bound;
  try {
    bound = bind();
  } finally {
    process.umask(umask);
  }
  try {
    if (gid !== undefined) chownSync(path, process.getuid?.() ?? 0, gid);
  } catch (error) {
    throw new UserError(
      `Cannot give ${path} to the group ${group}: ${causeOf(error)}.\nThis user must be a member of that group.`,
    );
  }
  chmodSync(path, mode);
  return bound;
}
