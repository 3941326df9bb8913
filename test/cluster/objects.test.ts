import { expect, test } from "bun:test";
import net from "node:net";
import { connect } from "@nats-io/transport-node";
import { ClusterObjects } from "../../src/cluster/objects.ts";
import { startNats } from "../harness/cluster.ts";
import { defer, freePort } from "../harness/process.ts";

/** A way to NATS that can lose what one consumer delivers, as a NATS node does when it is killed. */
async function lossyWayTo({ port }) {
  const way = { port: freePort(), toLose: 0 };
  const misdirect = (line, start, subscription) => {
    if (!way.toLose) return line;
    way.toLose--;
    return `${start}${"0".repeat(subscription.length)} $JS.ACK`;
  };
  const server = net.createServer((inner) => {
    const outer = net.connect(port, "127.0.0.1");
    inner.on("error", () => {}).pipe(outer);
    outer.on("error", () => {});
    outer.on("data", (bytes) =>
      inner.write(bytes.toString("latin1").replace(/(MSG \$O\.\S+ )(\d+) \$JS\.ACK/g, misdirect), "latin1"),
    );
  });
  await new Promise((resolve) => server.listen(way.port, "127.0.0.1", resolve));
  defer(() => server.close());
  return way;
}

async function dial({ port }) {
  const nats = await connect({ servers: `127.0.0.1:${port}` });
  defer(() => nats.close());
  return nats;
}

test("a listing or an object whose consumer is lost is read again", async () => {
  const way = await lossyWayTo((await startNats()).nodes[0]);
  const objects = new ClusterObjects({ nats: await dial(way) }, "revisions", { turnMs: 0 });
  await objects.put("a", Buffer.from("first"));

  way.toLose = 1;
  expect([...(await objects.list()).keys()]).toEqual(["a"]);
  expect(way.toLose).toBe(0);
  way.toLose = 1;
  expect(String(await objects.get("a"))).toBe("first");
  expect(way.toLose).toBe(0);
}, 50_000);

test("the object store follows its server to another connection", async () => {
  const [node] = (await startNats()).nodes;
  const link = { nats: await dial(node) };
  const objects = new ClusterObjects(link, "revisions", { turnMs: 0 });
  await objects.put("a", Buffer.from("first"));
  await link.nats.close();
  link.nats = await dial(node);
  expect(String(await objects.get("a"))).toBe("first");
});
