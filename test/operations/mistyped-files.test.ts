import { expect, test } from "bun:test";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { outsideCa } from "../harness/certificates.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { restpipe, tempDir } from "../harness/process.ts";

const fileOf = (name, content) => join(tempDir({ [name]: content }), name);
test("several names in one word stop a start and a reload, unless an outside CA could have given that name", async () => {
  const rule = (from) => `allow:\n  - from: ${from}\n    to: server\n    handlers: get_*`;
  for (const from of ["web1, web2", "web1 web2"])
    await expect(startServer(["--config", fileOf("c.yaml", rule(from))])).rejects.toThrow('["web1","web2"]');
  const config = fileOf("c.yaml", rule("web1"));
  const server = await startServer(["--config", config]);
  const client = await startClient(server, "web1");
  writeFileSync(config, rule("web1, web2"));
  expect(await restpipe(["reload", "--dir", server.dir])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("one name"),
  });
  expect((await client.call("/server/time")).status).toBe(200);
  const outside = await startServer(["--config", config], { dir: await (await outsideCa()).dirFor("server", "hub") });
  await outside.logged("No client has had that name");
});

test("a state directory cannot be a mount, whichever node's it is", async () => {
  const { dir } = await startServer();
  const config = fileOf("c.toml", `[files]\ndir = "${dir}"`);
  for (const options of [{ dir }, {}])
    await expect(startServer(["--config", config], options)).rejects.toThrow("move it above the first [section]");
  const fresh = tempDir();
  await expect(startServer(["--files", `all=${fresh}`], { dir: fresh })).rejects.toThrow("keys and state");
});

test("a mount above keys and state serves the rest, and one inside the state directory is served", async () => {
  const root = tempDir({ "plain.txt": "plain", "books/ledger.db": "mine", "c.toml": 'httpHost = ["a"]' });
  const dir = join(root, "state");
  mkdirSync(join(dir, "public"), { recursive: true });
  writeFileSync(join(dir, "public/report"), "report");
  symlinkSync(join(dir, "ca.key.pem"), join(root, "link"));
  await startServer([], { dir: join(root, "other") });
  const flags = ["--files", `all=${root}`, "--files", `out=${dir}/public`, "--config", join(root, "c.toml")];
  const client = await startClient(await startServer([...HANDLER, ...flags], { dir }), "web1");
  await restpipe(["backup", join(root, "books/nightly"), "--dir", dir]);
  const statusOf = async (path) => [path, (await client.call(`/server/${path}`)).status];
  for (const path of ["all/plain.txt", "all/books/ledger.db", "out/report", "all/other/ca.crt.pem"])
    expect(await statusOf(path)).toEqual([path, 200]);
  const others = ["ca.key.pem", "ledger.db", "ledger.db-wal", "restpipe.server.key.pem", "restpipe.server.node.json"];
  for (const path of [
    "state/",
    "state/ca.key.pem",
    "link",
    "c.toml",
    "books/nightly",
    ...others.map((name) => `other/${name}`),
  ])
    expect(await statusOf(`all/${path}`)).toEqual([`all/${path}`, 404]);
  expect((await client.json("/server/all/")).map(({ name }) => name)).toEqual(["books", "other", "plain.txt"]);
});
