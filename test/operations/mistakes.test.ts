import { expect, test } from "bun:test";
import { renameSync } from "node:fs";
import { join } from "node:path";
import { startNats } from "../harness/cluster.ts";
import { startClient, startPair, startServer } from "../harness/nodes.ts";
import { mustRestpipe, restpipe, tempDir } from "../harness/process.ts";

test("a token for another CA is not ignored in silence, and the advice works", async () => {
  const [old, server] = [await startServer(), await startServer()];
  const dir = await old.issue("web1");
  const client = await startClient(server, "", ["--join", await server.invite("web1")], { dir, connect: false });
  const [, key] = await client.logged(/--join is ignored.*another CA\n.*move (\S+) away/);
  await client.kill();
  renameSync(key, `${key}.away`);
  await (await client.start()).healthy();
  expect(await server.connected()).toEqual(["web1"]);
});

test("an identity is never issued into the CA's own directory, and a server without the key says where to go", async () => {
  const server = await startServer();
  const inside = await restpipe(["ca", "issue", "web1", "--dir", server.dir, "--out", server.dir]);
  const dir = await server.issue("hub2", "--role", "server");
  const keyless = await restpipe(["ca", "invite", "web1", "--server", "hub:1", "--dir", dir]);
  expect([inside, keyless]).toMatchObject([
    { code: 1, stderr: expect.stringContaining("holds the CA's key") },
    { code: 1, stderr: expect.stringContaining("on the server that has ca.key.pem") },
  ]);
});

test("a rule with no verb, and options that are not static, stop the start; a handler with no method is noted", async () => {
  const dir = tempDir({
    "instance.ts": "export default class { options = { get_a: { concurrency: 1 } }; get_a() {} }",
    "camel.ts": "export default { getHello() {} }",
  });
  await expect(startServer(["--allow", '{"from":"*","to":"server","handlers":"time"}'])).rejects.toThrow("get_time");
  await expect(startServer(["--handler", join(dir, "instance.ts")])).rejects.toThrow("static options");
  await (await startServer(["--handler", join(dir, "camel.ts")])).logged("no method named <verb>_<noun>");
});

test("a generator that throws before its first item is a 500 like any other throw", async () => {
  const { client } = await startPair();
  expect(await client.call("/server/stillborn")).toMatchObject({
    status: 500,
    code: 251,
    exception: { class: "TypeError" },
  });
});

test("doctor checks a clustered server's NATS", async () => {
  const nats = await startNats();
  const server = await startServer(nats.flags);
  const doctor = ["doctor", "--dir", server.dir, "--listen", server.address, ...nats.flags];
  expect(await mustRestpipe(doctor)).toContain("with JetStream");
  await nats.nodes[0].kill();
  expect(await restpipe(doctor)).toMatchObject({ code: 1, stdout: expect.stringMatching(/FAIL +cluster/) });
});
