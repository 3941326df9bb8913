import { expect, test } from "bun:test";
import { generateKeyPairSync } from "node:crypto";
import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { decodeToken } from "../../src/identity/joining/token.ts";
import { join as messages } from "../../src/wire/codec.ts";
import { backdate } from "../harness/certificates.ts";
import { everythingIn } from "../harness/disk.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { credentials, dialPeer, eventFrame, frame, listenPeer, message } from "../harness/peer.ts";
import { eventually, restpipe, startRestpipe, tempDir } from "../harness/process.ts";

const ALPN = "restpipe-join/1";
const joined = (server, token, { dir = join(tempDir(), "id"), ...options } = {}) =>
  startClient(server, "", ["--join", token], { dir, via: null, ...options });
const tryJoin = (token, dir = tempDir(), ...more) =>
  restpipe(["client", "--join", token, "--dir", dir, "--http", "off", ...more]);
const newKey = () =>
  generateKeyPairSync("ec", { namedCurve: "P-256" }).publicKey.export({ type: "spki", format: "der" });

async function redeem(server, secret, publicKey = newKey()) {
  const peer = await dialPeer(server.port, {}, { alpn: ALPN });
  peer.write(frame(0x21, 0, messages.Request.encode({ secret, publicKey }).finish()));
  const result = messages.Result.decode((await peer.next(0xa1)).payload);
  peer.socket.destroy();
  return result;
}

test("server, invite, join is the whole set-up, and the server keeps neither the secret nor the key", async () => {
  const server = await startServer();
  const printed = await server.ca("invite", "Web1", "--server", server.address);
  expect(printed).toMatch(/^rp1_[\w-]+\n$/);
  const client = await joined(server, printed.trim());
  expect((await server.call("/client/web1/time")).status).toBe(200);
  const key = join(client.dir, "restpipe.client.key.pem");
  expect(statSync(key).mode & 0o777).toBe(0o600);
  const stored = everythingIn(server.dir);
  const secret = Buffer.from(decodeToken(printed).secret);
  for (const form of [secret, secret.toString("hex"), readFileSync(key, "utf8").split("\n")[2]])
    expect(stored.includes(form)).toBe(false);
  expect(server.process.stderr + client.process.stderr).not.toContain("rp1_");

  const before = readFileSync(key, "utf8");
  for (const token of [printed.trim(), await server.invite("other"), "@/gone", "nonsense"]) {
    await client.kill();
    await client.start(["--join", token]);
    await client.healthy();
  }
  expect(readFileSync(key, "utf8")).toBe(before);
});

test("the token can come from a file or a variable, and the server can be down at first", async () => {
  const server = await startServer();
  const file = join(tempDir({ token: `\ufeff${await server.invite("web1")}\r\n` }), "token");
  const env = { RP_JOIN: await server.invite("web2") };
  await server.kill();
  const first = await joined(server, `@${file}`, { connect: false });
  await first.logged("Cannot join .* yet");
  await server.start();
  await Promise.all([first.healthy(), startClient(server, "", [], { dir: tempDir(), via: null, env })]);
  expect(await server.connected()).toEqual(["web1", "web2"]);
});

test("a used, expired, revoked or mistyped token exits and says which", async () => {
  const server = await startServer();
  const [used, expired, revoked] = [
    await server.invite("web1"),
    await server.invite("web2", "--ttl", "0.1"),
    await server.invite("web3"),
  ];
  const lapsed = Date.now() + 100;
  await joined(server, used);
  await server.ca("revoke", "web3");
  await server.invite("web3");
  await eventually(() => Date.now() > lapsed);
  expect(await tryJoin(used)).toMatchObject({ code: 1, stderr: expect.stringContaining("already been used") });
  expect(await tryJoin(expired)).toMatchObject({ code: 1, stderr: expect.stringContaining("the token expired at") });
  expect(await tryJoin(revoked)).toMatchObject({ code: 1, stderr: expect.stringContaining("was revoked") });
  expect(await tryJoin(used.slice(0, -3))).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("cut short or mistyped"),
  });
});

