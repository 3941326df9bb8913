import { expect, test } from "bun:test";
import { join } from "node:path";
import { natsAdmin, startNats, startServers, together, unsyncedFromNow } from "../harness/cluster.ts";
import { gated, makeKey, operator, project, versioned } from "../harness/deploy.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustExec, mustRestpipe, tempDir } from "../harness/process.ts";

async function startHubs(count) {
  const [nats, key] = await Promise.all([startNats(), makeKey()]);
  const servers = await startServers(count, nats.flags);
  const add = async (name, server) => startClient(server, name, key.trust, { dir: await servers[0].issue(name) });
  return { nats, key, servers, add, ops: servers.map((server) => operator(server, key)) };
}

test("the batch and the stop rule hold across servers, and any of them shows, resumes and removes a deployment", async () => {
  const { servers, add, ops } = await startHubs(3);
  const names = ["web1", "web2", "web3", "web4", "web5", "web6"];
  for (const [at, name] of names.entries()) await add(name, servers[at % 3]);
  await ops[1].deploy("shop", versioned(1), "--to", "web*");
  const gate = gated();
  gate.fail(...names);
  const rollout = ops[2].attempt("shop", versioned(2, gate.code), "--batch", "2");
  await gate.arrivals(2);
  gate.open();
  expect([(await rollout).code, gate.tried().length]).toEqual([1, 2]);
  await eventually(async () => (await ops[0].status("shop")).state === "stopped");
  await ops[0].command("deploy", "shop", "--resume");
  expect([gate.tried().length, gate.peak(names) <= 2]).toEqual([4, true]);

  const slow = gated();
  slow.open();
  await ops[0].deploy("shop", versioned(3, slow.code), "--batch", "1");
  expect([await Promise.all(names.map(ops[1].version)), slow.peak(names)]).toEqual([Array(6).fill(3), 1]);
  expect((await ops[1].run("export default () => 7;", "--to", "*")).lines.map(({ data }) => data)).toEqual(
    Array(6).fill(7),
  );
  expect((await ops[2].command("undeploy", "shop")).stdout).toContain("6 host(s) have dropped it");
});

test("a deployment outlives the server that took it, and an object store that was deleted is filled again", async () => {
  const { nats, key, servers, ops } = await startHubs(2);
  const [hub3, web1, web2] = [
    await servers[0].issue("hub3", "--role", "server"),
    await servers[0].issue("web1"),
    await servers[0].issue("web2"),
  ];
  await ops[0].deploy("shop", project(versioned(1, `import { z } from "zod"; z.string();`), true), "--to", "web*");
  await servers[0].kill();
  await startClient(servers[1], "", key.trust, { dir: web1 });
  await ops[1].reaches("shop", { web1: "current" });

  const { streams } = await natsAdmin(nats);
  await streams.delete("OBJ_restpipe_revisions");
  await servers[1].kill("SIGTERM");
  await servers[1].start();
  const third = await startServer(nats.flags, { dir: hub3 });
  await startClient(third, "", key.trust, { dir: web2 });
  await eventually(async () => (await third.json("/client/web2/version")) === 1);
  const backup = join(tempDir(), "hub3.tgz");
  await mustRestpipe(["backup", backup, "--dir", hub3]);
  expect(await mustExec(["tar", "-tzf", backup])).toContain("blocks/");

  const before = (await streams.info("OBJ_restpipe_revisions")).state.bytes;
  await ops[1].command("undeploy", "shop");
  await eventually(async () => (await streams.info("OBJ_restpipe_revisions")).state.bytes < before / 10);
});

test("with NATS down hosts keep what they have, a deployment is refused, and a rollout goes on afterwards", async () => {
  const { nats, servers, add, ops } = await startHubs(2);
  await add("web1", servers[1]);
  await ops[0].deploy("shop", versioned(1), "--to", "web*");
  await nats.nodes[0].kill();
  await add("web2", servers[0]);
  expect((await ops[0].attempt("shop", versioned(2))).stderr).toContain("Is JetStream on");
  expect(await ops[1].version("web1")).toBe(1);
  await nats.nodes[0].start();
  await together(servers);
  await ops[1].reaches("shop", { web1: "current", web2: "current" });
});

test.each(["its failure", "all of it"])("a rollout stays stopped when a power cut of NATS loses %s", async (lost) => {
  const { nats, servers, add, ops } = await startHubs(2);
  const names = ["web1", "web2", "web3", "web4"];
  for (const [at, name] of names.entries()) await add(name, servers[at % 2]);
  await ops[0].deploy("shop", versioned(1), "--to", "web*");
  const gate = gated();
  gate.fail(...names);
  let cutPower = unsyncedFromNow(nats.nodes[0]);
  const rollout = ops[0].attempt("shop", versioned(2, gate.code), "--batch", "1");
  await gate.arrivals(1);
  if (lost === "its failure") cutPower = unsyncedFromNow(nats.nodes[0]);
  gate.open();
  expect((await rollout).code).toBe(1);
  await cutPower();
  await together(servers);
  // Another rollout shows that both servers are pacing again.
  await eventually(
    async () => (await ops[1].attempt("other", "export const get_other = () => 1;", "--to", "web*")).code === 0,
  );
  const states = await Promise.all(ops.map(async (each) => (await each.status("shop")).state));
  expect([states, gate.tried().length]).toEqual([["stopped", "stopped"], 1]);
});
