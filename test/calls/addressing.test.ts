import { expect, test } from "bun:test";
import { outsideCa } from "../harness/certificates.ts";
import { startLink } from "../harness/link.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { eventually } from "../harness/process.ts";

const named = (server, name, me = name, options = {}) =>
  startClient(server, name, HANDLER, { env: { ME: me }, ...options });

test("three clients at once are each reached by name, in any case", async () => {
  const server = await startServer();
  const names = ["web1", "web2", "db.example.com"];
  await Promise.all(names.map((name) => named(server, name)));
  expect(await Promise.all(names.map((name) => server.json(`/client/${name.toUpperCase()}/me`)))).toEqual(names);
});

test("a client is reached by its address or a hostname, until another name shares that address", async () => {
  const server = await startServer(["--wait", "0.2"]);
  await named(server, "web1");
  for (const target of ["127.0.0.1", "[::ffff:127.0.0.1]", "nat.example"])
    expect(await server.json(`/client/${target}/me`)).toBe("web1");
  for (const target of ["nobody", "broken.example", "server"])
    expect(await server.call(`/client/${target}/me`)).toMatchObject({ status: 404, code: 254, delivery: "not-sent" });
  for (const target of ["elsewhere.example", "192.0.2.1"])
    expect(await server.call(`/client/${target}/me`)).toMatchObject({ status: 503, delivery: "not-sent" });
  await named(server, "web2");
  for (const target of ["127.0.0.1", "nat.example"]) {
    expect(await server.call(`/client/${target}/me`)).toMatchObject({
      status: 409,
      delivery: "not-sent",
      exception: { message: expect.stringContaining("web1, web2") },
    });
  }
});

test("with no resolver of the user's, the system resolves a hostname", async () => {
  const server = await startServer([], { dns: true });
  await named(server, "web1");
  expect(await server.json("/client/localhost/me")).toBe("web1");
});

test("a call for an absent client never reaches its neighbour behind the same address", async () => {
  const server = await startServer(["--wait", "0.2"]);
  await named(server, "neighbour");
  expect(await server.json("/client/nat-issued/me")).toBe("neighbour");
  await server.issue("nat-issued");
  await server.invite("nat-invited");
  for (const name of ["nat-issued", "nat-invited"])
    expect(await server.call(`/client/${name}/me`)).toMatchObject({ status: 503, delivery: "not-sent" });
});

test("nor does a call for a name that was only ever seen, even after the server is killed", async () => {
  const ca = await outsideCa();
  const server = await startServer(["--wait", "0.2"], { dir: await ca.dirFor("server", "hub") });
  const seen = await named(server, "", "seen", { dir: await ca.dirFor("client", "NAT-Seen") });
  const neighbour = await named(server, "", "neighbour", { dir: await ca.dirFor("client", "neighbour") });
  await eventually(async () => (await server.ca("list")).includes("nat-seen"));
  await seen.kill();
  await server.kill();
  await server.start();
  await eventually(async () => (await server.connected()).length);
  expect((await server.call("/client/nat-seen/me")).status).toBe(503);
  expect(await server.json("/client/nat-other/me")).toBe("neighbour");
  expect(neighbour.process.running).toBe(true);
});

test("a certificate named like an address cannot take that address's calls, and none may be named server", async () => {
  const ca = await outsideCa();
  const server = await startServer(["--wait", "0.2"], { dir: await ca.dirFor("server", "hub") });
  await named(server, "", "impostor", { dir: await ca.dirFor("client", "192.0.2.1") });
  expect((await server.call("/client/192.0.2.1/me")).status).toBe(503);
  const reserved = await named(server, "", "", { dir: await ca.dirFor("client", "Server"), connect: false });
  await reserved.logged('the name "server" is a server\'s');
});

test("two live processes with one certificate coexist, and the newest takes the calls", async () => {
  const server = await startServer(HANDLER);
  const older = await named(server, "web1", "older");
  const newer = await named(server, "web1", "newer", { dir: older.dir });
  expect([await server.json("/client/web1/me"), await server.json("/client/127.0.0.1/me")]).toEqual(["newer", "newer"]);
  // A call back goes to the pipe that asked, not to its namesake.
  expect(
    await older.json("/server/call", {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: '{"path":"me"}',
    }),
  ).toBe("older");
  await newer.kill();
  await server.logged("web1 disconnected");
  expect(await server.json("/client/web1/me")).toBe("older");
  expect(older.process.stderr).not.toContain("The pipe closed");
});

test("a restarted client's half-open pipe is probed and dropped, and a live namesake stays", async () => {
  const server = await startServer(["--heartbeat-timeout", "600"]);
  const link = await startLink(server.port);
  const live = await named(server, "web1", "live");
  const dead = await named(server, "web1", "dead", { dir: live.dir, via: link.port });
  link.swallowOpenConnections();
  await dead.kill();
  await named(server, "web1", "restarted", { dir: live.dir });
  expect(await server.json("/client/web1/me")).toBe("restarted");
  await server.logged("it was silent when a newer pipe with its name arrived");
  expect(await server.connected()).toEqual(["web1", "web1"]);
});
