import { join } from "node:path";
import { keepCalling, startApp, WAYS } from "../harness/apps.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { freePort } from "../harness/process.ts";
import { startProgram } from "../harness/programs.ts";
import { compare, each, goal, rate } from "./measure.ts";
import { SMALL_BYTES } from "./work.ts";

const SWAPS = 10;
const quickApp = (version) => `export default { open_hook() {}, close_hook() {}, get_version: () => ${version} };`;

/** The parts of the benchmark that are about a handler that is a whole app. */
export const APPS = {
  async webapp() {
    const file = join(import.meta.dir, "web-app.ts");
    const port = freePort();
    await startProgram([process.execPath, file, port], port);
    const server = await startServer();
    await startClient(server, "web1", ["--handler", file]);
    await startClient(server, "web2", ["--handler", file, "--isolate"]);
    await startClient(server, "web3", ["--forward", `app=http://127.0.0.1:${port}`]);
    const hosts = { webApp: "web1", "an isolated webApp": "web2", "--forward": "web3" };
    const small = (host) => rate(`${server.url}/client/${host}/app/small`, SMALL_BYTES);
    const rates = await compare("Small calls/s to a Hono app, 64 connections", each(hosts, small));
    for (const name of ["webApp", "an isolated webApp"])
      goal(`${name} against --forward`, rates.ratio(name, "--forward"), "at least", 1);
  },

  async swap() {
    for (const way of WAYS) {
      const app = await startApp(way, quickApp(0));
      const callers = keepCalling(() => app.call("version"));
      for (let version = 1; version <= SWAPS; version++) {
        const { code, stderr } = await app.swap(quickApp(version));
        if (code) throw new Error(stderr);
      }
      const replies = await callers.stop();
      console.log(`\n${replies.length} calls across ${SWAPS} swaps, ${way}`);
      goal("calls that failed", replies.filter(({ status }) => status !== 200).length, "at most", 0);
      goal("the longest wait in ms", Math.max(...replies.map(({ ms }) => ms)), "at most", 1000);
    }
  },
};
