import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { labelled, makeFleet } from "../harness/fleet.ts";
import { listen, ndjson } from "../harness/http.ts";
import { later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort, mustExec, ROOT, restpipe, startRestpipe } from "../harness/process.ts";
import { startPrometheus } from "../harness/programs.ts";

const careful = (batch, maxFailures) => ({
  "x-event-batch": String(batch),
  ...(maxFailures !== undefined && { "x-event-max-failures": String(maxFailures) }),
});
const jobOf = (server, id, wait = 0) => server.json(`/_/jobs/${id}`, { headers: { prefer: `wait=${wait}` } });
const deploy = (server, headers) => server.call("/client/h*/deploy", later(undefined, headers));

test("a change rolls over 200 clients, with 20 off and the server killed half-way, and each runs it once", async () => {
  const server = await startServer();
  const fleet = await makeFleet(server, 200);
  const [on, off] = [fleet.names.filter((_, n) => n % 10), fleet.names.filter((_, n) => n % 10 === 0)];
  await fleet.start(on);
  await labelled(server, "h*", "role=web");
  const middle = on.slice(90, 100);
  fleet.set(...middle.map((name) => `hold-${name}`));
  const { status, headers, json } = await server.call("/client/role=web/deploy", later(undefined, careful(10, 0)));
  expect([status, headers.get("location"), json.events.length]).toEqual([202, `/_/jobs/${json.job.id}`, 200]);
  await eventually(async () => (await jobOf(server, json.job.id)).counts.done === 90 && fleet.started().length === 100);
  expect(fleet.started().toSorted()).toEqual(on.slice(0, 100));
  await server.kill("SIGKILL");
  await server.start();
  await eventually(async () => (await server.connected()).length === 180, "the clients", 60_000);
  await eventually(async () => (await jobOf(server, json.job.id)).counts.delivering === 10);
  expect(fleet.started()).toHaveLength(100);
  fleet.clear(...middle.map((name) => `hold-${name}`));
  await eventually(async () => (await jobOf(server, json.job.id)).counts.done === 180);
  expect(await jobOf(server, json.job.id)).toMatchObject({ state: "running", counts: { queued: 20 } });
  await fleet.start(off);
  expect(await jobOf(server, json.job.id, 60)).toMatchObject({ state: "done", failures: 0, counts: { done: 200 } });
  expect([fleet.started().toSorted(), fleet.peak()]).toEqual([fleet.names, 10]);
}, 180_000);

test("a job stops at its failure limit, stays stopped through a crash, holds up no later event, and resumes", async () => {
  const server = await startServer();
  const fleet = await makeFleet(server, 8);
  await fleet.start(fleet.names.slice(1));
  fleet.set("fail-h002", "fail-h004");
  const { id } = (await deploy(server, careful(1, 1))).json.job;
  expect(await jobOf(server, id, 60)).toMatchObject({
    state: "stopped",
    counts: { done: 2, failed: 2, queued: 4 },
    firstFailures: [{ client: "h002", message: "the disk of h002 is full" }, { client: "h004" }],
  });
  await server.kill("SIGKILL");
  await server.start();
  await fleet.start(["h000"]);
  for (const name of ["h000", "h005"])
    expect((await server.settled((await server.json(`/client/${name}/name`, later({}))).id)).state).toBe("done");
  expect(fleet.started()).toEqual(["h001", "h002", "h003", "h004"]);
  await eventually(async () => (await server.connected()).length === 8);
  const jobs = (...args) => restpipe(["jobs", ...args, "--dir", server.dir]);
  expect((await jobs()).stdout).toMatch(
    /stopped \(2 of 8 succeeded\) +h\* +POST deploy .* 4 queued, 2 done, 2 failed; 2 failure/,
  );
  expect(await jobs(id, "--resume", "--follow")).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/ done \(6 of 8 succeeded\) +h\*.*h002 +failed +500 .*is full/s),
  });
  expect(fleet.started().slice(4)).toEqual(["h000", "h005", "h006", "h007"]);
  expect((await server.call(`/_/jobs/${id}/resume`, { method: "POST" })).status).toBe(409);
});

