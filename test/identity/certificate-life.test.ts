import { describe, expect, test } from "bun:test";
import { X509Certificate } from "node:crypto";
import { appendFileSync, cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { backdate, DAY_MS, outsideCa } from "../harness/certificates.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { credentials, dialPeer, greetedPeer } from "../harness/peer.ts";
import { eventually, restpipe, tempDir } from "../harness/process.ts";

const daysLeft = (dir, role) =>
  Math.round((new X509Certificate(credentials(dir, role).cert).validToDate - Date.now()) / DAY_MS);

async function serialShownBy(server) {
  const peer = await dialPeer(server.port, {}, { alpn: "restpipe/2" });
  const { serialNumber } = peer.socket.getPeerCertificate();
  peer.socket.destroy();
  return serialNumber;
}

/** Calls both ways until it is stopped, and returns the statuses seen. */
function keepCalling(server, client) {
  const statuses = new Set();
  let going = true;
  const loops = [
    [server, "/client/web1/time/utc"],
    [client, "/server/time/utc"],
  ].map(async ([node, path]) => {
    while (going) statuses.add((await node.call(path)).status);
  });
  return async () => {
    going = false;
    await Promise.all(loops);
    return [...statuses];
  };
}

describe("renewing", () => {
  test("a client renews after a third of the year, and not before", async () => {
    const server = await startServer();
    const [young, old] = [await server.issue("young"), await server.issue("old")];
    await backdate(server.dir, young, "client", "young", 110);
    await backdate(server.dir, old, "client", "old", 300);
    await startClient(server, "", [], { dir: young });
    const client = await startClient(server, "", [], { dir: old });
    await client.logged("Connected to", 2);
    expect([daysLeft(young, "client"), daysLeft(old, "client")]).toEqual([255, 365]);
    expect(readdirSync(old).filter((name) => name.endsWith(".tmp"))).toEqual([]);
    await eventually(async () =>
      (await server.json("/_/clients?search=old")).clients.every(
        ({ certificateExpires }) => Date.parse(certificateExpires) > Date.now() + 360 * DAY_MS,
      ),
    );
  });

  test.each([130, 500])("a server whose certificate is %d days old renews it itself", async (days) => {
    const server = await startServer();
    await server.kill();
    await backdate(server.dir, server.dir, "server", "server", days);
    await server.start();
    await eventually(
      async () =>
        daysLeft(server.dir, "server") === 365 &&
        (await serialShownBy(server)) === new X509Certificate(credentials(server.dir, "server").cert).serialNumber,
    );
    expect((await (await startClient(server, "web1")).call("/server/time")).status).toBe(200);
  });

  test("an expiry that restpipe cannot renew is announced ahead", async () => {
    const server = await startServer([], {
      dir: await (await outsideCa()).dirFor("server", "hub", { days: [-300, 9] }),
    });
    expect((await server.logged(/warn .*certificate expires on \d{4}.*/))[0]).toContain("Replace it");
  });
});

describe("files replaced on disk", () => {
  test("a whole CA is rolled over, on both sides, with no dropped call", async () => {
    const [first, second] = [await outsideCa("First"), await outsideCa("Second")];
    const server = await startServer(HANDLER, { dir: await first.dirFor("server", "hub") });
    const client = await startClient(server, "", HANDLER, { dir: await first.dirFor("client", "web1") });
    const stop = keepCalling(server, client);
    const released = join(tempDir(), "released");
    const held = client.json(`/server/subprocess//${encodeURIComponent(released)}`);
    for (const node of [server, client]) appendFileSync(join(node.dir, "ca.crt.pem"), readFileSync(second.crt));
    for (const node of [server, client]) await node.logged("Loaded new certificates");
    for (const [node, role, name] of [
      [server, "server", "hub"],
      [client, "client", "web1"],
    ]) {
      const from = await second.dirFor(role, name);
      for (const part of ["key", "crt"])
        cpSync(join(from, `restpipe.${role}.${part}.pem`), join(node.dir, `restpipe.${role}.${part}.pem`));
      node.process.signal("SIGHUP");
      await node.logged("Loaded new certificates", 2);
    }
    await client.logged("Connected to", 3);
    expect(await serialShownBy(server)).toBe(new X509Certificate(credentials(server.dir, "server").cert).serialNumber);
    writeFileSync(released, "");
    expect([await held, await stop()]).toEqual([0, [200]]);
  });

  test("a half-written or mismatched file leaves the old one in force, and is logged", async () => {
    const server = await startServer();
    const dir = await server.issue("web1");
    const [serial, { cert }] = [await serialShownBy(server), credentials(server.dir, "server")];
    writeFileSync(join(server.dir, "restpipe.server.crt.pem"), cert.slice(0, 300));
    await server.logged(/Keeping the certificates in use.*\n.*cut short/);
    writeFileSync(join(server.dir, "restpipe.server.crt.pem"), credentials(dir, "client").cert);
    await server.logged(/Keeping the certificates in use.*\n.*does not match/);
    expect(await serialShownBy(server)).toBe(serial);
    await startClient(server, "", [], { dir });
  });
});

describe("revoking", () => {
  test("closes live pipes on both protocols, covers renewed certificates, survives a restart, and can be undone by an invite", async () => {
    const server = await startServer(["--heartbeat-timeout", "600"]);
    const dir = await server.issue("web1", "--server", server.address);
    await backdate(server.dir, dir, "client", "web1", 200);
    const earlier = tempDir();
    cpSync(dir, earlier, { recursive: true });
    const client = await startClient(server, "", [], { dir });
    await client.logged("Connected to", 2);
    const bystander = await startClient(server, "web2");
    const [legacy, modern] = [
      await dialPeer(server.port, credentials(earlier, "client")),
      await greetedPeer(server.port, earlier),
    ];
    await server.ca("revoke", "WEB1");
    expect((await modern.goAway()).code).toBe("revoked");
    await legacy.ended();
    await client.logged(/Cannot connect.*has been revoked\n.*ca invite web1/);
    expect(await server.call("/client/web1/time")).toMatchObject({ status: 403, delivery: "not-sent" });
    expect(bystander.process.stderr).not.toContain("closed");

    await server.kill();
    await server.start();
    await server.logged("has been revoked");
    expect(await server.ca("list")).toMatch(/web1 +client +revoked/);
    await client.kill();
    await client.start(["--join", await server.invite("web1")]);
    await client.healthy();
    expect(credentials(dir, "client").key).not.toBe(credentials(earlier, "client").key);
    const thief = await dialPeer(server.port, credentials(earlier, "client"), { alpn: "restpipe/2" });
    expect((await thief.goAway()).code).toBe("revoked");
  });

  test("an unknown name is an error that suggests the nearest", async () => {
    const server = await startServer();
    await server.issue("web1");
    expect(await restpipe(["ca", "revoke", "wbe1", "--dir", server.dir])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("Did you mean web1?"),
    });
  });

  test("a CRL file serves an outside CA, for live pipes too", async () => {
    const ca = await outsideCa();
    const crl = join(tempDir(), "crl.pem");
    await ca.crl(crl);
    const server = await startServer(["--crl", crl], { dir: await ca.dirFor("server", "hub") });
    const [bad, good] = [await ca.dirFor("client", "bad"), await ca.dirFor("client", "good")];
    const [client, other] = [
      await startClient(server, "", [], { dir: bad }),
      await startClient(server, "", ["--crl", crl], { dir: good }),
    ];
    expect(await restpipe(["ca", "revoke", "bad", "--dir", server.dir])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("--crl"),
    });
    await ca.crl(crl, join(bad, "restpipe.client.crt.pem"));
    await client.logged("Cannot connect.*has been revoked");
    expect(await server.connected()).toEqual(["good"]);
    await ca.crl(crl, join(server.dir, "restpipe.server.crt.pem"));
    await other.logged("Cannot connect.*server's certificate is revoked");
  });

  test("many ca commands at once are safe beside a running server", async () => {
    const server = await startServer();
    const names = Array.from({ length: 12 }, (_, index) => `host${index}`);
    await Promise.all(
      names.map(async (name, index) =>
        index % 2 ? server.invite(name) : server.issue(name).then(() => server.ca("revoke", name)),
      ),
    );
    const states = Object.fromEntries(
      JSON.parse(await server.ca("list", "--json")).map(({ name, state }) => [name, state]),
    );
    expect(names.map((name) => states[name])).toEqual(names.map((_, index) => (index % 2 ? "invited" : "revoked")));
    expect((await server.json("/_/clients")).absent).toBe(12);
  });
});
