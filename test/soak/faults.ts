import { copyFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { isRunning } from "../harness/accidents.ts";
import { backdate } from "../harness/certificates.ts";
import { eventually, restpipe } from "../harness/process.ts";
import { DRAIN_SECONDS } from "./world.ts";

const restart = (signal) => async (node) => {
  const began = performance.now();
  await node.kill(signal);
  // A stop that outlasts --drain may end a handler, as a crash does.
  if (signal === "SIGKILL" || performance.now() - began > DRAIN_SECONDS * 1000) node.kills.push(performance.now());
  node.logs.push(node.process.stderr);
  await node.start();
};

const forAWhile = (setting, value) => async (node, ms) => {
  const before = node.link[setting];
  node.link[setting] = value;
  await Bun.sleep(ms);
  node.link[setting] = before;
};

const FAULTS = {
  kill: restart("SIGKILL"),
  stop: restart("SIGTERM"),
  async freeze(node, ms) {
    node.frozenAt = performance.now();
    node.process.signal("SIGSTOP");
    await Bun.sleep(ms);
    node.process.signal("SIGCONT");
    node.frozenMs += performance.now() - node.frozenAt;
    node.frozenAt = undefined;
  },
  reload: (node) => node.process.signal("SIGHUP"),
  rotate: (node, _, { server }) =>
    backdate(server.dir, node.dir, node.link ? "client" : "server", node.certified ?? node.name, 0),
  reset: (node) => node.link.cut(),
  swallow: forAWhile("swallowing", true),
  delay: forAWhile("delayMs", 400),
  throttle: forAWhile("bytesPerSecond", 100_000),
};
const OF_NATS = {
  "kill a NATS node": (node, ms) => node.kill().then(() => Bun.sleep(ms).then(node.start)),
  "upgrade a NATS node": (node) => node.kill("SIGUSR2").then(node.start),
  "purge the bucket": (_, __, { streams }) => streams.purge("KV_restpipe").catch(() => {}),
};
/** A frozen one is killed by its node, which counts as a crash of the receiver too. */
function signalHandler({ clients, struck }, pick, signal) {
  const node = pick(clients.filter(({ isolated }) => isolated));
  const { pid } = node.process;
  try {
    const [child] = readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").split(" ");
    if (!child) return;
    if (signal === "SIGSTOP") node.stalls.push(performance.now() + 15_000);
    node.kills.push(signal === "SIGSTOP" ? node.stalls.at(-1) : performance.now());
    process.kill(Number(child), signal);
    struck.push({ node, name: `${signal} to the handler of`, began: performance.now(), ended: node.kills.at(-1) });
    // One that is still loading is waited for, for longer than an act lasts.
    if (signal === "SIGSTOP")
      setTimeout(() => isRunning(child) && process.kill(Number(child), "SIGCONT"), 6000).unref();
  } catch {
    // The node is being restarted.
  }
}

const ofHub = (server, ...words) => restpipe([...words, "--dir", server.dir]);
/** What an operator does. Each ends by itself. */
const OF_OPERATOR = {
  async "revoke a client"(world, { pick }) {
    const node = pick(world.clients);
    if (node.busy || node === world.survivor) return;
    node.busy = true;
    const began = performance.now();
    await ofHub(world.server, "ca", "revoke", node.name);
    await Bun.sleep(1000);
    // The server may be killed while it serves the command, which then says to run it again.
    const fresh = await eventually(() => world.server.issue(node.name));
    for (const file of ["restpipe.client.key.pem", "restpipe.client.crt.pem"])
      copyFileSync(join(fresh, file), join(node.dir, file));
    // The other servers of a cluster may refuse the name for a moment longer.
    node.revocations.push(performance.now() + 5000);
    world.struck.push({ node, name: "revoke", began, ended: node.revocations.at(-1) });
    node.busy = false;
  },
  relabel: ({ server, clients }, { pick }) => ofHub(server, "label", pick(clients).name, pick(["role=web", "role=db"])),
  async "revoke a token"(world) {
    await ofHub(world.server, "token", "revoke", "ci");
    world.token = (await ofHub(world.server, "token", "create", "ci", "--to", "role=web")).stdout.trim();
  },
  "kill a handler's process": (world, { pick }) => signalHandler(world, pick, "SIGKILL"),
  "freeze a handler's process": (world, { pick }) => signalHandler(world, pick, "SIGSTOP"),
  async "hold a WebSocket"({ clients }, { pick, random }) {
    const socket = new WebSocket(`ws://127.0.0.1:${pick(clients).doors.sockets}/`);
    await Bun.sleep(random() * 8000);
    socket.terminate();
  },
};
const RESTARTS = ["kill", "stop"];
const OF_SERVER = ["kill", "stop", "freeze", "reload", "rotate"];

/** All the time that a node has spent frozen. */
export const frozenMs = (node) => node.frozenMs + (node.frozenAt ? performance.now() - node.frozenAt : 0);

/** Strikes until the deadline, counts each fault in `counts`, and resolves when all have healed. */
export async function strike(world, { random, pick }, deadline, { restartServer, counts }) {
  const { servers, nats, clients, survivor } = world;
  const tally = (key) => Object.assign(counts, { [key]: (counts[key] ?? 0) + 1 });
  // One at a time, so that JetStream keeps its quorum.
  const operateNats = async () => {
    for (let turn = 0; performance.now() < deadline; turn++) {
      const [name, fault] = Object.entries(OF_NATS)[turn % 3];
      tally(name);
      await fault(pick(nats.nodes), random() * 3000, nats.admin);
      await Bun.sleep(random() * 5000);
    }
  };
  const operate = async ([name, fault]) => {
    while (performance.now() < deadline) {
      tally(name);
      await fault(world, { random, pick });
      await Bun.sleep(Math.min(random() * 4000, Math.max(0, deadline - performance.now())));
    }
  };
  const running = [...(nats ? [operateNats()] : []), ...Object.entries(OF_OPERATOR).map(operate)];
  for (let turn = 1; performance.now() < deadline; turn++) {
    await Bun.sleep(random() * 300);
    const server = pick(servers);
    const node = turn % (nats ? 20 : 40) === (nats ? 0 : 20) ? server : pick(clients);
    const spared = node === survivor || (node === world.server && !restartServer);
    const names = (node === server ? OF_SERVER : Object.keys(FAULTS)).filter(
      (name) => !spared || !RESTARTS.includes(name),
    );
    const [name, ms] = [node === server && restartServer && turn === 20 ? "kill" : pick(names), random() * 4500];
    if (node.busy) continue;
    node.busy = true;
    tally(node === server ? `${name} a server` : name);
    const fault = { node, name, began: performance.now() };
    world.struck.push(fault);
    const healed = () => {
      node.busy = false;
      fault.ended = performance.now();
    };
    running.push(Promise.try(FAULTS[name], node, ms, world).finally(healed));
  }
  await Promise.all(running);
}
