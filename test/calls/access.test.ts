import { describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { ndjson, randomBytes, sha256 } from "../harness/http.ts";
import { HANDLER, post, startClient, startServer } from "../harness/nodes.ts";
import { eventFrame, greetedPeer, protocol1Shim } from "../harness/peer.ts";
import { eventually, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const rule = (from, to, ...handlers) =>
  `[[allow]]\nfrom = "${from}"\nto = "${to}"\nhandlers = ${JSON.stringify(handlers)}\n`;
const DENIED = { status: 403, code: 254, delivery: "not-sent" };

test("with no rules clients may call the server and not each other, and SIGHUP brings rules in", async () => {
  const config = join(tempDir({ "c.toml": "" }), "c.toml");
  const server = await startServer(["--config", config]);
  const [web] = [await startClient(server, "web1"), await startClient(server, "db1")];
  const statuses = () =>
    Promise.all(
      ["/server/time", "/client/db1/time", "/client/*/time"].map(async (path) => (await web.call(path)).status),
    );
  expect(await statuses()).toEqual([200, 403, 403]);
  writeFileSync(config, rule("web1", "*", "get_time"));
  server.process.signal("SIGHUP");
  await server.logged("Reloaded");
  expect(await statuses()).toEqual([403, 200, 200]);
  writeFileSync(config, "[[allow]]\nfrom = ");
  server.process.signal("SIGHUP");
  await server.logged(/Keeping the old settings\n.*c\.toml/);
  expect(await statuses()).toEqual([403, 200, 200]);
  expect(web.process.stderr).not.toContain("closed");
});

describe("with rules", () => {
  const world = shared(async () => {
    const rules = [
      rule("WEB*", "server", "get_time_*", "get_peer", "get_docs", "get_hidden_*", "post_call"),
      rule("web1", "db*", "get_peer", "get_me", "put_*", "get_docs", "get_hidden_*", "get_wait", "get_patient"),
      rule("web1", "old", "get_time_utc", "get_args"),
    ];
    const dir = tempDir({ "c.toml": rules.join(""), "docs/a.txt": "a" });
    const flags = [...HANDLER, "--files", `docs=${dir}/docs`, "--files", `hidden=${dir}/docs`];
    const server = await startServer([...flags, "--config", join(dir, "c.toml"), "--wait", "0.3"]);
    const clients = {};
    for (const name of ["web1", "web2", "db1", "db2"])
      clients[name] = await startClient(server, name, flags, { env: { ME: name } });
    const old = await server.issue("old");
    await startClient(server, "", flags, { dir: old, via: (await protocol1Shim(server.port, server.dir, old)).port });
    await server.issue("absent");
    return { server, ...clients };
  });

  test("a client may call only what is listed, and the server's front may call anything", async () => {
    expect(await world.web2.json("/server/time-utc")).toBe("utc");
    expect((await world.web2.call("/server/docs/a.txt")).text).toBe("a");
    expect((await world.web2.call("/server/time/utc", { method: "HEAD" })).status).toBe(200);
    expect(await world.web2.call("/server/notes")).toMatchObject(DENIED);
    expect(await world.db1.call("/server/time/utc")).toMatchObject(DENIED);
    expect(await world.web2.call("/client/db1/peer")).toMatchObject(DENIED);
    expect((await world.server.call("/client/db1/notes")).status).toBe(200);
    await world.server.logged('Denied a call id=\\S+ from=web2 to=db1 call="GET peer"');
  });

  test.each([["/server/"], ["/client/db1/"]])("no spelling under %s gets round a rule", async (prefix) => {
    // The last three look like get_hidden_a_txt or get_peer, which are allowed, and resolve to what is not.
    const attempts = [
      ["not%65s"],
      ["notes//time/utc"],
      ["time/../notes"],
      ["peer/../notes/"],
      ["hidden/a.txt"],
      ["hidden//a.txt"],
      ["peer", { method: "HEAD" }],
    ];
    for (const [path, init] of attempts)
      expect([path, (await world.web1.call(prefix + path, init)).status]).toEqual([path, 403]);
  });

  test("a denial is the same whether or not the target exists", async () => {
    const paths = [
      "web2/peer",
      "absent/peer",
      "nobody/peer",
      "127.0.0.1/peer",
      "nat.example/peer",
      "server/peer",
      "db1/notes",
      "db9/notes",
      "db1/nothing",
      "w*/notes",
    ];
    const answers = await Promise.all(paths.map(async (path) => (await world.web1.call(`/client/${path}`)).text));
    expect([...new Set(answers)]).toEqual([expect.stringContaining("access rules")]);
  });

  test("a relayed call shows the original caller, and carries streams, timeouts and cancellation", async () => {
    expect(await world.web1.json("/client/DB1/peer")).toEqual({ name: "web1", address: "127.0.0.1", role: "client" });
    const body = randomBytes(30 << 20);
    expect(sha256(await (await world.web1.fetch("/client/db1/mirror", { method: "PUT", body })).bytes())).toBe(
      sha256(body),
    );
    expect((await world.web1.call("/client/db1/wait//relayed", { headers: { "x-event-timeout": "0.3" } })).status).toBe(
      504,
    );
    await eventually(async () =>
      (await world.server.json("/client/db1/notes")).some((note) => note.startsWith("aborted relayed")),
    );
    expect(await world.web2.json("/server/call", post({ path: "/client/db2/me" }))).toBe("db2");
  });

  test("a relayed fan-out reaches only the clients that the rules allow", async () => {
    const { text } = await world.web1.call("/client/*/me", { headers: { "x-event-order": "name" } });
    expect(ndjson(text).map(({ client, data }) => [client, data])).toEqual([
      ["db1", "db1"],
      ["db2", "db2"],
    ]);
  });

  test("a relay to a protocol 1 client is held to the rules too", async () => {
    expect(await world.web1.json("/client/old/time/utc")).toBe("utc");
    expect(await world.web1.call("/client/old/args/more")).toMatchObject(DENIED);
  });

  test("a client cannot claim another's name or permissions on the wire", async () => {
    const peer = await greetedPeer(world.server.port, await world.server.issue("web3"));
    const claims = { origin: { name: "web1", address: "10.0.0.1" }, permitted: ["get_notes", "get_peer"] };
    peer.write(eventFrame(1, { path: "peer", ...claims }));
    expect(JSON.parse(Buffer.from((await peer.reply()).body)).name).toBe("web3");
    for (const fields of [
      { path: "notes" },
      { path: "peer", target: "db1" },
      { path: "pipes", control: true },
      { path: "peer", target: "db1", control: true },
    ]) {
      peer.write(eventFrame(2, { ...fields, ...claims }));
      expect(await peer.reply()).toMatchObject({ code: 254, notSent: true });
    }
  });
});
