import { expect, test } from "bun:test";
import { chmodSync, cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { backdate } from "../harness/certificates.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { credentials, listenPeer } from "../harness/peer.ts";
import { freePort, restpipe } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const world = shared(async () => ({ server: await startServer(HANDLER), stranger: await startServer() }));
const key = (dir) => join(dir, "restpipe.client.key.pem");
const doctor = async (dir, ...args) => {
  const { code, stdout } = await restpipe(["doctor", "--json", "--dir", dir, ...args]);
  return { code, findings: JSON.parse(stdout) };
};

test("a sound client passes every check, and the running one never notices", async () => {
  const client = await startClient(world.server, "", [], {
    dir: await world.server.issue("web1", "--server", world.server.address),
    via: null,
  });
  const { code, findings } = await doctor(client.dir);
  expect([code, findings.map(({ check }) => check)]).toEqual([
    0,
    ["settings", "files", "permissions", "key match", "dates", "node", "dns", "proxy", "tcp", "tls", "hello"],
  ]);
  expect(await client.json("/server/notes")).toEqual(["start web1", "added web1 1"]);
  expect(await world.server.metric("pipes_opened_total")).toBe(1);
  expect(await restpipe(["doctor", "--dir", world.server.dir, "--listen", world.server.address])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^ok +tls +listening/m),
  });
});

const FAULTS = {
  settings: [() => ["--timeout", "never"], /expected seconds/],
  files: [(dir) => rmSync(join(dir, "ca.crt.pem")), /ca.crt.pem is missing/],
  permissions: [(dir) => chmodSync(key(dir), 0o644), /chmod 600/],
  "key match": [async (dir) => cpSync(key(await world.server.issue("other")), key(dir)), /does not match/],
  dates: [(dir, name) => backdate(world.server.dir, dir, "client", name, 400), /expired on.*\n.*ca invite/],
  // An empty label, which the resolver refuses without asking anybody.
  dns: [() => ["--server", "hub..invalid"], /does not resolve/],
  proxy: [() => ["--proxy", `127.0.0.1:${freePort()}`], /the proxy .* refused the connection/],
  tcp: [() => ["--server", `127.0.0.1:${freePort()}`], /connection was refused/],
  tls: [() => ["--server", world.stranger.address], /not issued by a CA that the client trusts/],
  hello: [(_, name) => world.server.ca("revoke", name).then(() => []), /has been revoked.*\n.*ca invite/],
};

test.each(Object.keys(FAULTS))("a fault in %s is the last thing named, with its fix", async (check) => {
  const name = `broken-${check.replace(" ", "-")}`;
  const dir = await world.server.issue(name, "--server", world.server.address);
  const { code, findings } = await doctor(dir, ...((await FAULTS[check][0](dir, name)) ?? []));
  expect([code, findings.pop()]).toEqual([1, { check, ok: false, detail: expect.stringMatching(FAULTS[check][1]) }]);
  expect(findings.every(({ ok }) => ok)).toBe(true);
});

test("a port that does not speak TLS is told from one that is closed", async () => {
  const { findings } = await doctor(await world.server.issue("lost"), "--server", `127.0.0.1:${world.server.http}`);
  expect(findings.at(-1)).toMatchObject({ check: "tls", detail: expect.stringContaining("pipe port") });
});

test("a protocol 1 server is never shown the certificate, since it would send its calls here", async () => {
  const shown = [];
  const old = await listenPeer(credentials(world.server.dir, "server"), {
    onSocket: (socket) => shown.push(socket.on("error", () => {}).getPeerCertificate()?.subject),
  });
  const { code, findings } = await doctor(await world.server.issue("web2"), "--server", `127.0.0.1:${old.port}`);
  expect([code, findings.at(-1).detail, shown.filter(Boolean)]).toEqual([0, expect.stringContaining("protocol 1"), []]);
});
