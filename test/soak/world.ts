import { join } from "node:path";
import { Authority } from "../../src/identity/ca/authority.ts";
import { readIssuer } from "../../src/identity/ca/files.ts";
import { defaultPaths } from "../../src/identity/identity.ts";
import { natsAdmin, startNats, startServers } from "../harness/cluster.ts";
import { makeKey } from "../harness/deploy.ts";
import { startLink } from "../harness/link.ts";
import { startClient } from "../harness/nodes.ts";
import { defer, freePort, tempDir } from "../harness/process.ts";
import { openState } from "../harness/state.ts";
import { SERVED } from "./pattern.ts";
import { startService } from "./service.ts";

export const DRAIN_SECONDS = 5;
const FLAGS = [
  ["--handler", join(import.meta.dir, "handler.ts")],
  ["--heartbeat", "0.5", "--heartbeat-timeout", "3", "--wait", "2", "--drain", DRAIN_SECONDS, "--timeout", "4"],
  ["--outbox-attempts", "1000", "--outbox-keep", "5"],
].flat();

const ISOLATED = ["--isolate", "--handler-stall", "3"];

/** A server, or three over three NATS nodes, and their clients, each a process behind a link of its own. */
export async function startWorld(count, clustered) {
  const runs = join(tempDir(), "runs");
  const [service, files] = [await startService(runs), tempDir({ served: SERVED })];
  const sockets = Bun.serve({
    hostname: "127.0.0.1",
    port: freePort(),
    fetch: (request, server) => void server.upgrade(request),
    websocket: { message() {} },
  });
  defer(() => sockets.stop(true));
  const flagsOf = (name) => [
    ...FLAGS,
    "--files",
    `files=${files}`,
    "--forward",
    `app=http://127.0.0.1:${service}/${name}`,
    "--forward",
    `sockets=http://127.0.0.1:${sockets.port}`,
    "--forward",
    `raw=tcp://127.0.0.1:${service}`,
  ];
  const rule = JSON.stringify({ from: "*", to: ["server", "*"], handlers: ["*"] });
  const nats = clustered ? await startNats(3, 'lame_duck_grace_period: "2s"\nlame_duck_duration: "30s"') : undefined;
  const flags = [...flagsOf("server"), "--allow", rule, ...(nats?.flags ?? [])];
  const servers = await startServers(clustered ? 3 : 1, flags, { env: { ME: "server", RUNS: runs } });
  const [server] = servers;
  let turn = 0;
  const state = await openState(server.dir);
  const authority = new Authority(readIssuer(defaultPaths("server", server.dir)), state);
  const key = await makeKey();
  const add = async (name, isolated, deployed) => {
    const [dir, link] = [join(tempDir(), name), await startLink(server.port)];
    // As a balancer would.
    Object.defineProperty(link, "target", { get: () => servers[turn++ % servers.length].port });
    await authority.issue(name, "client", dir, []);
    state.labels.change(
      [name],
      new Map([
        ["role", "web"],
        ["deployed", deployed ? "yes" : "no"],
      ]),
    );
    const doors = { site: freePort(), port: freePort(), sockets: freePort() };
    const exposed = [
      "--expose",
      `${doors.site}=/server/app`,
      "--expose",
      `tcp://${doors.port}=/server/raw`,
      "--expose",
      `${doors.sockets}=/server/sockets`,
    ];
    const client = await startClient(
      server,
      name,
      [...flagsOf(name), ...exposed, ...key.trust, ...(isolated ? ISOLATED : [])],
      {
        dir,
        via: link.port,
        env: { ME: name, RUNS: runs },
      },
    );
    return Object.assign(client, { name, link, doors, isolated, deployed });
  };
  const clients = [];
  for (let n = 0; n < count; n += 2)
    clients.push(
      ...(await Promise.all([n, n + 1].map((each) => add(`c${each}`, each % 4 === 1, each % 4 === 0 || each === 2)))),
    );
  state.ledger.close();
  for (const [index, each] of servers.entries())
    Object.assign(each, { name: "server", certified: index ? `hub${index + 1}` : "server" });
  const nodes = [...servers, ...clients];
  for (const node of nodes)
    Object.assign(node, { busy: false, frozenMs: 0, kills: [], stalls: [], revocations: [], logs: [] });
  // This client is never restarted, so that a leak in it would show.
  return {
    server,
    servers,
    nats: nats && { ...nats, admin: await natsAdmin(nats) },
    clients,
    nodes,
    runs,
    key,
    rollout: { last: 0, lastValue: 0, seen: new Map(), violations: [] },
    token: "rpt_none",
    survivor: clients[0],
  };
}
