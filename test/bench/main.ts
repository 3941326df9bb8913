import { closeSync, openSync, writeSync } from "node:fs";
import { cpus } from "node:os";
import { join } from "node:path";
import { randomBytes } from "../harness/http.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { cleanUp, freePort, mark, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASES } from "../harness/released.ts";
import { APPS } from "./apps.ts";
import { BULK } from "./bulk.ts";
import { CALLS } from "./calls.ts";
import { DATAGRAMS } from "./datagrams.ts";
import { DEPLOYMENTS } from "./deployments.ts";
import { FLEETS } from "./fleets.ts";
import { ISOLATION } from "./isolation.ts";
import { LOGS } from "./logs.ts";
import { ROUNDS, regressions, SECONDS } from "./measure.ts";
import { PAGE } from "./page.ts";
import { startApp, startCaddyPair, startHaproxyPair, startNginxPair, startSshTunnel } from "./peers.ts";
import { ROTATION } from "./rotation.ts";
import { SEALING } from "./sealing.ts";
import { SLOW_LINKS } from "./slow-links.ts";
import { STALLS } from "./stalls.ts";
import { BIG_BYTES, MEDIUM_BYTES, TENTH_BYTES } from "./work.ts";

const PACKAGES = {
  wrk: "wrk",
  curl: "curl",
  chromium: "chromium",
  iperf3: "iperf3",
  strace: "strace",
  mosquitto: "mosquitto",
  mosquitto_sub: "mosquitto-clients",
  "redis-server": "redis-server",
  nginx: "nginx-light",
  haproxy: "haproxy",
  caddy: "caddy",
  sshd: "openssh-server",
  "nats-server": "nats-server",
};
const PARTS = {
  ...CALLS,
  ...BULK,
  ...FLEETS,
  ...ISOLATION,
  ...APPS,
  ...DEPLOYMENTS,
  ...SEALING,
  ...LOGS,
  ...SLOW_LINKS,
  ...ROTATION,
  ...PAGE,
  ...DATAGRAMS,
  ...STALLS,
};

function makeFiles() {
  const dir = tempDir({ medium: Buffer.alloc(MEDIUM_BYTES, "x"), tenth: randomBytes(TENTH_BYTES) });
  const [file, block] = [openSync(join(dir, "big"), "w"), randomBytes(2 ** 20)];
  for (let size = 0; size < BIG_BYTES; size += block.length) writeSync(file, block);
  closeSync(file);
  return dir;
}

async function setUp() {
  const files = makeFiles();
  const statsd = await Bun.udpSocket({ hostname: "127.0.0.1", socket: { data() {} } });
  const app = await startApp(files);
  const flags = ["--handler", join(import.meta.dir, "handler.ts"), "--statsd", `127.0.0.1:${statsd.port}`];
  const mounts = ["--files", `files=${files}`, "--forward", `app=${app}`];
  const release = process.env.RELEASE ?? RELEASES.at(-1);
  const { binary } = await buildRelease(release);
  async function start(options, exposes = true) {
    const [site, port] = [freePort(), freePort()];
    const exposed = exposes
      ? ["--expose", `${site}=/client/web1/app`, "--expose", `tcp://${port}=/client/web1/tcp`]
      : [];
    const server = await startServer([...flags, ...exposed], options);
    const tcp = exposes ? ["--forward", `tcp=${app.replace("http", "tcp")}`] : [];
    const client = await startClient(server, "web1", [...flags, ...mounts, ...tcp], options);
    return {
      server,
      client,
      ours: `${server.url}/client/web1`,
      up: `${client.url}/server`,
      site: `http://127.0.0.1:${site}`,
      port: `http://127.0.0.1:${port}`,
    };
  }
  // The first release has no sites or ports.
  const all = {
    restpipe: await start(),
    "its twin": await start(),
    "the release": await start({ binary }, release !== RELEASES[0]),
  };
  const { server, client } = all.restpipe;
  return {
    ...all.restpipe,
    flags,
    mounts,
    app,
    releasedBinary: binary,
    builds: (way) => Object.fromEntries(Object.entries(all).map(([name, urls]) => [name, urls[way]])),
    pairs: {
      nginx: await startNginxPair(server.dir, client.dir, files, app),
      HAProxy: await startHaproxyPair(server.dir, client.dir, app),
      Caddy: await startCaddyPair(server.dir, client.dir, app),
    },
    ssh: await startSshTunnel(app),
  };
}

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);
const absent = Object.entries(PACKAGES).flatMap(([name, from]) =>
  Bun.which(name, { PATH: `${process.env.PATH}:/usr/sbin` }) ? [] : from,
);
if (absent.length || chosen.some((name) => !PARTS[name])) {
  console.error(
    absent.length
      ? `Install the peers first: apt-get install ${absent.join(" ")}`
      : `The parts are: ${Object.keys(PARTS).join(", ")}`,
  );
  process.exit(2);
}
process.on("SIGINT", () => cleanUp().then(() => process.exit(130)));
try {
  console.log(`${cpus().length} x ${cpus()[0].model}. Median (and quartiles) of ${ROUNDS} rounds of ${SECONDS} s.`);
  const bench = await setUp();
  for (const name of chosen) {
    const before = mark();
    await PARTS[name](bench);
    await cleanUp(before);
  }
} finally {
  await cleanUp();
}
console.log(
  regressions.length ? `\nWorse than the release: ${regressions.join("; ")}.` : "\nNothing is worse than the release.",
);
process.exit(regressions.length ? 1 : 0);
