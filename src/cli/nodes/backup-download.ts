import { closeSync, fsyncSync, openSync, renameSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { isLoopback } from "../../base/address.ts";
import { causeOf, UserError } from "../../base/errors.ts";
import { randomHex } from "../../base/random.ts";
import type { Settings } from "../../config/table.ts";
import { filesInBackup } from "../../host/backup.ts";
import { PRIVATE, syncPath } from "../../storage/files.ts";
import type { Input } from "../command.ts";
import { errorOf } from "../fleet/admin-client.ts";
import { findFront } from "../local-front.ts";
import { writeAll } from "../output.ts";

/** A large server takes minutes to write its archive. */
const WRITING_SECONDS = 3600;

/** The server refuses this too, but cannot always tell through a proxy. Throws `UserError`. */
function checkPrivacy({ http, httpCrt }: Settings): void {
  if (http === "off" || "unix" in http || http.secure || httpCrt) return;
  if (!isLoopback(http.host) && http.host !== "0.0.0.0" && http.host !== "::")
    throw new UserError(
      "A backup holds the CA's key, so it is not fetched over plain HTTP.\nGive --http https://HOST:PORT, or use a tunnel to loopback.",
    );
}

/** Fetches a backup from a server's front. The file appears only once it has been read through. Throws `UserError`. */
export async function downloadBackup(input: Input, file: string): Promise<{ address: string; files: number }> {
  checkPrivacy(await input.settings("server"));
  const { front, address } = await findFront(input, ["server"]);
  const partial = `${file}.${randomHex(4)}.tmp`;
  try {
    const descriptor = openSync(partial, "wx", PRIVATE);
    try {
      const response = await front("/_/backups", {
        method: "POST",
        headers: { "x-event-timeout": String(WRITING_SECONDS) },
      });
      if (!response.ok) throw await errorOf(response);
      for await (const chunk of response.body ?? []) writeAll(descriptor, chunk);
      fsyncSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
    const files = await filesInBackup(partial);
    renameSync(partial, file);
    syncPath(dirname(file));
    return { address, files };
  } catch (error) {
    rmSync(partial, { force: true });
    throw error instanceof UserError
      ? error
      : new UserError(`Cannot back up ${address} to ${file}: ${causeOf(error)}.`);
  }
}
