import { mkdirSync, mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ignore, messageOf, UserError } from "../base/errors.ts";
import { loadSettings } from "../config/load.ts";
import type { BuiltRevision } from "../deploy/gather/build.ts";
import { blocksOfBuilt } from "../deploy/gather/build.ts";
import { unpackRevision } from "../deploy/host/unpack.ts";
import { BufferBudget } from "../event/buffer-budget.ts";
import { Isolation } from "../handlers/isolate/isolation.ts";
import { settingsFor } from "../handlers/isolate/link.ts";
import { ownOffers } from "../handlers/own-offers.ts";
import type { Offer } from "../offers/offers.ts";

const LOAD_SECONDS = 10;

/**
 * Loads a revision on this machine as a host would, from a copy that has nothing else, and gives what it offers. No hook
 * and no method runs. Throws why it did not load.
 */
export async function offersOfRevision(name: string, built: BuiltRevision): Promise<readonly Offer[]> {
  const dir = realpathSync(mkdtempSync(join(tmpdir(), "restpipe-plan-")));
  const folder = join(dir, "code");
  const dataDir = join(dir, "data");
  let signal: AbortSignal | undefined;
  try {
    const { root } = await unpackRevision(
      built.content,
      folder,
      [],
      blocksOfBuilt(built),
      new AbortController().signal,
    );
    mkdirSync(dataDir);
    signal = AbortSignal.timeout(LOAD_SECONDS * 1000);
    const settings = await loadSettings("client", { logLevel: "error" }, {});
    const unpacked = { folder, entry: root.entry, exportName: root.exportName, revision: built.content, dataDir };
    const code = await new Isolation(settings, new BufferBudget(settings)).load(
      { ...settingsFor(settings, name, unpacked), capture: ignore },
      signal,
    );
    code.process.kill("it has been described");
    await code.process.ended;
    return ownOffers({ code, mounts: new Map(), deployed: new Map() }).offers;
  } catch (error) {
    throw new UserError(
      signal?.aborted ? `It had not loaded after ${LOAD_SECONDS} s.` : messageOf(error).replaceAll(`${folder}/`, ""),
    );
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}
