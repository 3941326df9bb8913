import { expect, test } from "bun:test";
import { X509Certificate } from "node:crypto";
import { copyFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { backdate, outsideCa } from "../harness/certificates.ts";
import { fakeClock } from "../harness/clock.ts";
import { FAST_HEARTBEATS, startClient, startPair, startServer } from "../harness/nodes.ts";
import { credentials, dialPeer } from "../harness/peer.ts";
import { eventually, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";

const DAY = 86_400;
const certificateOf = ({ dir }, role) => new X509Certificate(readFileSync(join(dir, `restpipe.${role}.crt.pem`)));
const isCurrent = ({ validFromDate, validToDate }) => validFromDate < new Date() && new Date() < validToDate;

test.each([200, 500, -200, -3000])(
  "a server that ran once with its clock %d days off serves today's and released clients after",
  async (days) => {
    const server = await startServer();
    const dirs = [await server.issue("new"), await server.issue("old")];
    await server.kill("SIGTERM");
    const wrong = await startServer([], { dir: server.dir, env: fakeClock(days * DAY).env });
    await eventually(() => days === 500 || /Renewed/.test(wrong.process.stderr));
    await wrong.kill("SIGTERM");
    await server.start();
    await startClient(server, "", [], { dir: dirs[0] });
    await startClient(server, "", [], { dir: dirs[1], binary: (await buildRelease()).binary });
  },
);

test("a server that a released build renewed into the future puts that right by itself", async () => {
  const server = await startServer();
  await server.kill("SIGTERM");
  await backdate(server.dir, server.dir, "server", "server", -200);
  await (await server.start()).logged("Renewed");
  expect(isCurrent(certificateOf(server, "server"))).toBe(true);
});

test.each([200, -3000])("a server that is first started %d days off has a CA that works afterwards", async (days) => {
  const clock = fakeClock(days * DAY);
  const server = await startServer([], { env: clock.env });
  clock.set(0);
  await startClient(server, "web1", ["--join", await server.invite("web1")], { dir: tempDir(), via: null });
});

test("a pair that renewed with both clocks ahead meets again when they are put right", async () => {
  const clock = fakeClock();
  const { server, client } = await startPair([], { env: clock.env });
  clock.set(200 * DAY);
  for (const node of [server, client]) await node.logged("Renewed");
  expect(isCurrent(certificateOf(client, "client"))).toBe(false);
  for (const node of [client, server]) await node.kill();
  clock.set(0);
  for (const node of [server, client]) await node.start();
  await eventually(() => isCurrent(certificateOf(client, "client")));
  expect((await server.call("/client/web1/time")).status).toBe(200);
});

test("a client keeps its certificate when a server whose clock is ahead offers an early one", async () => {
  const server = await startServer();
  const dir = await server.issue("web1");
  await backdate(server.dir, dir, "client", "web1", 130);
  await server.kill("SIGTERM");
  const ahead = await startServer([], { dir: server.dir, env: fakeClock(200 * DAY).env });
  const client = await startClient(ahead, "", [], { dir });
  await client.logged("Cannot renew.*check the clocks");
  expect(isCurrent(certificateOf(client, "client"))).toBe(true);
});

test.each([200, -3000])(
  "a client whose clock is %d days off stays reachable, and does not renew over and over",
  async (days) => {
    const server = await startServer(FAST_HEARTBEATS);
    const client = await startClient(server, "web1", FAST_HEARTBEATS, { env: fakeClock(days * DAY).env });
    await client.logged("Renewed|Cannot renew");
    const trips = new Set();
    await eventually(async () => trips.add((await client.json("/_/status")).server.roundTripMs).size > 5);
    expect(await server.metric("pipes_opened_total")).toBeLessThan(3);
    expect((await server.call("/client/web1/time")).status).toBe(200);
  },
);

test("an early certificate that poses as the built-in CA's is refused", async () => {
  const [server, other] = [await startServer(), await startServer()];
  const dir = await other.issue("web1");
  await backdate(other.dir, dir, "client", "web1", -200);
  const peer = await dialPeer(server.port, credentials(dir, "client"), { alpn: "restpipe/2" });
  expect((await peer.goAway()).reason).toContain("not issued by a CA");
});

test("a certificate that is not valid yet waits on disk until it is", async () => {
  const [ca, clock] = [await outsideCa(), fakeClock()];
  const server = await startServer([], { dir: await ca.dirFor("server", "hub"), env: clock.env });
  const next = await ca.issue("hub", { san: "IP:127.0.0.1", days: [5, 400] });
  const set = await restpipe(["identity", "set", "server", next.key, next.crt, "--dir", server.dir]);
  expect(set.code).toBe(1);
  for (const part of ["key", "crt"]) copyFileSync(next[part], join(server.dir, `restpipe.server.${part}.pem`));
  await server.logged("is not valid until");
  await startClient(server, "", [], { dir: await ca.dirFor("client", "web1") });
  clock.set(6 * DAY);
  await server.logged("Loaded new certificates");
});
