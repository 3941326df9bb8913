import * as api from "./public.ts";

/** Makes `import … from "restpipe"` work in the user's files, with nothing installed. */
export function supplyApi(): void {
  const { contexts: _, thisNode: __, ...exports } = api;
  Bun.plugin({
    name: "restpipe",
    setup(build): void {
      build.module("restpipe", () => ({ exports, loader: "object" }));
    },
  });
}
