import { expect, test } from "bun:test";
import { createPublicKey } from "node:crypto";
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { readIssuer } from "../../src/identity/ca/files.ts";
import { signLeaf } from "../../src/identity/ca/sign.ts";
import { defaultPaths } from "../../src/identity/identity.ts";
import { laterBuild } from "../harness/builds.ts";
import { backdate } from "../harness/certificates.ts";
import { fakeClock } from "../harness/clock.ts";
import { makeKey, project, startTrusting, versioned } from "../harness/deploy.ts";
import { fleetKeyOf, signed, startLiar, startLyingFront } from "../harness/liar.ts";
import { startLink } from "../harness/link.ts";
import { later, post, startClient, startServer } from "../harness/nodes.ts";
import { eventually, linesOf, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";

// The attacks of the table in docs/security.md that are aimed at the signer. Those on a host are in signatures.test.ts.

/** `sign` runs a command on the machine with the record, and `signInCi` on one that has none. */
async function startDeceived(names = ["web1"]) {
  const fleet = await startTrusting(names);
  const front = startLyingFront(fleet.server);
  const from =
    (state, key = fleet.key) =>
    (command, ...words) =>
      restpipe([command, "--http", `127.0.0.1:${front.port}`, ...words], {
        env: { RP_SIGN: key.file, XDG_STATE_HOME: state ?? tempDir() },
      });
  const sign = from(tempDir());
  return {
    ...fleet,
    front,
    from,
    sign,
    signInCi: from(undefined),
    plan: (name = "shop") => fleet.server.json(`/_/deployments/${name}/plan`),
    /** Changes every plan from now on. */
    lie(change) {
      front.lies.answer = (path, answer) => (/plan|scripts/.test(path) ? { ...answer, ...change(answer) } : answer);
    },
    async deploy(version) {
      const result = await sign("deploy", "shop", project(versioned(version)), "--to", "web*", "--settle", "0");
      expect(result).toMatchObject({ code: 0 });
      return /^Revision (\w+)/m.exec(result.stdout)[1];
    },
  };
}

function marking() {
  const marks = join(tempDir(), "marks");
  const code = `export default () => require("node:fs").appendFileSync("${marks}", import.meta.dir.split("/runs/")[0].split("/").at(-1) + "\\n");`;
  return { script: project(code), marks: () => linesOf(marks).sort() };
}

const fingerprintOf = async ({ dir }) =>
  /^fleet +(\w+)/m.exec(await mustRestpipe(["identity", "show", "--dir", dir]))[1];

const refused = (words) => ({ code: 1, stderr: expect.stringMatching(words) });

test("wrong target: a script that was signed for one host does not run on another, now or deferred", async () => {
  const { server, front, sign } = await startDeceived(["web1", "db1"]);
  const { script, marks } = marking();
  front.lies.request = (path) => path.replace("web1", "db1");
  expect(await sign("run", script, "--to", "web1")).toMatchObject(refused("gives db1 as a match for web1"));
  expect(front.statements).toEqual([]);

  // The thief keeps the statement, and sends it where it likes.
  front.lies.request = (path) => (path.startsWith("/client/") ? "/_/nowhere" : path);
  for (const more of [[], ["--defer"]]) {
    await sign("run", script, "--to", "web1", ...more);
    const statement = front.statements.at(-1);
    await server.call("/_/scripts", post({ signed: statement, to: "*", deferred: true }));
    const direct = await server.call("/client/db1/@run", post(statement));
    expect([direct.status, direct.exception.message]).toEqual([403, expect.stringContaining("other hosts than db1")]);
    const { id } = await server.json("/client/db1/@run", later(post(statement)));
    await server.settled(id);
    expect((await server.call(`/_/events/${id}/reply`)).status).toBe(403);
    expect((await server.call("/client/web1/@run", post(statement))).status).toBe(200);
  }
  expect(marks()).toEqual(["web1", "web1"]);
});

test("wrong target: a deferred script is signed for the hosts that are away too, and for no host that comes later", async () => {
  const { server, clients, add, front, sign } = await startDeceived(["web1", "web2"]);
  const { script, marks } = marking();
  await clients[1].kill();
  expect((await sign("run", script, "--to", "web*", "--defer")).code).toBe(0);
  await clients[1].start();
  await eventually(() => marks().length === 2);
  await add("web3");
  expect([(await server.call("/client/web3/@run", post(front.statements[0]))).status, marks()]).toEqual([
    403,
    ["web1", "web2"],
  ]);
});

test("wrong target: a script can be signed for 10,000 hosts, and each fetches little of the list", async () => {
  const { server, add, front, sign } = await startDeceived([]);
  const link = await startLink(server.port);
  await add("web1", [], { via: link.port });
  const others = Array.from({ length: 9999 }, (_, at) => ({ name: `web-${at}.${"long".repeat(10)}`, state: "absent" }));
  front.lies.answer = (path, answer) =>
    path.startsWith("/_/clients") ? { clients: [...answer.clients, ...others] } : answer;
  const { script, marks } = marking();
  const before = link.bytes;
  expect([(await sign("run", script, "--to", "web*")).code, marks()]).toEqual([0, ["web1"]]);
  expect(link.bytes - before).toBeLessThan(20_000);
  await add("web2");
  expect((await server.call("/client/web2/@run", post(front.statements[0]))).status).toBe(403);
});

test("wrong target: a server cannot rename a host by renewing its certificate", async () => {
  const server = await startServer();
  const [liar, dir] = [await startLiar(server.dir), await server.issue("db1")];
  await backdate(server.dir, dir, "client", "db1", 300);
  const { key, crt } = defaultPaths("client", dir);
  const subject = { name: "web1", role: "client", generation: 0, publicKey: createPublicKey(readFileSync(key)) };
  liar.renewal = await signLeaf(readIssuer(defaultPaths("server", server.dir)), subject);
  const before = readFileSync(crt, "utf8");
  const client = await startClient(server, "db1", [], { dir, via: liar.port });
  await client.logged("a certificate for another name, web1");
  expect(readFileSync(crt, "utf8")).toBe(before);
});

test("rollback: the server cannot choose which old revision is signed anew", async () => {
  const { ops, front, sign, plan, lie, deploy } = await startDeceived();
  const hashes = [await deploy(1), await deploy(2), await deploy(3)];
  const [three, two, one] = (await plan()).kept;
  const attempt = (kept, ...words) => {
    lie(() => ({ kept }));
    return sign("deploy", "shop", "--settle", "0", ...words);
  };
  expect(await attempt([one])).toMatchObject(refused(`${hashes[2]} .* was sent from here after it`));
  expect(await attempt([three, one], "--rollback")).toMatchObject(refused(`later ${hashes[1]} .* went well`));
  expect(await attempt([two, three], "--rollback")).toMatchObject(refused("was sent from here after it"));
  expect(front.statements).toHaveLength(3);

  expect([(await attempt([three, two, one], "--rollback")).code, await ops.version("web1")]).toEqual([0, 2]);
  const [standing] = (await plan()).kept;
  expect(await attempt([three])).toMatchObject(refused("was sent from here after it"));
  expect(await attempt([standing, three], "--rollback")).toMatchObject(refused("was rolled back from here"));
  expect([front.statements.length, await ops.version("web1")]).toEqual([4, 2]);
  expect((await attempt([one], "--revision", hashes[0])).code).toBe(0);
  expect(await ops.version("web1")).toBe(1);
});

test("rollback: with no record the signer shows what it will sign, and --revision fixes it", async () => {
  const { ops, front, signInCi, plan, lie, deploy } = await startDeceived();
  const hashes = [await deploy(1), await deploy(2), await deploy(3)];
  const [three, two, one] = (await plan()).kept;
  lie(() => ({ kept: [three, one] }));
  expect((await signInCi("deploy", "shop", "--rollback", "--dry-run")).stdout).toMatch(
    new RegExp(`^Revision ${hashes[0]} .*\\nIt was signed at 2.* the server has chosen it.* --revision ${hashes[0]}`),
  );
  const rollback = ["deploy", "shop", "--rollback", "--settle", "0", "--revision", hashes[1]];
  expect(await signInCi(...rollback)).toMatchObject(refused(`no revision ${hashes[1]} of shop to choose`));
  lie(() => ({ kept: [one] }));
  expect(await signInCi("deploy", "shop", "--revision", hashes[2])).toMatchObject(refused(`is not ${hashes[2]}`));
  expect(front.statements).toHaveLength(3);
  lie(() => ({ kept: [three, one, two] }));
  expect([(await signInCi(...rollback)).code, await ops.version("web1")]).toEqual([0, 2]);
});

test("rollback: the version that an upgrade shows is the one that was signed, whatever the server claims", async () => {
  const { sign, signInCi, lie } = await startDeceived([]);
  for (const version of ["1.90.0", "1.91.0"])
    expect((await sign("upgrade", laterBuild(version), "--to", "*", "--yes")).code).toBe(0);
  const shown = async (signer) =>
    /^Revision .*?: (.*), signed anew/m.exec((await signer("upgrade", "--dry-run")).stdout)[1];
  lie(({ kept }) => ({ kept: kept.map((each) => ({ ...each, release: "9.9.9" })) }));
  expect([await shown(sign), await shown(signInCi)]).toEqual(["1.91.0", "1.91.0"]);
  const forged = (each) => ({ ...each, release: "9.9.9", root: each.root.replace("1.91.0", "9.9.9") });
  lie(({ kept }) => ({ kept: kept.map(forged) }));
  expect([await shown(sign), await shown(signInCi)]).toEqual(["1.91.0", "said by the server to be 9.9.9"]);
}, 180_000);

test("wrong target: a server cannot add another fleet's CA to what is signed", async () => {
  const { server, front, sign, signInCi, lie, deploy } = await startDeceived();
  await deploy(1);
  const fingerprint = await fingerprintOf(server);
  const other = fleetKeyOf((await startServer()).dir);
  const commands = [
    ["deploy", "shop", project(versioned(2)), "--settle", "0"],
    ["deploy", "shop"],
    ["run", marking().script, "--to", "web1"],
  ];
  for (const [fleetOf, words] of [
    [(own) => [...own, other], "1 new CA.s., and lacks 0"],
    [() => [other], "1 new CA.s., and lacks 1"],
  ]) {
    lie(({ fleet }) => ({ fleet: fleetOf(fleet) }));
    for (const command of commands) {
      expect(await sign(...command)).toMatchObject(refused(`knows it as ${fingerprint}: it has ${words}`));
      expect(await signInCi(...command, "--fleet", fingerprint)).toMatchObject(refused(`--fleet says ${fingerprint}`));
    }
  }
  expect(front.statements).toHaveLength(1);
  lie(() => ({}));
  expect((await signInCi(...commands[0], "--fleet", fingerprint)).code).toBe(0);
});

test("a CA that the operator has added is stated once, and the record of the fleet's deployments carries over", async () => {
  const { server, sign, plan, lie, deploy } = await startDeceived();
  await deploy(1);
  await deploy(2);
  const [, one] = (await plan()).kept;
  appendFileSync(join(server.dir, "ca.crt.pem"), readFileSync(join((await startServer()).dir, "ca.crt.pem")));
  await mustRestpipe(["reload", "--dir", server.dir]);
  expect(await sign("deploy", "shop")).toMatchObject(refused("1 new CA"));
  const fleet = await fingerprintOf(server);
  lie(() => ({ kept: [one] }));
  expect(await sign("deploy", "shop", "--fleet", fleet)).toMatchObject(refused("was sent from here after it"));
  lie(() => ({}));
  for (const more of [["--fleet", fleet], []])
    expect((await sign("deploy", "shop", "--settle", "0", ...more)).code).toBe(0);
});

test("wrong target: a certificate that is merely in a host's bundle does not put it in another fleet", async () => {
  const [server, other, key] = await Promise.all([startServer(), startServer(), makeKey()]);
  const [liar, dir] = [await startLiar(server.dir), await server.issue("web1")];
  const { crt } = defaultPaths("client", dir);
  const strangers = [defaultPaths("client", await other.issue("web1")).crt, join(other.dir, "ca.crt.pem")];
  writeFileSync(crt, [crt, ...strangers].map((path) => readFileSync(path, "utf8")).join("\n"));
  await startClient(server, "web1", key.trust, { dir, via: liar.port });
  const content = liar.revision({ "handler.ts": versioned(1) });
  const statementFor = ({ dir }, sequence) =>
    signed(key, { kind: "deploy", fleet: [fleetKeyOf(dir)], name: "shop", content, sequence });
  expect(await liar.give("shop", statementFor(other, 1))).toContain("another fleet");
  expect(await liar.give("shop", statementFor(server, 2))).toBe("taken");
});

test("fast-forward: a sequence that no key of the signer's has signed is not followed", async () => {
  const { server, key, ops, front, sign, signInCi, lie, deploy } = await startDeceived();
  await deploy(1);
  const far = {
    kind: "deploy",
    fleet: [fleetKeyOf(server.dir)],
    name: "shop",
    content: "a".repeat(64),
    sequence: 2 ** 52,
  };
  const [thief, year] = [await makeKey(), 365 * 86_400_000];
  const lies = [
    { sequence: 2 ** 52 },
    { sequence: Date.now() + year },
    { sequence: 2 ** 52, removed: signed(thief, far) },
    { sequence: 2 ** 52, removed: signed(key, { ...far, name: "staging" }) },
  ];
  for (const [at, claim] of lies.entries()) {
    lie(() => claim);
    const result = await (at % 2 ? signInCi : sign)("deploy", "shop", project(versioned(at + 2)), "--settle", "0");
    expect(result).toMatchObject({ code: 0, stderr: expect.stringContaining("so it is not followed") });
    expect(JSON.parse(front.statements.at(-1).text).sequence).toBeLessThanOrEqual(Date.now());
    expect(await ops.version("web1")).toBe(at + 2);
  }
});

test("fast-forward: --above gets past a sequence that hosts hold, though nothing shows any more who signed it", async () => {
  const { ops, signInCi, lie } = await startDeceived();
  await signInCi("deploy", "shop", project(versioned(1)), "--to", "web1", "--settle", "0", "--above", 2 ** 52);
  lie(() => ({ kept: [] }));
  const deploy = (...more) => signInCi("deploy", "shop", project(versioned(2)), "--settle", "0", "--yes", ...more);
  const { code, stderr } = await deploy();
  expect([code, stderr]).toEqual([1, expect.stringContaining(`--above ${2 ** 52 + 1}`)]);
  expect([(await deploy("--above", 2 ** 52 + 1)).code, await ops.version("web1")]).toEqual([0, 2]);
});

test("endless data: the signer stops reading an answer that has no end", async () => {
  const { front, sign } = await startDeceived([]);
  const spaces = Buffer.alloc(2 ** 20, " ");
  front.lies.answer = (path) =>
    path.includes("plan") ? new Response(new ReadableStream({ pull: (stream) => stream.enqueue(spaces) })) : undefined;
  expect(await sign("deploy", "shop", project(versioned(1)), "--to", "*")).toMatchObject(refused("is over 256 MiB"));
});

test("key compromise: a key that hosts no longer trust runs nothing, and what it signed shuts out no other key", async () => {
  const { server, key, ops, from } = await startDeceived([]);
  const [next, trust] = [await makeKey(), join(tempDir(), "trust")];
  writeFileSync(trust, `${key.publicKey}\n${next.publicKey}\n`);
  await startClient(server, "web1", ["--trust", `@${trust}`]);
  const deploy = ["deploy", "shop", "--to", "web1", "--settle", "0", "--dir", server.dir];
  const env = fakeClock(200 * 365 * 86_400).env;
  await mustRestpipe([...deploy, project(versioned("evil")), "--sign", key.file], { env });
  expect(await ops.version("web1")).toBe("evil");

  writeFileSync(trust, `${next.publicKey}\n`);
  await eventually(async () => (await server.call("/client/web1/version")).status === 404);
  expect((await from(undefined, next)("deploy", "shop", project(versioned(2)), "--settle", "0")).code).toBe(0);
  expect(await ops.version("web1")).toBe(2);
  expect((await ops.attempt("shop", versioned("evil"))).stdout).toContain("does not trust the key");
  expect([(await ops.run("export default () => 1;", "--to", "web1")).code, await ops.version("web1")]).toEqual([1, 2]);
});

test("a 1.1.0 host, signer and server each work with the others of today", async () => {
  const { binary } = await buildRelease(RELEASE_1_1);
  for (const old of ["host", "signer", "server"]) {
    const buildOf = (part) => (part === old ? { binary } : {});
    const [server, key] = await Promise.all([startServer([], buildOf("server")), makeKey()]);
    await startClient(server, "web1", key.trust, buildOf("host"));
    const sign = (...words) => mustRestpipe([...words, "--sign", key.file, "--dir", server.dir], buildOf("signer"));
    for (const version of [1, 2])
      await sign("deploy", "shop", project(versioned(version)), "--to", "*", "--settle", "0");
    await sign("deploy", "shop", "--rollback", "--settle", "0");
    const { script, marks } = marking();
    await sign("run", script, "--to", "web1");
    expect([old, await server.json("/client/web1/version"), marks()]).toEqual([old, 1, ["web1"]]);
  }
}, 300_000);
