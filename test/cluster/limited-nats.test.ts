import { expect, test } from "bun:test";
import { JetStreamApiError } from "@nats-io/jetstream";
import { isConflict } from "../../src/cluster/claims.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { makeKey, operator, versioned } from "../harness/deploy.ts";
import { later, startClient } from "../harness/nodes.ts";
import { eventually, freePort } from "../harness/process.ts";

const account = (limits) =>
  `accounts { R { jetstream { ${limits} }, users: [{ user: u, password: p }] } }\nno_auth_user: u`;

test.each([
  ["one node with a leaf-node remote", 1, () => `leafnodes { remotes: [{ url: "nats://127.0.0.1:${freePort()}" }] }`],
  ["an account that needs a size for each stream", 1, () => account("max_bytes_required: true")],
  ["such an account with little room", 3, () => account("max_bytes_required: true, max_file: 300MB")],
])("on %s, revocations, claims and revisions are all shared", async (_, count, config) => {
  const servers = await startServers(2, (await startNats(count, config())).flags);
  const [[first, second], key] = [servers, await makeKey()];
  for (const server of servers)
    await eventually(
      async () => (await server.metric("cluster_sharing")) === 1,
      () => server.process.stderr,
    );
  const client = await startClient(second, "", key.trust, { dir: await first.issue("web1") });
  const { id } = await client.json("/server/time", later({}));
  expect((await client.settled(id)).state).toBe("done");
  await operator(first, key).deploy("shop", versioned(1), "--to", "web1");
  await first.ca("revoke", "web1");
  await client.logged("has been revoked");
});

test.each([
  [10071, true],
  [10164, true],
  [10077, false],
])("NATS's error %d means that another server claimed the event first: %p", (code, conflict) => {
  expect(isConflict(new JetStreamApiError({ code: 400, err_code: code, description: "" }))).toBe(conflict);
});
