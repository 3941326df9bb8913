import { expect, test } from "bun:test";
import { X509Certificate } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createSigningKey, readSigningKey } from "../../src/deploy/keys.ts";
import { signStatement } from "../../src/deploy/statement.ts";
import { Authority } from "../../src/identity/ca/authority.ts";
import { createAuthority, readIssuer } from "../../src/identity/ca/files.ts";
import { defaultPaths, readIdentity } from "../../src/identity/identity.ts";
import { knownKeyOf } from "../../src/identity/names/known-keys.ts";
import { findWayBack, followNotice } from "../../src/rotation/host-follower.ts";
import { RotatingCa } from "../../src/rotation/rotating-ca.ts";
import { followRecord } from "../../src/rotation/server-follower.ts";
import { statementOf } from "../../src/rotation/succession.ts";
import { TwoIdentities } from "../../src/rotation/two-identities.ts";
import { HeldState } from "../../src/storage/held-state.ts";
import { seeded, tempDir } from "../harness/process.ts";
import { forge } from "../harness/rotation.ts";
import { openState } from "../harness/state.ts";

// Random histories of changes of CA, with real keys and files. Any write may be the one at which its node is killed.

const RUNS = Number(process.env.MODEL_RUNS ?? 12);
const FIRST_SEED = Number(process.env.MODEL_SEED ?? 1);
const STEPS = 50;

class Killed extends Error {}

/** A node's files. `identities` reads them anew, as a process that has just started would. */
function nodeIn(role, dir) {
  const node = { dir, writesLeft: Number.POSITIVE_INFINITY, read: () => readIdentity(defaultPaths(role, dir)) };
  const write = (path, text) => {
    if (node.writesLeft-- <= 0) throw new Killed();
    writeFileSync(path, text);
  };
  const files = { read: (path) => (existsSync(path) ? readFileSync(path, "utf8") : undefined), replace: write };
  node.disk = { paths: () => defaultPaths(role, dir), read: node.read, write };
  node.identities = () => new TwoIdentities(new HeldState(join(dir, "rotation.json"), files), node.disk);
  return node;
}

const trusts = ({ ca }, { cert }) =>
  ca.split(/(?=-----BEGIN)/).some((pem) => new X509Certificate(cert).verify(new X509Certificate(pem).publicKey));

async function startWorld() {
  const dir = tempDir();
  await createAuthority(defaultPaths("server", dir));
  const state = await openState(dir);
  const authority = () => new Authority(readIssuer(defaultPaths("server", dir)), state);
  await authority().issueOwn(defaultPaths("server", dir));
  const server = nodeIn("server", dir);
  await state.keys.add("server", knownKeyOf(server.read().certificate));
  const keyFile = join(tempDir(), "ops.key");
  createSigningKey(keyFile);
  const operator = readSigningKey(keyFile);
  const ca = () => new RotatingCa(dir, authority(), state);
  const ask = (request) => ca().recertify(request);

  /** Why a connection with these credentials fails, if it does. */
  const refusalOf = (credentials) => {
    const own = server.read().credentials;
    if (!trusts(credentials, own)) return "foreign";
    return trusts(own, credentials) ? undefined : "certificate";
  };
  const ways = {
    trusted: async () => new Set([operator.publicKey]),
    async prove(credentials) {
      if (refusalOf(credentials)) throw new Error(refusalOf(credentials));
    },
  };
  return {
    state,
    server,
    authority,
    refusalOf,
    begin: async () => ca().takeStatement(signStatement(statementOf(await ca().prepare()), operator), "test"),
    finish: () => ca().finish(90, "test"),
    abort: () => ca().abort("test"),
    async serve() {
      const { latest } = state.rotation;
      if (latest)
        await followRecord(latest, { disk: server.disk, identities: server.identities(), authority: authority(), ask });
    },
    async dial(host) {
      const { latest } = state.rotation;
      const refusal = refusalOf(host.read().credentials);
      if (refusal) await findWayBack(latest, refusal === "certificate", host.identities(), ways, ask);
      else if (latest) await followNotice(latest, host.identities(), ways, ask);
    },
  };
}

async function play(seed) {
  const random = seeded(seed);
  const pick = (items) => items[Math.floor(random() * items.length)];
  const world = await startWorld();
  const { server, state } = world;
  const hosts = [];
  const thieves = [];
  const retired = [];
  const add = async () => {
    const [name, dir] = [`w${hosts.length}`, tempDir()];
    await world.authority().issue(name, "client", dir, []);
    hosts.push(Object.assign(nodeIn("client", dir), { name }));
  };
  const rest = async (some) => {
    await world.serve();
    for (const host of some) for (let tries = 0; tries < 4; tries++) await world.dial(host).catch(() => {});
  };
  const withAccident = async (node, work) => {
    node.writesLeft = random() < 0.6 ? Math.floor(random() * 9) : Number.POSITIVE_INFINITY;
    await work().catch(() => {});
    node.writesLeft = Number.POSITIVE_INFINITY;
  };
  await add();
  await add();

  const actions = {
    dial: (host = pick([...hosts, ...thieves])) => withAccident(host, () => world.dial(host)),
    serve: () => withAccident(server, world.serve),
    async operate() {
      const phase = state.rotation.latest?.phase;
      if (phase === "moving" && random() < 0.4) return world.abort();
      if (phase === "moving") {
        retired.push(world.authority().issuer);
        return world.finish();
      }
      // The command asks before it gives up on latecomers. A host may have missed an abort, or the news of a finish.
      const isBehind = (host) => host.read().certificate.issuer !== state.rotation.latest.nextName;
      await rest(phase === "finished" ? hosts.filter(isBehind) : []);
      if (random() < 0.3) await add();
      await world.begin();
      thieves.push(nodeIn("client", await forge(world.authority().issuer, pick(hosts).name)));
    },
  };
  for (let step = 0; step < STEPS; step++) {
    await actions[pick(["dial", "dial", "dial", "dial", "serve", "serve", "operate"])]();
    // Whatever was cut short, each node could start.
    for (const node of [server, ...hosts]) node.read();
    world.authority();
  }
  if (state.rotation.latest?.phase === "moving") await actions.operate();
  await rest([...hosts, ...thieves]);

  const current = world.authority().issuer.certificate.subject;
  for (const node of [server, ...hosts]) {
    const { certificate, credentials } = node.read();
    const trusted = credentials.ca.split(/(?=-----BEGIN)/).map((pem) => new X509Certificate(pem).subject);
    expect([node.name, certificate.issuer, trusted.includes(current)]).toEqual([node.name, current, true]);
    expect(trusted.filter((each) => retired.some((old) => old.certificate.subject === each))).toEqual([]);
  }
  for (const host of hosts) expect(world.refusalOf(host.read().credentials)).toBeUndefined();
  for (const thief of thieves.filter((each) => each.read().certificate.issuer !== current))
    expect(world.refusalOf({ ...thief.read().credentials, ca: server.read().credentials.ca })).toBe("certificate");
  for (const thief of thieves) expect(thief.identities().side).toBeUndefined();
  state.ledger.close();
}

test.each(Array.from({ length: RUNS }, (_, n) => FIRST_SEED + n))(
  "at rest every host is connected under the fleet's CA and trusts none that was retired, with seed %d",
  play,
);
