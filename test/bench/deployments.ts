import { laterBuild, NEXT } from "../harness/builds.ts";
import { makeKey, operator, project, versioned } from "../harness/deploy.ts";
import { randomBytes } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { setter, showing } from "../harness/settings.ts";
import { goal, ROUNDS } from "./measure.ts";

const HOSTS = 50;
const median = (figures) => figures.toSorted((a, b) => a - b)[Math.floor(figures.length / 2)];

async function timed(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/** The part of the benchmark that is about getting code to hosts. */
export const DEPLOYMENTS = {
  async deploy() {
    const [server, key] = [await startServer(), await makeKey()];
    const [ops, link] = [operator(server, key), await startLink(server.port)];
    const names = Array.from({ length: HOSTS }, (_, n) => `web${n}`);
    for (const name of names)
      await startClient(server, name, key.trust, { via: name === "web0" ? link.port : server.port });
    const rounds = [];
    for (let version = 0; version <= ROUNDS; version++) {
      const handler = project(
        versioned(version, `import { z } from "zod"; export const options = { get_version: { returns: z.number() } };`),
        true,
      );
      const before = link.bytes;
      const ms = await timed(() => ops.deploy("shop", handler, "--to", "web*"));
      rounds.push({ seconds: ms / 1000, kilobytes: (link.bytes - before) / 1000 });
      if ((await Promise.all(names.map(ops.version))).some((each) => each !== version))
        throw new Error("A host is behind.");
    }
    const [first, ...changes] = rounds;
    console.log(
      `\nA handler with zod, to ${HOSTS} hosts. The first time took ${first.seconds.toFixed(1)} s and ${first.kilobytes.toFixed(0)} KB for each`,
    );
    console.log(`  a one-line change: ${changes.map(({ seconds }) => seconds.toFixed(1)).join(", ")} s`);
    goal("seconds until a one-line change is live", median(changes.map(({ seconds }) => seconds)), "at most", 15);
    goal("KB on one host's link, both ways", median(changes.map(({ kilobytes }) => kilobytes)), "at most", 100);

    console.log("\nSmall calls to a host that fetches 20 MB over a link of 2 MB/s");
    link.bytesPerSecond = 2_000_000;
    const call = () => timed(() => ops.version("web0"));
    const [idle, beside] = [[], []];
    while (idle.length < 200) idle.push(await call());
    const before = link.bytes;
    const large = ops.deploy(
      "large",
      project({ "handler.ts": "export const get_dir = () => import.meta.dir;", data: randomBytes(20_000_000) }),
      "--to",
      "web0",
    );
    while (Bun.peek.status(large) === "pending") {
      const ms = await call();
      if (link.bytes - before > 1_000_000 && link.bytes - before < 20_000_000) beside.push(ms);
    }
    await large;
    console.log(
      `  median ${median(idle).toFixed(1)} ms idle, and ${median(beside).toFixed(1)} ms beside it; the longest ${Math.max(...beside).toFixed(0)} ms`,
    );
  },

  async settings() {
    const [server, key] = [await startServer(), await makeKey()];
    const [ops, link] = [operator(server, key), await startLink(server.port)];
    const { set, env } = setter(server, ops);
    const names = Array.from({ length: HOSTS }, (_, n) => `web${n}`);
    for (const name of names)
      await startClient(server, name, key.trust, { via: name === "web0" ? link.port : server.port });
    await set("shop", ...Array.from({ length: 20 }, (_, n) => `KEY${n}=value${n}`));
    await ops.deploy("shop", showing(), "--to", "web*");
    const rounds = [];
    for (let round = 0; round < ROUNDS; round++) {
      const before = link.bytes;
      const ms = await timed(() => set("shop", `TAX=${round}`));
      rounds.push({ seconds: ms / 1000, kilobytes: (link.bytes - before) / 1000 });
      if ((await Promise.all(names.map((name) => env(name, "TAX")))).some((each) => each !== String(round)))
        throw new Error("A host is behind.");
    }
    console.log(`\nOne value among 21, to ${HOSTS} hosts`);
    goal("seconds until it is live", median(rounds.map(({ seconds }) => seconds)), "at most", 10);
    goal("KB on one host's link, both ways", median(rounds.map(({ kilobytes }) => kilobytes)), "at most", 10);
  },

  async upgrade() {
    const [server, key] = [await startServer(), await makeKey()];
    const [ops, link] = [operator(server, key), await startLink(server.port)];
    const client = await startClient(server, "web1", key.trust, { via: link.port });
    await ops.deploy("shop", versioned(1), "--to", "web1");
    const [binary, bytes, memory] = [laterBuild(NEXT), link.bytes, server.process.memory("VmHWM")];
    const started = performance.now();
    const upgrade = ops.command("upgrade", binary, "--to", "web1");
    let [calls, failed, longest] = [0, 0, 0];
    // The calls cross the same link, so they are few, and count against the upgrade.
    for (; Bun.peek.status(upgrade) === "pending"; calls++, await Bun.sleep(10))
      longest = Math.max(longest, await timed(async () => (failed += Number((await ops.version("web1")) !== 1))));
    if ((await upgrade).code) throw new Error((await upgrade).stdout);
    const megabytes = (figure) => Math.round(figure / 1e5) / 10;
    console.log(
      `\nAn upgrade to a binary of ${megabytes(Bun.file(binary).size)} MB took ${((performance.now() - started) / 1000).toFixed(1)} s, beside ${calls} short calls`,
    );
    console.log(
      `  the hub's peak memory grew by ${megabytes(server.process.memory("VmHWM") - memory)} MB, and the watcher has ${megabytes(client.process.memory("RssAnon"))} MB of its own`,
    );
    goal("MB on the host's link, both ways", megabytes(link.bytes - bytes), "at most", 8);
    goal("seconds that the longest call waited", longest / 1000, "at most", 3);
    goal("failed calls", failed, "at most", 0);
  },
};
