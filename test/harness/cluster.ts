import { cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { startServer } from "./nodes.ts";
import { defer, eventually, freePort, spawn, tempDir, tool } from "./process.ts";

/** Debian's nats-server with JetStream: one node, or a cluster of them. `extra` is more configuration. */
export async function startNats(count = 1, extra = "", running = count) {
  const ports = Array.from({ length: count }, () => ({ port: freePort(), route: freePort() }));
  const routes = ports.map(({ route }) => `"nats://127.0.0.1:${route}"`);
  const nodes = ports.map(({ port, route }, index) => {
    const dir = tempDir();
    const cluster = count > 1 ? `cluster { name: test, listen: "127.0.0.1:${route}", routes: [${routes}] }` : "";
    const config = `listen: "127.0.0.1:${port}"\nserver_name: n${index}\njetstream { store_dir: "${dir}" }\n${cluster}\n${extra}`;
    const path = join(tempDir({ "nats.conf": config }), "nats.conf");
    const node = {
      dir,
      path,
      port,
      url: `nats://127.0.0.1:${port}`,
      async start() {
        node.process = spawn([tool("nats-server"), "-c", path]);
        await node.process.logged("Server is ready");
      },
      /** With SIGUSR2 it goes into lame duck mode first. */
      kill: (signal) => node.process.kill(signal),
    };
    return node;
  });
  await Promise.all(nodes.slice(0, running).map((node) => node.start()));
  return { nodes, flags: nodes.flatMap(({ url }) => ["--cluster", url]) };
}

/** Resolves once every server can ask every other. */
export const together = (servers) =>
  eventually(
    async () => {
      const rosters = await Promise.all(servers.map((server) => server.json("/_/clients")));
      return rosters.every(({ unanswered }) => unanswered.length === 0);
    },
    () => `the servers to find each other:\n${servers.map((server) => server.process.stderr).join("\n")}`,
    60_000,
  );

/** The first server holds the CA's key. */
export async function startServers(count, args, options) {
  const servers = [await startServer(args, options)];
  for (let n = 2; n <= count; n++)
    servers.push(await startServer(args, { ...options, dir: await servers[0].issue(`hub${n}`, "--role", "server") }));
  await together(servers);
  return servers;
}

/** As an operator's `nats` command would be. */
export async function natsAdmin({ nodes }) {
  const connection = await connect({
    servers: nodes.map(({ url }) => url),
    maxReconnectAttempts: -1,
    reconnectTimeWait: 200,
  });
  defer(() => connection.close());
  return { connection, streams: (await jetstreamManager(connection, { checkAPI: false, timeout: 2000 })).streams };
}

/** Calls with unique marks from several callers at once, until `stop`. */
export function load(servers, names) {
  const outcomes = new Map();
  let [running, count] = [true, 0];
  const callers = servers.flatMap((server) =>
    names.map(async (name) => {
      while (running) {
        const mark = `m${count++}`;
        outcomes.set(mark, await server.call(`/client/${name}/note//${mark}`, { method: "POST" }));
      }
    }),
  );
  return {
    /** Waits for this many more calls. */
    more: (calls, until = count + calls) => eventually(() => count >= until),
    async stop() {
      running = false;
      await Promise.all(callers);
      return outcomes;
    },
  };
}

/** Notes what a NATS node has on its disk. The function that it gives is a power cut that loses all writes since then. */
export function unsyncedFromNow(node) {
  const copy = tempDir();
  node.process.signal("SIGSTOP");
  cpSync(node.dir, copy, { recursive: true });
  node.process.signal("SIGCONT");
  return async () => {
    await node.kill();
    rmSync(node.dir, { recursive: true });
    cpSync(copy, node.dir, { recursive: true });
    await node.start();
  };
}
