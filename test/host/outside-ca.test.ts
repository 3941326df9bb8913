import { expect, test } from "bun:test";
import { X509Certificate } from "node:crypto";
import { appendFileSync, chmodSync, copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { nameOf } from "../../src/transport/tls/certificate.ts";
import { DAY_MS, openssl, outsideCa } from "../harness/certificates.ts";
import { fakeClock } from "../harness/clock.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { answerHeartbeats, dialPeer, listenPeer } from "../harness/peer.ts";
import { restpipe, tempDir } from "../harness/process.ts";

test("a CRL of 100,000 entries is read, and a broken one does not keep a new certificate out", async () => {
  const ca = await outsideCa();
  const [good, bad] = [await ca.dirFor("client", "good"), await ca.dirFor("client", "bad")];
  const rows = Array.from(
    { length: 100_000 },
    (_, n) =>
      `R\t400101000000Z\t250101000000Z,keyCompromise\t${(2 ** 38 + n).toString(16).toUpperCase()}\tunknown\t/CN=n${n}\n`,
  );
  appendFileSync(join(dirname(ca.crt), "index"), rows.join(""));
  const crl = join(tempDir(), "crl.pem");
  await ca.crl(crl, join(bad, "restpipe.client.crt.pem"));
  const server = await startServer(["--crl", crl], { dir: await ca.dirFor("server", "hub") });
  await startClient(server, "", [], { dir: good });
  writeFileSync(crl, readFileSync(crl).subarray(0, 5000));
  const next = await ca.issue("hub", { san: "IP:127.0.0.1" });
  for (const part of ["key", "crt"]) copyFileSync(next[part], join(server.dir, `restpipe.server.${part}.pem`));
  await server.logged("Loaded new certificates");
  await (await startClient(server, "", [], { dir: bad, connect: false })).logged("has been revoked");
});

test("a CA file that holds only an intermediate trusts what that issued, and not the rest of its root's", async () => {
  const root = await outsideCa();
  const [ours, theirs] = [await outsideCa("Ours", root), await outsideCa("Theirs", root)];
  const server = await startServer([], { dir: await ours.dirFor("server", "hub") });
  await startClient(server, "", [], { dir: await ours.dirFor("client", "web1") });
  const { tls } = await theirs.issue("web2");
  const peer = await dialPeer(
    server.port,
    { ...tls, cert: tls.cert + readFileSync(theirs.crt) + readFileSync(root.crt) },
    { alpn: "restpipe/2" },
  );
  expect((await peer.goAway()).reason).toContain("not issued by a CA");
});

test("an intermediate's expiry is announced, counted and, once past, named", async () => {
  const root = await outsideCa();
  const issuing = await outsideCa("Issuing", root);
  const dir = await issuing.dirFor("server", "hub", { days: [-1, 900] });
  appendFileSync(join(dir, "restpipe.server.crt.pem"), readFileSync(issuing.crt));
  copyFileSync(root.crt, join(dir, "ca.crt.pem"));
  chmodSync(join(dir, "restpipe.server.key.pem"), 0o600);
  const clock = fakeClock(350 * 86_400);
  const server = await startServer([], { dir, env: clock.env });
  await server.logged('The CA certificate "issuing" expires on');
  expect(Math.round(((await server.metric("certificate_expiry_timestamp_seconds")) * 1000 - Date.now()) / DAY_MS)).toBe(
    365,
  );
  clock.set(370 * 86_400);
  expect((await restpipe(["doctor", "--dir", dir], { env: clock.env })).stdout).toMatch(
    /FAIL +dates +The intermediate "issuing"/,
  );
  const own = await root.dirFor("client", "web1", { days: [-1, 900] });
  await (await startClient(server, "", [], { dir: own, env: clock.env, connect: false })).logged(
    "an intermediate that has expired",
  );
});

test.each([
  ["127.0.0.1", "IP:127.0.0.1", false, true],
  ["Hub.Example.com.", "DNS:hub.example.com", "hub.example.com", true],
  ["hub.example.com", "DNS:*.example.com", "hub.example.com", true],
  ["a.hub.example.com", "DNS:*.example.com", "a.hub.example.com", false],
  ["hub.example.com", "DNS:h*.example.com", "hub.example.com", false],
  ["hub.example.com", "DNS:other.example.com", "hub.example.com", false],
  ["127.0.0.1", "DNS:127.0.0.1", false, false],
])("the name %s against %s sends the SNI %p, and is accepted: %p", async (name, san, sni, accepted) => {
  const ca = await outsideCa();
  const old = await listenPeer((await ca.issue("hub.example.com", { san })).tls, { onFrame: answerHeartbeats });
  const client = await startClient(old, "", ["--server-name", name], {
    dir: await ca.dirFor("client", "web1"),
    connect: false,
  });
  await client.logged(accepted ? "Connected to" : "certificate is for");
  if (accepted) expect(String((await old.first()).socket.servername || false).toLowerCase()).toBe(String(sni));
});

test.each([
  ["/O=x/CN=web9+OU=ops", "web9"],
  ["/OU=a+CN=Web9/O=x", "web9"],
  ["/CN=web9/O=x \\+ CN=admin", "web9"],
  ["/CN=a \\+ b+OU=ops", "a + b"],
])("the subject %s has the name %s", async (subject, name) => {
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -multivalue-rdn -subj";
  expect(nameOf(new X509Certificate(await openssl([...request.split(" "), subject], tempDir())))).toBe(name);
});
