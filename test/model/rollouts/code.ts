import { generateKeyPairSync } from "node:crypto";
import { framed, hashOf, pack } from "../../../src/deploy/blocks.ts";
import { readSigningKey } from "../../../src/deploy/keys.ts";

// The revisions, binaries and keys that every history shares. What a revision does is up to each history.

export const APP = "shop";
export const UPGRADE = "restpipe";
export const INSTALLED = "1.1.0";

const newPair = () => generateKeyPairSync("ed25519");
export const KEYS = [newPair(), newPair()].map(({ privateKey }) =>
  readSigningKey(privateKey.export({ type: "pkcs8", format: "pem" })),
);
/** All that deployments ask of a CA's certificate, and of a host's. */
export const AUTHORITY = { publicKey: newPair().publicKey };
export const CHAIN = [{ verify: (key) => key.equals(AUTHORITY.publicKey) }];

const built = new Map();

/** The nth revision of the app, or the nth later version of restpipe. */
export function revision(name, number) {
  const id = `${name} ${number}`;
  if (!built.has(id)) {
    const release = name === UPGRADE ? `1.${number + 1}.0` : undefined;
    const listing = JSON.stringify([{ path: "main", size: id.length, blocks: [hashOf(id)] }]);
    const root = JSON.stringify({ version: 1, entry: "main", addons: [], listings: [hashOf(listing)], release });
    const upload = Buffer.concat([id, listing, root].map((text) => framed(pack(Buffer.from(text)))));
    built.set(id, { name, number, release, content: hashOf(root), upload });
  }
  return built.get(id);
}
