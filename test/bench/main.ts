import { closeSync, openSync, writeSync } from "node:fs";
import { cpus } from "node:os";
import { join } from "node:path";
import { randomBytes } from "../harness/http.ts";
import { startClient, startPair, startServer } from "../harness/nodes.ts";
import { cleanUp, freePort, mark, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";
import { BULK } from "./bulk.ts";
import { CALLS } from "./calls.ts";
import { DATAGRAMS } from "./datagrams.ts";
import { DEPLOYMENTS } from "./deployments.ts";
import { FLEETS } from "./fleets.ts";
import { ISOLATION } from "./isolation.ts";
import { missed, ROUNDS, SECONDS } from "./measure.ts";
import { startApp, startCaddyPair, startHaproxyPair, startNginxPair, startSshTunnel } from "./peers.ts";
import { BIG_BYTES, MEDIUM_BYTES, TENTH_BYTES } from "./work.ts";

const PACKAGES = {
  wrk: "wrk",
  curl: "curl",
  iperf3: "iperf3",
  nginx: "nginx-light",
  haproxy: "haproxy",
  caddy: "caddy",
  sshd: "openssh-server",
  "nats-server": "nats-server",
};
const PARTS = { ...CALLS, ...BULK, ...FLEETS, ...ISOLATION, ...DEPLOYMENTS, ...DATAGRAMS };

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
  const [site, port] = [freePort(), freePort()];
  const server = await startServer([
    ...flags,
    "--expose",
    `${site}=/client/web1/app`,
    "--expose",
    `tcp://${port}=/client/web1/tcp`,
  ]);
  const client = await startClient(server, "web1", [
    ...flags,
    ...mounts,
    "--forward",
    `tcp=${app.replace("http", "tcp")}`,
  ]);
  const { binary } = await buildRelease(process.env.RELEASE);
  const released = await startPair([...flags, ...mounts], { binary });
  return {
    flags,
    mounts,
    app,
    releasedBinary: binary,
    ours: `${server.url}/client/web1`,
    up: `${client.url}/server`,
    site: `http://127.0.0.1:${site}`,
    port: `http://127.0.0.1:${port}`,
    release: `${released.server.url}/client/web1`,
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
  console.log(`${cpus().length} x ${cpus()[0].model}. Median (and range) of ${ROUNDS} rounds of ${SECONDS} s.`);
  const bench = await setUp();
  for (const name of chosen) {
    const before = mark();
    await PARTS[name](bench);
    await cleanUp(before);
  }
} finally {
  await cleanUp();
}
console.log(missed.length ? `\n${missed.length} target(s) missed.` : "\nEvery target holds.");
process.exit(missed.length ? 1 : 0);
