import { UsageError } from "../base/errors.ts";
import type { Settings } from "../config/table.ts";
import type { Mount } from "../event/mount.ts";

/** One kind of mount: what its setting gives for each noun, and the code that serves that, loaded on first use. */
function kind<Value>(
  flag: string,
  given: ReadonlyMap<string, Value> | undefined,
  load: () => Promise<(noun: string, value: Value) => Mount>,
): { flag: string; noun: string; create(): Promise<Mount> }[] {
  return [...(given ?? [])].map(([noun, value]) => ({ flag, noun, create: async () => (await load())(noun, value) }));
}

/** The nouns that are served with no code. Throws `UserError`. */
export async function loadMounts(settings: Settings): Promise<Map<string, Mount>> {
  const wanted = [
    ...kind("--files", settings.files, async () => {
      const { serveFiles } = await import("./files.ts");
      return (noun, dir) => serveFiles(noun, dir, settings);
    }),
    ...kind("--forward", settings.forward, async () => (await import("./forward.ts")).forwardTo),
  ];
  const mounts = new Map<string, Mount>();
  for (const { flag, noun, create } of wanted) {
    const first = wanted.find((each) => each.noun === noun)?.flag;
    if (first !== flag)
      throw new UsageError(`The name ${noun} is given to both ${first} and ${flag}. Rename one of them.`);
    mounts.set(noun, await create());
  }
  return mounts;
}
