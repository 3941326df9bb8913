import { startClient, startServer } from "../harness/nodes.ts";
import { compare, download, each, goal, rate } from "./measure.ts";
import { BIG_BYTES, SMALL_BYTES } from "./work.ts";

/** The part of the benchmark that is about what `--isolate` costs. */
export const ISOLATION = {
  async isolated({ flags }) {
    const server = await startServer(flags);
    await startClient(server, "web1", flags);
    const client = await startClient(server, "web2", [...flags, "--isolate"]);
    const urls = { isolated: `${server.url}/client/web2`, "in process": `${server.url}/client/web1` };
    await server.call("/client/web2/small");
    await Bun.sleep(10_000);
    console.log("\nAn idle handler's process");
    goal("MB of its own", (await client.metric("handler_memory_bytes")) / 1e6, "at most", 25);
    for (const [title, measure, least] of [
      ["Small calls/s to a handler, 64 connections", (url) => rate(`${url}/small`, SMALL_BYTES), 0.8],
      ["1 GiB from a handler, MB/s", (url) => download(`${url}/big`, BIG_BYTES), 0.6],
    ]) {
      const figures = await compare(title, each(urls, measure));
      goal("isolated against in process", figures.isolated / figures["in process"], "at least", least);
    }
  },
};
