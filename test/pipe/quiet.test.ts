import { expect, test } from "bun:test";
import { makeKey, operator, versioned } from "../harness/deploy.ts";
import { randomBytes } from "../harness/http.ts";
import { joinWith, nameOf } from "../harness/joining.ts";
import { startLink } from "../harness/link.ts";
import { DIRECTIONS, FAST_HEARTBEATS, HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { eventually, mustRestpipe } from "../harness/process.ts";

async function startQuiet(clientFlags, serverFlags = FAST_HEARTBEATS, linkSettings = {}) {
  const server = await startServer([...HANDLER, ...serverFlags]);
  const link = await startLink(server.port, linkSettings);
  const client = await startClient(server, "till", [...HANDLER, ...clientFlags], { via: link.port });
  return { server, link, client };
}

/** Resolves once another client of this server has made this many round trips, which takes 0.2 s each. */
async function beats(server, count) {
  const link = await startLink(server.port);
  await startClient(server, `clock${link.port}`, FAST_HEARTBEATS, { via: link.port });
  for (let n = 0, last = link.bytes; n < count; n++, last = link.bytes) await eventually(() => link.bytes > last);
}

test("nothing crosses a metered pipe while it is idle, whatever the server's own heartbeat, and its bytes are in the metrics", async () => {
  const { server, link, client } = await startQuiet(["--metered"]);
  await beats(server, 10);
  const before = link.bytes;
  await beats(server, 25);
  expect([link.bytes, link.accepted.length]).toEqual([before, 1]);
  expect(await mustRestpipe(["config", "client", "--dir", client.dir])).toMatch(/heartbeat +--metered +300/);
  const counted = Number(/pipe_bytes{client="till"} (\d+)/.exec((await server.call("/_/metrics/clients")).text)[1]);
  expect(counted).toBeWithin(100, before);
});

test.each(DIRECTIONS)("a call from %s finds a quiet pipe dead within the timeout", async (direction) => {
  const { server, link, client } = await startQuiet(["--metered", "--heartbeat-timeout", "1.5"]);
  await beats(server, 10);
  link.swallowOpenConnections();
  const call = direction === DIRECTIONS[0] ? client.call("/server/me") : server.call("/client/till/me");
  expect(await call).toMatchObject({ status: 502, delivery: "unknown" });
});

test("a slow upload and a slow call do not look like a dead pipe", async () => {
  const patience = ["--heartbeat-timeout", "4"];
  const { server, link } = await startQuiet(["--metered", ...patience], ["--heartbeat", "0.2", ...patience]);
  link.bytesPerSecond = 10_000;
  expect(await server.json("/client/till/size", { method: "POST", body: randomBytes(60_000) })).toBe(60_000);
  const waiting = server.call("/client/till/wait//gate");
  await beats(server, 50);
  await server.call("/client/till/open//gate");
  expect([(await waiting).status, link.accepted.length]).toEqual([200, 1]);
});

test("--max-heartbeat caps the pause, and a NAT that forgets idle flows shortens it further", async () => {
  const flags = ["--heartbeat", "4", "--heartbeat-timeout", "1"];
  const { server, link } = await startQuiet(flags, [...FAST_HEARTBEATS, "--max-heartbeat", "3"], {
    forgetsAfterMs: 2400,
  });
  await eventually(() => link.accepted.length === 2);
  await beats(server, 50);
  expect([link.accepted.length, (await server.call("/client/till/me")).status]).toEqual([2, 200]);
});

test("an ephemeral host beats three times within the absence that would have it forgotten", async () => {
  const server = await startServer();
  const host = await joinWith(server, await server.invite("ci-*", "--ephemeral", "90"), ["--metered"]);
  const { heartbeatSeconds } = await server.json(`/_/clients/${await nameOf(host)}`);
  expect(heartbeatSeconds).toBe(30);
  expect((await server.call("/_/metrics/clients")).text).toMatch(/restpipe_client_heartbeat_seconds{.*} 30/);
});

test("a rollout that finds a quiet pipe dead waits for its host to notice, and counts no failure", async () => {
  const [server, key] = [await startServer(["--heartbeat", "0.2", "--heartbeat-timeout", "1"]), await makeKey()];
  const link = await startLink(server.port);
  const flags = [...key.trust, "--heartbeat", "15", "--heartbeat-timeout", "2"];
  const till = await startClient(server, "till", flags, { via: link.port });
  const slow = `export const check_hook = () => { console.log("checking"); return Bun.sleep(500); };`;
  const deploying = operator(server, key).deploy("shop", versioned(1, slow), "--to", "*", "--settle", "8");
  await eventually(async () => (await server.json("/_/deployments/shop")).trying?.length);
  await till.logged("checking");
  link.swallowOpenConnections();
  await server.call("/client/till/version");
  await deploying;
  expect(await server.json("/_/deployments/shop")).toMatchObject({ state: "done", counts: { current: 1 } });
  expect(link.accepted.length).toBeGreaterThan(1);
});
