import { afterEach, beforeEach } from "bun:test";
import { readFileSync } from "node:fs";
import { cleanUp, mark } from "./scratch.ts";

globalThis.buildFirst = !process.env.RESTPIPE_BUILT;
for (const name of ["http_proxy", "HTTP_PROXY", "https_proxy", "HTTPS_PROXY"]) delete process.env[name];

// Bun's default timeout is 5 s, bunfig.toml cannot change it, and setDefaultTimeout lasts for one file.
Bun.plugin({
  name: "timeout",
  setup(build) {
    build.onLoad({ filter: /\.test\.ts$/ }, ({ path }) => ({
      loader: "ts",
      contents: `import { setDefaultTimeout } from "bun:test"; setDefaultTimeout(120_000); ${readFileSync(path, "utf8")}`,
    }));
  },
});

let before = 0;
beforeEach(() => {
  before = mark();
});
afterEach(() => cleanUp(before), 60_000);
