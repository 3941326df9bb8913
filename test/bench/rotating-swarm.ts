// Runs a swarm of clients that follow a change of CA with the product's own dialler and steps, each in its own directory.
import { X509Certificate } from "node:crypto";
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { BufferBudget } from "../../src/event/buffer-budget.ts";
import { askControl } from "../../src/event/create.ts";
import { jsonReply } from "../../src/event/failure.ts";
import { question, routeTable } from "../../src/event/route-table.ts";
import { readIssuer } from "../../src/identity/ca/files.ts";
import { defaultPaths, readIdentity } from "../../src/identity/identity.ts";
import { BUILT_IN_SERVER_NAME } from "../../src/identity/names/syntax.ts";
import { Dialler, probeServer } from "../../src/pipe/dialler.ts";
import { Heartbeats } from "../../src/pipe/heartbeats.ts";
import { followNotice } from "../../src/rotation/host-follower.ts";
import { openRotationFile } from "../../src/rotation/rotation-file.ts";
import { TwoIdentities } from "../../src/rotation/two-identities.ts";
import { replaceFile } from "../../src/storage/files.ts";
import { credentials } from "../harness/peer.ts";
import { renamed } from "../harness/swarm.ts";

const { serverDir, dir, port, count, trusted } = JSON.parse(process.argv[2]);
const seed = credentials(dir, "client");
const issuer = readIssuer(defaultPaths("server", serverDir));
const server = { host: "127.0.0.1", port };
const settings = {
  heartbeats: new Heartbeats({ heartbeat: 5, heartbeatTimeout: 10 }),
  buffers: new BufferBudget({ maxBody: 1 << 20, maxBuffered: 2 ** 30, wait: 0 }),
  timeoutMs: 60_000,
};
const planWith = (own) => ({ servers: [server], serverName: BUILT_IN_SERVER_NAME, credentials: own, distrust() {} });

function startHost(name, connected) {
  const paths = defaultPaths("client", join(dir, name));
  mkdirSync(paths.dir);
  writeFileSync(paths.key, seed.key);
  writeFileSync(paths.ca, seed.ca);
  writeFileSync(paths.crt, renamed(new X509Certificate(seed.cert).raw, name, issuer.key));
  const disk = { paths: () => paths, read: () => readIdentity(paths), write: replaceFile };
  const identities = new TwoIdentities(openRotationFile(paths), disk);
  const ways = {
    trusted: async () => new Set([trusted]),
    prove: (own) => probeServer(planWith(own), server, settings),
  };
  let inUse = disk.read().credentials;
  const hear = (pipe) => async (notice) => {
    await followNotice(notice, identities, ways, (request) =>
      askControl((event) => pipe.call(event), "recertify", request),
    );
    const before = inUse;
    inUse = disk.read().credentials;
    if (!Bun.deepEquals(before, inUse)) dialler.replace();
  };
  const opened = (pipe) => {
    const control = routeTable({ rotation: question(hear(pipe)) });
    return async (event) => (event.path === "name" ? jsonReply(name) : control(event));
  };
  const owner = { opened, draining() {}, closed() {} };
  const dialler = new Dialler({ ...settings, owner, plan: () => planWith(inUse), connected, async failed() {} });
  void dialler.run();
}

for (let n = 0; n < count; n++)
  await new Promise((resolve) => startHost(`swarm${String(n).padStart(5, "0")}`, resolve));
