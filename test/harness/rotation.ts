import { createPublicKey, generateKeyPairSync, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { signLeaf } from "../../src/identity/ca/sign.ts";
import { eventually, mustRestpipe, restpipe, tempDir } from "./process.ts";

export const issuerIn = (dir, role = "client") =>
  new X509Certificate(readFileSync(join(dir, `restpipe.${role}.crt.pem`))).issuer;

/** `restpipe ca rotate`, on this server. */
export function rotator(server, key) {
  const attempt = (...flags) => restpipe(["ca", "rotate", "--dir", server.dir, ...flags]);
  const self = {
    attempt,
    run: (...flags) => mustRestpipe(["ca", "rotate", "--dir", server.dir, ...flags]),
    begin: (...flags) => self.run("--sign", key.file, ...flags),
    status: async () => JSON.parse((await attempt("--json")).stdout),
    /** Waits until these nodes are in these states. */
    async reaches(wanted) {
      let nodes;
      const holds = ([name, state]) => nodes.some((node) => node.name === name && node.state === state);
      await eventually(
        async () => {
          ({ nodes } = await self.status());
          return Object.entries(wanted).every(holds);
        },
        () => `${JSON.stringify(wanted)} in ${JSON.stringify(nodes)}`,
      );
    },
  };
  return self;
}

/** The directory that a thief of this CA's key can make. */
export async function forge(issuer, name, role = "client") {
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  return tempDir({
    [`restpipe.${role}.key.pem`]: privateKey.export({ type: "pkcs8", format: "pem" }),
    [`restpipe.${role}.crt.pem`]: await signLeaf(issuer, {
      name,
      role,
      generation: 0,
      publicKey: createPublicKey(privateKey),
    }),
    "ca.crt.pem": String(issuer.certificate),
  });
}

export async function backUp(dir) {
  const file = join(tempDir(), "backup.tar.gz");
  await mustRestpipe(["backup", file, "--dir", dir]);
  return file;
}

export async function restored(file, dir = join(tempDir(), "server")) {
  await mustRestpipe(["restore", file, "--dir", dir]);
  return dir;
}
