import { expect, test } from "bun:test";
import { cpSync } from "node:fs";
import { scratchpad } from "../harness/apps.ts";
import { fakeClock } from "../harness/clock.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { makeKey, operator, project } from "../harness/deploy.ts";
import { smallDisk } from "../harness/disk.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";

const DAY = 86_400;
const till = (pad) => `${pad.code}
  import { call, webApp } from "restpipe";
  export const shop = webApp({ fetch: () => new Response("shop") });
  export default class {
    static options = { post_close: { schedule: "0 2 * * *" }, post_sale: { local: true } };
    open_hook() {}
    post_close() { note("closed"); }
    post_sale() {
      return call("/server/sales", { body: "x".repeat(2 ** 20), defer: true }).then(() => "kept", (error) => error.class);
    }
  }`;

test("on a full disk a deferred call rejects, and a schedule still runs once", async () => {
  const pad = scratchpad();
  const clock = fakeClock();
  const disk = await smallDisk();
  const server = await startServer();
  cpSync(await server.issue("web1"), disk.dir, { recursive: true });
  const client = await startClient(server, "web1", ["--handler", project(till(pad))], {
    dir: disk.dir,
    env: clock.env,
  });
  const sell = () => client.json("/self/sale", { method: "POST" });
  await server.kill();
  expect(await sell()).toBe("kept");
  await disk.full.start();
  await eventually(async () => (await sell()) === "InsufficientStorage");
  clock.set(DAY);
  await pad.noted("closed");
  disk.full.end();
  await eventually(async () => (await sell()) === "kept");
  expect(pad.notes()).toEqual(["closed"]);
});

test("a released server deploys an app to a new host, and calls it", async () => {
  const pad = scratchpad();
  const key = await makeKey();
  const server = await startServer([], await buildRelease(RELEASE_1_1));
  const client = await startClient(server, "web1", key.trust);
  await operator(server, key).deploy("till", till(pad), "--to", "web1");
  expect((await server.call("/client/web1/shop/")).text).toBe("shop");
  expect(await client.json("/self/sale", { method: "POST" })).toBe("kept");
  expect(client.process.stderr).not.toMatch(/ (warn|error) /);
});

test("any server of a cluster restarts an app, calls it and shows its schedule", async () => {
  const pad = scratchpad();
  const [nats, key] = await Promise.all([startNats(), makeKey()]);
  const [near, far] = await startServers(2, nats.flags);
  await startClient(near, "web1", key.trust);
  const ops = operator(far, key);
  await ops.deploy("till", till(pad), "--to", "web1");
  await eventually(async () => (await far.call("/client/web1/shop/")).text === "shop");
  expect(await ops.command("restart", "till")).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("web1: restarted"),
  });
  await eventually(async () => (await far.json("/_/clients/web1")).schedules?.[0]?.method === "post_close");
});
