import { join } from "node:path";
import { Authority, readIssuer } from "../../src/identity/authority.ts";
import { defaultPaths } from "../../src/identity/identity.ts";
import { Ledger } from "../../src/identity/ledger.ts";
import { startLink } from "../harness/link.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { tempDir } from "../harness/process.ts";
import { SERVED } from "./pattern.ts";
import { startService } from "./service.ts";

const FLAGS = [
  ["--handler", join(import.meta.dir, "handler.ts")],
  ["--heartbeat", "0.5", "--heartbeat-timeout", "3", "--wait", "2", "--drain", "5"],
  ["--outbox-attempts", "1000", "--outbox-keep", "5"],
].flat();

/** A server and its clients, each a process, and each client behind a link of its own. */
export async function startWorld(count) {
  const runs = join(tempDir(), "runs");
  const [service, files] = [await startService(runs), tempDir({ served: SERVED })];
  const flagsOf = (name) => [
    ...FLAGS,
    "--files",
    `files=${files}`,
    "--forward",
    `app=http://127.0.0.1:${service}/${name}`,
  ];
  const rule = JSON.stringify({ from: "*", to: ["server", "*"], handlers: ["*"] });
  const server = await startServer([...flagsOf("server"), "--allow", rule], { env: { ME: "server", RUNS: runs } });
  const ledger = await Ledger.open(server.dir);
  const authority = new Authority(readIssuer(defaultPaths("server", server.dir)), ledger);
  const add = async (name) => {
    const [dir, link] = [join(tempDir(), name), await startLink(server.port)];
    await authority.issue(name, "client", dir, []);
    const client = await startClient(server, name, flagsOf(name), {
      dir,
      via: link.port,
      env: { ME: name, RUNS: runs },
    });
    return Object.assign(client, { name, link });
  };
  const clients = [];
  for (let n = 0; n < count; n += 2) clients.push(...(await Promise.all([n, n + 1].map((each) => add(`c${each}`)))));
  ledger.close();
  server.name = "server";
  const nodes = [server, ...clients];
  for (const node of nodes) Object.assign(node, { busy: false, frozenMs: 0, kills: [], logs: [] });
  // This client is never restarted, so that a leak in it would show.
  return { server, clients, nodes, runs, survivor: clients[0] };
}
