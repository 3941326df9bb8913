import { generateKeyPairSync, randomBytes, X509Certificate } from "node:crypto";
import { makeClaim } from "../../src/deploy/settings/claim.ts";
import { readIssuer } from "../../src/identity/ca/files.ts";
import { signLeaf } from "../../src/identity/ca/sign.ts";
import { defaultPaths } from "../../src/identity/identity.ts";
import { versioned } from "../../src/storage/versioned.ts";
import { makeKey, operator } from "../harness/deploy.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { secret, setter, showing } from "../harness/settings.ts";
import { openState } from "../harness/state.ts";
import { goal } from "./measure.ts";
import { startProber } from "./stalls.ts";

const NAMES = 10_000;

/** Gives a stopped server this many absent hosts, each with a real certificate and a sealing key that it has signed. */
async function addHosts(dir) {
  const issuer = readIssuer(defaultPaths("server", dir));
  const names = Array.from({ length: NAMES }, (_, n) => `n${String(n).padStart(5, "0")}`);
  const claims = [];
  for (const name of names) {
    const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    const chain = [new X509Certificate(await signLeaf(issuer, { name, role: "client", generation: 0, publicKey }))];
    claims.push([name, versioned(makeClaim(randomBytes(32).toString("base64url"), privateKey, chain))]);
  }
  const state = await openState(dir);
  state.names.merge(names.map((name) => ({ name, role: "client", generation: 0, granted: 0 })));
  state.deploy.claims.change(() => claims);
  const report = (text) => versioned({ holdings: [], level: 4, sealing: { key: JSON.parse(text).key, mark: "" } });
  state.deploy.holdings.change(() => claims.map(([name, text]) => [name, report(text)]));
  state.ledger.close();
}

/** The part of the benchmark that is about a secret for a large fleet. */
export const SEALING = {
  async sealing({ flags }) {
    const [server, key] = [await startServer(flags), await makeKey()];
    await server.kill("SIGTERM");
    await addHosts(server.dir);
    await server.start();
    await startClient(server, "web1", [...flags, ...key.trust]);
    const ops = operator(server, key);
    const { set, sealable } = setter(server, ops);
    await ops.deploy("shop", showing(), "--to", "*");
    await sealable("web1");
    const { longest } = startProber(server);
    await Bun.sleep(2000);
    await longest();
    const started = performance.now();
    const { stdout } = await set("shop", ...secret("PAYKEY", "x".repeat(100)));
    const seconds = (performance.now() - started) / 1000;
    if (!stdout.includes(`Sealed for the first time to ${NAMES + 1} host(s)`)) throw new Error(stdout);
    await Bun.sleep(500);
    console.log(`\nOne secret, sealed to ${NAMES} names`);
    goal("seconds that the command takes", seconds, "at most", 30);
    goal("the longest wait of a small call, in ms", await longest(), "at most", 50);
  },
};