test("cancelling lets what runs finish, a key gives the same job, and an absent client's event expires", async () => {
  const server = await startServer(["--outbox-keep", "3"]);
  const fleet = await makeFleet(server, 4);
  await fleet.start(fleet.names.slice(0, 3));
  fleet.set("hold");
  const headers = { ...careful(1), "idempotency-key": "v7" };
  const { id } = (await deploy(server, headers)).json.job;
  expect((await deploy(server, headers)).json.job.id).toBe(id);
  await eventually(() => fleet.started().length);
  expect(await server.json(`/_/jobs/${id}`, { method: "DELETE" })).toMatchObject({
    state: "cancelled",
    counts: { delivering: 1, cancelled: 3 },
  });
  fleet.clear("hold");
  expect(await jobOf(server, id, 60)).toMatchObject({ state: "cancelled", counts: { done: 1, cancelled: 3 } });
  const short = (await deploy(server, { ...careful(2), "x-event-ttl": "5" })).json.job;
  expect(await jobOf(server, short.id, 60)).toMatchObject({ state: "done", counts: { done: 3, expired: 1 } });
  await eventually(async () => !(await server.json("/_/jobs")).jobs.length);
  expect((await server.json("/_/events")).events).toEqual([]);
});

test("a client that vanishes mid-run keeps its place for the timeout, and then counts as a failure", async () => {
  const server = await startServer();
  const fleet = await makeFleet(server, 2);
  const [doomed] = [await fleet.start(["h000"]), await fleet.start(["h001"])];
  fleet.set("hold-h000");
  const { id } = (await deploy(server, { ...careful(1, 0), "x-event-timeout": "3" })).json.job;
  await eventually(() => fleet.started().length);
  await doomed.kill();
  expect(await jobOf(server, id, 60)).toMatchObject({
    state: "stopped",
    firstFailures: [{ client: "h000", message: expect.stringContaining("vanished") }],
  });
  expect(fleet.started()).toEqual(["h000"]);
});

test("a direct rollout goes in order of name, skips the rest, and the command counts them and exits 1", async () => {
  const server = await startServer(["--allow", '{"from":"boss","to":"*","handlers":["*"]}']);
  const fleet = await makeFleet(server, 6);
  await fleet.start();
  const call = (...flags) => restpipe(["call", "-X", "POST", ...flags, "/client/h*/deploy", "--dir", server.dir]);
  expect(await call("--batch", "2")).toMatchObject({ code: 0, stderr: "6 ok, 0 failed, 0 skipped, of 6 client(s)\n" });
  expect(fleet.peak()).toBeLessThanOrEqual(2);
  fleet.set("fail-h001", "fail-h002");
  const stopped = await call("--batch", "1", "--max-failures", "1");
  expect(stopped).toMatchObject({ code: 1, stderr: "1 ok, 2 failed, 3 skipped, of 6 client(s)\n" });
  expect(ndjson(stopped.stdout)[3]).toMatchObject({
    client: "h003",
    code: 254,
    delivery: "not-sent",
    exception: { class: "Skipped" },
  });
  const boss = await startClient(server, "boss");
  const relayed = await boss.call("/client/h*/deploy", { method: "POST", headers: careful(1, 0) });
  expect(ndjson(relayed.text).map(({ status }) => status)).toEqual([200, 500, 424, 424, 424, 424]);
  expect(fleet.started().slice(6)).toEqual(["h000", "h001", "h002", "h000", "h001"]);
  expect((await call()).code).toBe(0);
  for (const headers of [careful(0), careful("two"), careful(1, -1)])
    expect((await server.call("/client/h*/name", { headers })).status).toBe(400);
});

