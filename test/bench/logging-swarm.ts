// Runs a swarm of clients that share one real log, to which a line is added ten times a second.
import { logsQuestion } from "../../src/logs/fleet-logs.ts";
import { KeptLog } from "../../src/logs/kept-log.ts";
import { startSwarm } from "../harness/swarm.ts";

const swarm = JSON.parse(process.argv[2]);
const kept = new KeptLog();
await kept.open(`${swarm.dir}/log`, 8 * 2 ** 20);
setInterval(() => kept.add("info", `A sale, ${crypto.randomUUID()}`, { deployment: "shop" }, true), 100);
startSwarm(swarm, logsQuestion(kept));
