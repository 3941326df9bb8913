// Runs a swarm of clients in a process of its own, until it is killed.
import { startSwarm } from "../harness/swarm.ts";

startSwarm(JSON.parse(process.argv[2]));