test("racing joins give one winner, who can ask again with the same key", async () => {
  const server = await startServer();
  const { secret } = decodeToken(await server.invite("web1"));
  const keys = Array.from({ length: 8 }, newKey);
  const results = await Promise.all(keys.map((key) => redeem(server, secret, key)));
  expect(results.filter(({ certificate }) => certificate).length).toBe(1);
  expect(
    (await redeem(server, secret, keys[results.findIndex(({ certificate }) => certificate)])).certificate,
  ).toContain("BEGIN CERTIFICATE");
});

test("a client that is killed before it hears the answer joins on its next start", async () => {
  const server = await startServer();
  const token = await server.invite("web1");
  const dir = tempDir();
  const losing = await listenPeer(credentials(server.dir, "server"), { alpn: ALPN });
  const first = startRestpipe([
    "client",
    "--join",
    token,
    "--dir",
    dir,
    "--http",
    "off",
    "--server",
    `127.0.0.1:${losing.port}`,
  ]);
  const peer = await losing.first();
  peer.write(frame(0xa0, 0, messages.Offer.encode({ ca: credentials(server.dir, "server").ca }).finish()));
  const { secret, publicKey } = messages.Request.decode((await peer.next(0x21)).payload);
  expect((await redeem(server, secret, publicKey)).certificate).not.toBe("");
  await first.kill();
  await joined(server, token, { dir });
  expect(await server.connected()).toEqual(["web1"]);
});

test("a false server learns nothing, even with the real CA's certificate or a client's identity", async () => {
  const [server, other] = [await startServer(), await startServer()];
  const token = await server.invite("web1");
  const real = credentials(server.dir, "server").ca;
  const foreign = credentials(other.dir, "server");
  for (const [identity, ca] of [
    [foreign, foreign.ca],
    [foreign, real],
    [credentials(await server.issue("insider"), "client"), real],
  ]) {
    const impostor = await listenPeer(identity, { alpn: ALPN });
    const dir = tempDir();
    const attempt = tryJoin(token, dir, "--server", `127.0.0.1:${impostor.port}`);
    const peer = await impostor.first();
    peer.write(frame(0xa0, 0, messages.Offer.encode({ ca }).finish()));
    expect(await attempt).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("not the server that the token is for"),
    });
    expect([peer.frames, existsSync(join(dir, "ca.crt.pem"))]).toEqual([[], false]);
  }
  await joined(server, token);
});

test("an enrolling connection can do nothing else, and is bounded in size, time and rate", async () => {
  const server = await startServer([...HANDLER, "--heartbeat", "0.5", "--heartbeat-timeout", "2"]);
  const witness = await startClient(server, "witness");
  const caller = await dialPeer(server.port, credentials(witness.dir, "client"), { alpn: ALPN });
  caller.write(frame(0x10, 0, message("Hello", {})), eventFrame(1, { verb: "post", path: "note//sneaked" }));
  const talker = await dialPeer(server.port, {}, { alpn: ALPN });
  talker.write(...Array(40).fill(frame(0x7f, 0, Buffer.alloc(1000))));
  await server.logged("Refused a join: it sent too much");
  await caller.ended();
  expect(caller.frames.map(({ type }) => type)).toEqual([0xa0]);
  expect(await witness.json("/server/notes")).not.toContain("sneaked");
  const guess = await eventually(async () => {
    const result = await redeem(server, Buffer.from("guess"));
    return result.temporary && result;
  });
  expect(guess.refusal).toContain("too many attempts");
});

test("a certificate that expired while its host was off says so, and a new token brings the host back", async () => {
  const server = await startServer();
  const dir = await server.issue("web1", "--server", server.address);
  await backdate(server.dir, dir, "client", "web1", 400);
  const refused = await restpipe(["client", "--dir", dir, "--http", "off"]);
  expect(refused).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/expired on \d{4}.*\nRun `restpipe ca invite web1/),
  });
  await joined(server, await server.invite("web1"), { dir });
  expect(readdirSync(dir).filter((name) => /key.*\.old$/.test(name)).length).toBe(1);
});
