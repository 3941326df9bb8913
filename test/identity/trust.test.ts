import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { protocol1 } from "../../src/wire/codec.ts";
import { outsideCa } from "../harness/certificates.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { dialPeer, eventFrame, frame, listenPeer, message } from "../harness/peer.ts";
import { shared } from "../harness/shared.ts";

const world = shared(async () => {
  const [ca, foreign] = [await outsideCa(), await outsideCa("Other CA")];
  const server = await startServer(HANDLER, { dir: await ca.dirFor("server", "hub") });
  const clientDir = await ca.dirFor("client", "web1");
  return { ca, foreign, server, clientDir, witness: await startClient(server, "", [], { dir: clientDir }) };
});

const BAD_CLIENTS = {
  missing: [async () => ({}), /presented no certificate/],
  foreign: [() => world.foreign.issue("web1", { purpose: "client" }), /not issued by a CA that the server trusts/],
  "same-named foreign": [async () => (await outsideCa()).issue("web1", { purpose: "client" }), /not issued by a CA/],
  expired: [() => world.ca.issue("web1", { purpose: "client", days: [-10, -5] }), /expired on \d{4}-/],
  "not yet valid": [() => world.ca.issue("web1", { purpose: "client", days: [5, 10] }), /not valid until .* clocks/],
  "wrong-purpose": [() => world.ca.issue("web1", { purpose: "server" }), /not for use as a client/],
  "leaf-signed": [
    async () => {
      const leaf = await outsideCa("not a CA", { issue: (name) => world.ca.issue(name) });
      const { tls } = await leaf.issue("web1", { purpose: "client" });
      return { tls: { ...tls, cert: tls.cert + readFileSync(leaf.crt) } };
    },
    /certificate of client "web1"/,
  ],
};

describe.each(Object.keys(BAD_CLIENTS))("a client with a %s certificate", (kind) => {
  const [make, reason] = BAD_CLIENTS[kind];

  test("is told why on protocol 2, is dropped on protocol 1, and runs nothing", async () => {
    const { tls } = await make();
    const modern = await dialPeer(world.server.port, tls, { alpn: "restpipe/2" });
    modern.write(frame(0x10, 0, message("Hello", {})), eventFrame(1, { verb: "post", path: "note//intruder" }));
    expect((await modern.goAway()).reason).toMatch(reason);
    const legacy = await dialPeer(world.server.port, tls);
    legacy.write(frame(0x02, 1, protocol1.Event.encode({ version: 1, verb: "post", noun: "note//intruder" }).finish()));
    await legacy.ended();
    expect([...modern.frames, ...legacy.frames]).toEqual([]);
    expect(await world.witness.json("/server/notes")).toEqual(["start web1", "added web1 1"]);
  });
});

const san = "IP:127.0.0.1";

test.each([
  [
    "foreign",
    () => world.foreign.issue("hub", { purpose: "server", san }),
    /not issued by a CA that the client trusts/,
  ],
  [
    "expired",
    () => world.ca.issue("hub", { purpose: "server", san, days: [-10, -5] }),
    /server's certificate expired on/,
  ],
  ["wrong-purpose", () => world.ca.issue("hub", { purpose: "client", san }), /not for use as a server/],
  [
    "misnamed",
    () => world.ca.issue("hub", { purpose: "server", san: "DNS:other.example" }),
    /is for other.example, not 127.0.0.1.*--server-name/,
  ],
  ["missing", async () => ({}), /TLS did not start/],
])(
  "a client sends nothing to a server with a %s certificate, whatever its environment says",
  async (_, make, reason) => {
    const { tls } = await make();
    const impostor = await listenPeer(tls, { alpn: "restpipe/2" });
    const env = {
      NODE_TLS_REJECT_UNAUTHORIZED: "0",
      NODE_EXTRA_CA_CERTS: world.foreign.crt,
      SSL_CERT_FILE: world.foreign.crt,
    };
    const client = await startClient(impostor, "", [], { dir: world.clientDir, connect: false, env });
    await client.logged(reason);
    expect(impostor.peers.flatMap(({ frames }) => frames)).toEqual([]);
    expect(client.process.stderr).not.toContain("Connected");
  },
);

test("a refused client says why, and never that it connected", async () => {
  const dir = await world.foreign.dirFor("client", "web9");
  await Bun.write(`${dir}/ca.crt.pem`, Bun.file(world.ca.crt));
  const client = await startClient(world.server, "", [], { dir, connect: false });
  await client.logged(/Cannot connect to .*"web9" was not issued by a CA that the server trusts/);
  expect(client.process.stderr).not.toContain("Connected");
  expect((await client.call("/_/health")).status).toBe(503);
});

test("--server-name sets the name to expect, and a CN with no SAN passes", async () => {
  const server = await startServer([], {
    dir: await world.ca.dirFor("server", "hub.example", { san: undefined, purpose: undefined }),
  });
  const client = await startClient(server, "", ["--server-name", "HUB.example"], { dir: world.clientDir });
  expect((await client.call("/server/time")).status).toBe(200);
});
