// Run by scripts/release: prints what the binary holds, as CycloneDX 1.5. It has no time and no serial, so that it is the same for each build.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { allPackages, manifestOf, neededBy, ROOT } from "./packages.ts";

const purlOf = ({ name, version }) => `pkg:npm/${name.replace("@", "%40")}@${version}`;
const refOf = (dir) => purlOf(manifestOf(dir));

/** The lock file has the SHA-512 of each package's tarball. */
const locked = Object.values(Bun.JSONC.parse(readFileSync(join(ROOT, "bun.lock"), "utf8")).packages);
const digests = new Map(locked.map((entry) => [entry[0], /^sha512-(.*)/.exec(entry.at(-1))?.[1]]));

function componentOf({ name, version, license }, type = "library") {
  const digest = digests.get(`${name}@${version}`);
  const purl = purlOf({ name, version });
  return {
    type,
    "bom-ref": purl,
    name,
    version,
    purl,
    licenses: typeof license === "string" ? [{ expression: license }] : undefined,
    hashes: digest && [{ alg: "SHA-512", content: Buffer.from(digest, "base64").toString("hex") }],
  };
}

// One version of a package may be installed in several places.
const packages = [...new Map(allPackages().map((dir) => [refOf(dir), dir])).values()];
const runtime = componentOf({ name: "bun", version: Bun.version, license: "MIT" }, "platform");
const own = { type: "application", "bom-ref": "restpipe", name: "restpipe", version: manifestOf(ROOT).version };
const bill = {
  bomFormat: "CycloneDX",
  specVersion: "1.5",
  version: 1,
  metadata: { component: own },
  components: [runtime, ...packages.map((dir) => componentOf(manifestOf(dir)))],
  dependencies: [
    { ref: "restpipe", dependsOn: [runtime.purl, ...neededBy(ROOT).map(refOf)] },
    ...packages.map((dir) => ({ ref: refOf(dir), dependsOn: neededBy(dir).map(refOf) })),
  ],
};
await Bun.write(Bun.stdout, `${JSON.stringify(bill, null, 2)}\n`);
