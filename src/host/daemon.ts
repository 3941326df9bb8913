import { closeSync, constants, fchownSync, fstatSync, openSync, statSync } from "node:fs";
import { join } from "node:path";
import { UserError } from "../base/errors.ts";
import { within } from "../base/wait.ts";
import type { Settings } from "../config/table.ts";
import { program } from "../runtime/own-process.ts";
import { ensureDir, PRIVATE } from "../storage/files.ts";
import { clearStale } from "../transport/unix-socket.ts";
import { accountOf, handOver } from "./install-service.ts";

/** Set for the process that `detach` starts: the user and group that it is to become, if any. */
const AS_DAEMON = "RESTPIPE_DAEMON";
const START_MS = 60_000;
/** RestPipe 0.2's daemon runs as nginx's user. */
const USER = "www-data";

/** In the process that `detach` started: gives up root, and returns the way to say that the node is up. */
export function enterDaemon(): (() => void) | undefined {
  const ids = process.env[AS_DAEMON];
  if (ids === undefined) return undefined;
  delete process.env[AS_DAEMON];
  const [uid, gid] = ids.match(/\d+/g)?.map(Number) ?? [];
  if (uid !== undefined && gid !== undefined) {
    process.setgroups?.([gid]);
    process.setgid?.(gid);
    process.setuid?.(uid);
  }
  return () => {
    process.send?.("ready");
    process.disconnect?.();
  };
}

/** Root runs no node: it hands a directory of its own to www-data, and otherwise becomes the directory's owner. */
function ownerOf(dir: string): { who: string; ids: string } {
  if (process.getuid?.() !== 0) return { who: "this user", ids: "" };
  const { uid = 0, gid = 0 } = statSync(dir, { throwIfNoEntry: false }) ?? {};
  const web = accountOf(USER);
  if (uid !== 0 && uid !== web?.uid) return { who: `the owner of ${dir}`, ids: `${uid}:${gid}` };
  if (!web) throw new UserError(`There is no user ${USER} to run as.\nCreate it, or use \`restpipe service install\`.`);
  handOver(dir, web.uid, web.gids[0] ?? web.uid);
  return { who: USER, ids: `${web.uid}:${web.gids[0]}` };
}

/** Runs restpipe with these arguments in the background, and waits until its node is up. Throws `UserError`. */
export async function detach(
  settings: Settings,
  args: readonly string[],
): Promise<{ pid: number; who: string; log: string }> {
  const { dir, role, http } = settings;
  // In /tmp, the daemon's user could not remove another's.
  if (http !== "off" && "unix" in http) await clearStale(http.unix);
  const { who, ids } = ownerOf(dir);
  ensureDir(dir);
  const log = join(dir, `restpipe.${role}.log`);
  const { O_WRONLY, O_APPEND, O_CREAT, O_NOFOLLOW } = constants;
  const output = openSync(log, O_WRONLY | O_APPEND | O_CREAT | O_NOFOLLOW, PRIVATE);
  if (ids) fchownSync(output, ...(ids.split(":").map(Number) as [number, number]));
  const start = fstatSync(output).size;
  const ready = Promise.withResolvers<"ready">();
  const child = Bun.spawn([...program(), ...args], {
    detached: true,
    stdio: ["ignore", output, output],
    env: { ...process.env, [AS_DAEMON]: ids },
    ipc: () => ready.resolve("ready"),
  });
  closeSync(output);
  const outcome = await within(START_MS, Promise.race([ready.promise, child.exited]), "").catch(() => child.kill());
  if (outcome === "ready") return { pid: child.pid, who, log };
  throw new UserError(`The ${role} did not start, as ${who}:\n${(await Bun.file(log).slice(start).text()).trim()}`);
}
