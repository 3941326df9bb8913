import { expect, test } from "bun:test";
import { existsSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { fakeClock } from "../harness/clock.ts";
import { makeKey, project, startTrusting, versioned } from "../harness/deploy.ts";
import { fleetKeyOf, signed, startLiar } from "../harness/liar.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventFrame, greetedPeer } from "../harness/peer.ts";
import { defer, freePort, linesOf, mustExec, restpipe, tempDir, tool } from "../harness/process.ts";

async function startDeceived(options) {
  const [server, key] = await Promise.all([startServer(), makeKey()]);
  const liar = await startLiar(server.dir);
  const client = await startClient(server, "web1", key.trust, { via: liar.port, ...options });
  const fleet = [fleetKeyOf(server.dir)];
  const marks = join(tempDir(), "marks");
  const marking = (mark) => `require("node:fs").appendFileSync("${marks}", "${mark}\\n");`;
  return {
    liar,
    key,
    client,
    marking,
    marks: () => linesOf(marks),
    deployment: (sequence, content, more = {}, signer = key) =>
      signed(signer, { kind: "deploy", fleet, name: "shop", content, sequence, ...more }),
    run: (content, more = {}, signer = key) =>
      signed(signer, {
        kind: "run",
        fleet,
        name: "x.ts",
        content,
        id: crypto.randomUUID().replaceAll("-", ""),
        args: [],
        expires: Date.now() + 600_000,
        ...more,
      }),
  };
}

test("a stolen server cannot run code of its own", async () => {
  const { liar, deployment, run, marking, marks } = await startDeceived();
  const good = liar.revision({ "handler.ts": versioned(1) });
  expect([await liar.give("shop", deployment(10, good)), await liar.version()]).toEqual(["taken", 1]);

  const evilCode = versioned("evil", `${marking("evil")} export default () => {};`);
  const evil = liar.revision({ "handler.ts": evilCode });
  const swapped = (statement) => ({ ...statement, text: statement.text.replace(good, evil) });
  const [thief, otherFleet] = [await makeKey(), [fleetKeyOf((await startServer()).dir)]];
  expect(await liar.give("shop", deployment(11, evil, {}, thief))).toContain("does not trust the key");
  expect(await liar.give("shop", { ...deployment(12, evil, {}, thief), key: deployment(1, good).key })).toContain(
    "signature is not valid",
  );
  expect(await liar.give("shop", swapped(deployment(13, good)))).toContain("signature is not valid");
  expect(await liar.give("shop", deployment(14, evil, { fleet: otherFleet }))).toContain("another fleet");
  expect(await liar.give("shop", deployment(15, evil, { name: "staging" }))).toContain("signed for something else");
  expect(await liar.give("shop", run(evil, { name: "shop", sequence: 16 }))).toContain('of the kind "deploy"');
  for (const statement of [
    run(evil, {}, thief),
    swapped(run(good)),
    run(evil, { fleet: otherFleet }),
    deployment(17, evil),
  ])
    expect((await liar.run(statement)).status).toBe(403);

  // Blocks that are not those of a statement that is sound.
  const honest = versioned(2, " ".repeat(evilCode.length - versioned(2).length));
  const [altered, replaced] = [liar.revision({ "handler.ts": honest }), liar.revision({ "handler.ts": versioned(3) })];
  liar.alter(honest, evilCode);
  liar.blocks.set(replaced, liar.blocks.get(evil));
  for (const [at, content] of [altered, replaced].entries()) {
    expect(await liar.give("shop", deployment(20 + at, content))).toContain("has been altered");
    expect((await liar.run(run(content))).json.exception.message).toContain("has been altered");
  }
  expect([await liar.version(), marks()]).toEqual([1, []]);
});

test("a stolen server can remove a deployment, and cannot take a host back, even after that or a restart", async () => {
  const { liar, client, deployment } = await startDeceived();
  const [one, two] = [1, 2].map((version) => liar.revision({ "handler.ts": versioned(version) }));
  const [older, newer] = [deployment(1, one), deployment(2, two)];
  for (const statement of [older, newer]) expect(await liar.give("shop", statement)).toBe("taken");
  expect(await liar.give("shop", older)).toContain("does not go back");
  expect(await liar.give("shop", older, 3)).toContain("signed for something else");
  expect([await liar.give("shop", deployment(2, one)), await liar.version()]).toEqual([
    expect.stringContaining("does not go back"),
    2,
  ]);
  await liar.order({ name: "shop", action: "drop" });
  expect((await liar.call({ path: "version" })).status).toBe(404);
  await client.kill();
  await client.start();
  expect(await liar.give("shop", older)).toContain("does not go back");
  expect([await liar.give("shop", newer), await liar.version()]).toEqual(["taken", 2]);
  expect([await liar.give("shop", deployment(3, one)), await liar.version()]).toEqual(["taken", 1]);
});

test("mix-and-match and endless data: a host takes no file of another revision, and no block that has no end", async () => {
  const { liar, deployment } = await startDeceived();
  const revisionWith = (version) =>
    liar.revision({
      "handler.ts": `export { get_version } from "./lib.ts"; // ${version}`,
      "lib.ts": versioned(version),
    });
  expect(await liar.give("shop", deployment(1, revisionWith(1)))).toBe("taken");
  for (const [at, instead] of [versioned(1), " ".repeat(2 ** 27)].entries()) {
    const content = revisionWith(at + 2);
    liar.alter(versioned(at + 2), instead);
    expect(await liar.give("shop", deployment(at + 2, content))).toContain("has been altered");
  }
  expect(await liar.version()).toBe(1);
});

test("a run happens once and in time, with the arguments that were signed, whatever the host's clock does later", async () => {
  const clock = fakeClock();
  const { liar, client, run, marking, marks } = await startDeceived({ env: clock.env });
  const content = liar.revision({
    "handler.ts": `export default (ctx, ...args) => { ${marking("ran")} return args; };`,
  });
  const once = run(content, { args: ["a"] });
  const twice = await Promise.all([liar.run(once), liar.run(once)]);
  expect(twice.map(({ status }) => status).sort()).toEqual([200, 409]);
  expect(twice.find(({ status }) => status === 200).json).toEqual({ data: ["a"], output: "" });
  const other = run(content, { args: ["a"] });
  expect((await liar.run({ ...other, text: other.text.replace('"a"', '"b"') })).status).toBe(403);
  expect((await liar.run(run(content, { expires: Date.now() - 1 }))).status).toBe(410);
  await client.kill();
  await client.start();
  clock.set(3600);
  expect((await liar.run(other)).json.exception.message).toContain("expired");
  clock.set(-3600);
  expect([(await liar.run(once)).status, marks()]).toEqual([409, ["ran"]]);
});

test("unpacking cannot leave its folder or outgrow its limit, even if that is what was signed", async () => {
  const { liar, client, deployment } = await startDeceived();
  const outside = join(tempDir(), "escaped");
  const withPath = (path) => liar.revision({ "handler.ts": versioned(1), [path]: "x" });
  let sequence = 0;
  for (const path of [outside, "../../escaped", "a/../../../escaped", "a//b", "./a", "a\0b"])
    expect(await liar.give("shop", deployment(++sequence, withPath(path)))).toContain("could lead outside its folder");
  const repeated = (size) =>
    liar.revision({ "handler.ts": versioned(1), big: "x".repeat(65_536) }, ([handler, big]) => [
      handler,
      ...Array.from({ length: size }, (_, n) => ({
        ...big,
        path: `big${n}`,
        size: 2 ** 20,
        blocks: Array(16).fill(big.blocks[0]),
      })),
    ]);
  expect(await liar.give("shop", deployment(++sequence, repeated(257)))).toContain("256 MiB at most");
  const short = liar.revision({ "handler.ts": versioned(1) }, ([file]) => [{ ...file, size: 3 }]);
  expect(await liar.give("shop", deployment(++sequence, short))).toContain("wrong size");
  await liar.order({
    name: "../..",
    action: "take",
    signed: deployment(99, withPath("a"), { name: "../.." }),
    sequence: 99,
  });
  expect(
    [outside, join(client.dir, "deployments/shop/escaped"), join(client.dir, "../revisions")].filter(existsSync),
  ).toEqual([]);
});

test("a signer's clock, however wrong, does not lock a deployment", async () => {
  const { server, key, ops } = await startTrusting();
  const YEAR = 365 * 86_400;
  for (const [version, offset] of [0, 200 * YEAR, 0, -30 * YEAR].entries()) {
    const words = [
      "deploy",
      "shop",
      project(versioned(version)),
      "--to",
      "web1",
      "--settle",
      "0",
      "--sign",
      key.file,
      "--dir",
      server.dir,
    ];
    expect([(await restpipe(words, { env: fakeClock(offset).env })).code, await ops.version("web1")]).toEqual([
      0,
      version,
    ]);
  }
  const late = await restpipe(
    ["run", project("export default () => 1;"), "--to", "web1", "--sign", key.file, "--dir", server.dir],
    { env: fakeClock(-YEAR).env },
  );
  expect(late.stderr).toContain("Set the clock that is wrong");
});

test("a stolen server cannot have its own code signed", async () => {
  const [server, key, thief] = await Promise.all([startServer(), makeKey(), makeKey()]);
  const fleet = [fleetKeyOf(server.dir)];
  const statement = (signer, content, name = "shop") => ({
    signed: signed(signer, { kind: "deploy", fleet, name, content: content.repeat(64), sequence: 5 }),
  });
  let [plan, posts] = [{}, 0];
  const front = Bun.serve({
    hostname: "127.0.0.1",
    port: freePort(),
    fetch({ method }) {
      posts += Number(method === "POST");
      return Response.json({
        fleet,
        sequence: 5,
        to: "*",
        connected: [],
        absent: [],
        losing: [],
        ahead: [],
        dataFiles: [],
        offered: [],
        ...plan,
      });
    },
  });
  defer(() => front.stop(true));
  const forged = { signed: { ...statement(thief, "e").signed, key: key.publicKey } };
  for (const [lie, message] of [
    [{ kept: [statement(key, "a"), statement(thief, "e")] }, "was signed with another key"],
    [{ kept: [statement(key, "a"), forged] }, "signature is not valid"],
    [{ kept: [statement(key, "a"), statement(key, "e", "staging")] }, "another deployment or fleet"],
  ]) {
    plan = lie;
    expect(
      (await restpipe(["deploy", "shop", "--rollback", "--sign", key.file, "--http", `127.0.0.1:${front.port}`]))
        .stderr,
    ).toContain(message);
  }
  expect(posts).toBe(0);
});

test("a server gives a revision's blocks only to the hosts that it is meant for", async () => {
  const { server, ops } = await startTrusting([]);
  await ops.deploy("shop", versioned("secret"), "--to", "web*");
  await ops.deploy("open", "export const get_open = () => 1;", "--to", "*");
  const contentOf = async (name) =>
    JSON.parse((await server.json(`/_/deployments/${name}/plan`)).kept[0].signed.text).content;
  const [shop, open] = [await contentOf("shop"), await contentOf("open")];
  const statusFor = async (host, request) => {
    const peer = await greetedPeer(server.port, await server.issue(host));
    peer.write(
      eventFrame(1, {
        verb: "post",
        path: "blocks",
        control: true,
        timeoutMs: 9000,
        body: Buffer.from(JSON.stringify(request)),
      }),
    );
    return (await peer.reply()).status;
  };
  expect(await statusFor("web1", { name: "shop", content: shop, hashes: [shop] })).toBe(200);
  for (const [at, request] of [
    { name: "shop", content: shop },
    { name: "open", content: shop },
    { name: "open", content: open },
    { content: shop },
  ].entries())
    expect(await statusFor(`db${at}`, { ...request, hashes: [shop] })).toBe(403);
});

test("keygen prints only the public key, keeps the private one private, and replaces nothing", async () => {
  const file = join(tempDir(), "ops.key");
  const made = await restpipe(["keygen", file]);
  expect([made.stdout, made.stderr, statSync(file).mode & 0o777]).toEqual([
    expect.stringMatching(/^rpk1_[\w-]{48}\n$/),
    "",
    0o600,
  ]);
  expect(await mustExec([tool("openssl"), "pkey", "-in", file, "-noout", "-text_pub"])).toContain("ED25519");
  const text = readFileSync(file, "utf8");
  expect([await restpipe(["keygen", file]), readFileSync(file, "utf8")]).toMatchObject([
    { code: 1, stderr: expect.stringContaining(made.stdout.trim()) },
    text,
  ]);
  const dir = await (await startServer()).issue("web1");
  const mistyped = made.stdout.trim().replace(/(?<=^.{20})./, (char) => (char === "A" ? "B" : "A"));
  for (const [trust, message] of [
    [mistyped, "expected a public key"],
    [`@${file}`, "is a private key"],
    ["@/nowhere", "no such file"],
  ])
    expect((await restpipe(["client", "--dir", dir, "--http", "off", "--trust", trust])).stderr).toContain(message);
});
