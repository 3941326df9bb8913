import { type BigIntStats, existsSync, realpathSync } from "node:fs";
import type { FileHandle } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { constants, gunzipSync } from "node:zlib";
import { withHome } from "../config/kinds.ts";
import type { Settings } from "../config/table.ts";
import { bytesOf, fromText } from "./file-paths.ts";

/** Matches the state files of any node by their names, including the endings of their side files and old copies. */
const STATE_FILE =
  /\/(ca\.key\.pem|restpipe\.(server|client)\.(key\.pem|node\.json)|(in|out)box\.(server|client)\.db)([.-][^/]*)?$/;
const CERTIFICATES = /\/acme\/[^/]+-[\da-f]{8}\/(account\.key\.pem|[^/]+\.json)/;
/** Other programs use these names too, so such a file is hidden only if a server's certificate lies beside it. */
const LEDGER_FILE = /\/(ledger|audit)\.db(-\w+)?$/;
const ELSEWHERE = /^\/etc\/restpipe\/(server|client)\.env$|^\/proc\/.*\/(environ|cmdline|mem)$/;
export const KEY_FILES = ["ca.key.pem", "restpipe.server.key.pem", "restpipe.client.key.pem"];
/** How long resolved paths are trusted. Links may move, as when a certificate is renewed. */
const RESOLVED_MS = 1000;

export function realPathOf(path: string): string {
  try {
    return realpathSync(bytesOf(fromText(path)), "latin1");
  } catch {
    return fromText(path);
  }
}

/** What no served directory may show: the state of any node, and the files in which this node has its secrets. */
export class PrivateFiles {
  private readonly secrets: string[];
  private resolved = { at: Number.NEGATIVE_INFINITY, state: "", secrets: new Set<string>() };

  constructor(private readonly settings: Settings) {
    const { dir, keyFile, config, httpKey, clusterKey, clusterCreds, join: token, expose = [] } = settings;
    const tokenFile = token && resolve(settings.launch.cwd, withHome(token.replace(/^@/, "")));
    const files = [resolve(dir, keyFile), config, httpKey, clusterKey, clusterCreds, tokenFile];
    this.secrets = [...files, ...expose.map(({ key }) => key)].filter((path) => path !== undefined);
  }

  /** Whether the directory is itself where some node keeps its state. */
  isStateDirectory(dir: string): boolean {
    return realPathOf(dir) === realPathOf(this.settings.dir) || KEY_FILES.some((name) => existsSync(join(dir, name)));
  }

  /**
   * Says whether a path under this root must be hidden. Both paths are real, and have one character to a byte, as in
   * `file-paths.ts`. A root inside the state directory may be served, since under the systemd unit a handler can write
   * nowhere else.
   */
  hides(root: string, path: string): boolean {
    const now = performance.now();
    if (now - this.resolved.at > RESOLVED_MS)
      this.resolved = {
        at: now,
        state: `${realPathOf(this.settings.dir)}/`,
        secrets: new Set(this.secrets.map(realPathOf)),
      };
    const { state, secrets } = this.resolved;
    return (
      (`${path}/`.startsWith(state) && !root.startsWith(state)) ||
      secrets.has(path) ||
      STATE_FILE.test(path) ||
      CERTIFICATES.test(path) ||
      ELSEWHERE.test(path) ||
      (LEDGER_FILE.test(path) && existsSync(bytesOf(join(dirname(path), "restpipe.server.crt.pem"))))
    );
  }
}

/**
 * Says whether a file is an archive from `restpipe backup`, under whatever name. Backups are made readable by their
 * owner alone, so no other file is looked into.
 */
export async function isBackup(file: FileHandle, { mode }: BigIntStats): Promise<boolean> {
  if (mode & 0o077n) return false;
  const { buffer, bytesRead } = await file.read(Buffer.alloc(1024), { position: 0 });
  try {
    const start = gunzipSync(buffer.subarray(0, bytesRead), { finishFlush: constants.Z_SYNC_FLUSH });
    return start.toString("latin1", 0, 100).startsWith("restpipe-backup.json\0");
  } catch {
    return false;
  }
}
