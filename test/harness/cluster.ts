import { join } from "node:path";
import { startServer } from "./nodes.ts";
import { eventually, freePort, spawn, tempDir, tool } from "./process.ts";

/** Debian's nats-server with JetStream: one node, or a cluster of them. `extra` is more configuration. */
export async function startNats(count = 1, extra = "") {
  const ports = Array.from({ length: count }, () => ({ port: freePort(), route: freePort() }));
  const routes = ports.map(({ route }) => `"nats://127.0.0.1:${route}"`);
  const nodes = ports.map(({ port, route }, index) => {
    const dir = tempDir();
    const cluster = count > 1 ? `cluster { name: test, listen: "127.0.0.1:${route}", routes: [${routes}] }` : "";
    const config = `listen: "127.0.0.1:${port}"\nserver_name: n${index}\njetstream { store_dir: "${dir}" }\n${cluster}\n${extra}`;
    const path = join(tempDir({ "nats.conf": config }), "nats.conf");
    const node = {
      dir,
      port,
      url: `nats://127.0.0.1:${port}`,
      async start() {
        node.process = spawn([tool("nats-server"), "-c", path]);
        await node.process.logged("Server is ready");
      },
      kill: () => node.process.kill(),
    };
    return node;
  });
  await Promise.all(nodes.map((node) => node.start()));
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
