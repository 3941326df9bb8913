import { UsageError } from "../base/errors.ts";
import type { Service } from "../config/service.ts";
import type { Settings } from "../config/table.ts";
import type { Mount } from "../event/mount.ts";

/** One kind of mount: what its setting gives for each noun, and the code that serves that, loaded on first use. */
function kind<Value>(
  flag: string,
  given: ReadonlyMap<string, Value> | undefined,
  load: () => Promise<(noun: string, value: Value) => Mount | Promise<Mount>>,
): { flag: string; noun: string; create(): Promise<Mount> }[] {
  return [...(given ?? [])].map(([noun, value]) => ({ flag, noun, create: async () => (await load())(noun, value) }));
}

async function forward(noun: string, service: Service): Promise<Mount> {
  const { protocol } = service.url;
  if (protocol === "tcp:") return (await import("./tcp.ts")).forwardTcp(noun, service);
  if (protocol === "udp:") return (await import("./udp.ts")).forwardUdp(noun, service);
  return (await import("./forward.ts")).forwardTo(noun, service);
}

/** The nouns that are served with no code. Throws `UserError`. */
export async function loadMounts(settings: Settings): Promise<Map<string, Mount>> {
  const wanted = [
    ...kind("--files", settings.files, async () => {
      const { serveFiles } = await import("./files.ts");
      return (noun, dir) => serveFiles(noun, dir, settings);
    }),
    ...kind("--forward", settings.forward, async () => forward),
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