test("Prometheus discovers and scrapes a fleet with the configuration in the docs, and an absent client is down at once", async () => {
  const server = await startServer(["--wait", "600", "--timeout", "600"]);
  const exporter = await listen(
    http.createServer((request, response) => response.end(`asked{url="${request.url}"} 1\n`)),
  );
  const issue = (name, env) => server.issue(name, "--label", `env=${env}`, "--label", "data-center=ams");
  for (const [name, env] of [
    ["web1", "prod"],
    ["web2", "prod"],
    ["lab1", "test"],
  ])
    await startClient(server, name, ["--forward", `node=http://127.0.0.1:${exporter}`], {
      dir: await issue(name, env),
    });
  await issue("web3", "prod");
  const [, config] = /```yaml\n(.*?)```/s.exec(readFileSync(join(ROOT, "docs/fleet.md"), "utf8"));
  const query = await startPrometheus(
    `global: { scrape_interval: 1s }\n${config.replace("8234", server.http)}`,
    freePort(),
  );
  const up = await eventually(async () => (await query("up")).length === 3 && query("up"), "three targets", 60_000);
  expect(up.map(({ metric, value }) => [metric.instance, metric.env, metric.data_center, value[1]]).sort()).toEqual([
    ["web1", "prod", "ams", "1"],
    ["web2", "prod", "ams", "1"],
    ["web3", "prod", "ams", "0"],
  ]);
  expect((await query("asked")).map(({ metric }) => metric.url)).toEqual(["/metrics", "/metrics"]);
  const targets = await server.json("/_/targets?noun=node&clients=web3");
  expect([
    targets[0].labels.__param_restpipe_wait,
    (await server.call("/client/web3/node/metrics?restpipe_wait=0")).status,
  ]).toEqual(["0", 503]);
  expect((await server.call("/_/targets")).status).toBe(400);
});

test("jobs --follow outlasts a restart, and a stopping node refuses its readers without an internal error", async () => {
  const server = await startServer();
  const fleet = await makeFleet(server, 4);
  await fleet.start();
  fleet.set(...fleet.names.map((name) => `hold-${name}`));
  const { id } = (await deploy(server, careful(1))).json.job;
  const follower = startRestpipe(["jobs", id, "--follow", "--dir", server.dir]);
  // The follower is the only command, so a connection to the commands' socket is its.
  const { socket } = await Bun.file(join(server.dir, "restpipe.server.node.json")).json();
  await eventually(async () => (await mustExec(["ss", "-Hx", "state", "established"])).includes(socket.slice(1)));
  const statuses = new Set();
  const running = (turn) => eventually(() => fleet.started()[turn]);
  for (const turn of [0, 1, 2]) {
    const name = await running(turn);
    statuses.add((await server.call(`/_/jobs/${id}`)).status);
    const read = async () => {
      for (;;) statuses.add((await server.call(`/_/jobs/${id}`)).status);
    };
    const readers = Promise.allSettled(Array.from({ length: 8 }, read));
    const stopped = server.kill("SIGTERM");
    fleet.clear(`hold-${name}`);
    await Promise.all([stopped, readers]);
    await server.start();
  }
  fleet.clear(`hold-${await running(3)}`);
  expect([await follower.exited, follower.stdout]).toEqual([0, expect.stringContaining("4 done; 0 failure")]);
  expect([...statuses].filter((status) => status !== 503)).toEqual([200]);
  expect(fleet.started().toSorted()).toEqual(fleet.names);
}, 120_000);

test("a misspelt rollout header calls nobody, and a webhook's own X-Event- headers pass", async () => {
  const server = await startServer();
  const fleet = await makeFleet(server, 2);
  await fleet.start();
  for (const [typed, meant] of [
    ["X-Event-Batch-Size", "X-Event-Batch"],
    ["X_Event_Batch", "X-Event-Batch"],
    ["X-Event-Max-Failure", "X-Event-Max-Failures"],
    ["X-Event-MaxFailures", "X-Event-Max-Failures"],
    ["X-Event-Max-Errors", "X-Event-Max-Failures"],
  ])
    for (const init of [{ method: "POST", headers: { [typed]: "1" } }, later(undefined, { [typed]: "1" })])
      expect(await server.call("/client/h*/deploy", init)).toMatchObject({
        status: 400,
        exception: { message: expect.stringContaining(`Did you mean ${meant}?`) },
      });
  expect(fleet.started()).toEqual([]);
  await server.call("/client/h*/deploy", {
    method: "POST",
    headers: { "x-event-key": "push", "x-event-batch-id": "7" },
  });
  expect(fleet.started().toSorted()).toEqual(fleet.names);
});
