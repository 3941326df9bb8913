import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { startLink } from "../harness/link.ts";
import { later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, linesOf, tempDir } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";

const upTo = (count) => Array.from({ length: count }, (_, n) => String(n));

/** A hub that is down, and a till with this many sales queued. The sale `slow` waits until `release` is called. */
async function startBacklog(count, { slow = -1, binary } = {}) {
  const dir = tempDir({
    "handler.ts": `import { appendFileSync, existsSync } from "node:fs";
      let running = 0;
      export async function post_sale(ctx, post, n) {
        appendFileSync(import.meta.dir + "/ran", (running++ ? "beside another " : "") + n + "\\n");
        do await Bun.sleep(0); while (n == ${slow} && !existsSync(import.meta.dir + "/go") && !(await Bun.sleep(10)));
        running--;
      }`,
  });
  const server = await startServer(["--handler", join(dir, "handler.ts")], { binary });
  const link = await startLink(server.port, { refusing: true, delayMs: 20 });
  const client = await startClient(server, "till", [], { via: link.port, connect: false });
  const ids = [];
  for (const n of upTo(count)) ids.push((await client.json(`/server/sale//${n}`, later())).id);
  link.refusing = false;
  const ran = () => linesOf(join(dir, "ran"));
  return { server, link, client, ids, ran, release: () => writeFileSync(join(dir, "go"), "") };
}

test("a backlog runs once each, one at a time and in order, through cuts and a kill of its sender", async () => {
  const { link, client, ids, ran } = await startBacklog(1500);
  for (const [count, accident] of [
    [100, () => link.cut()],
    [500, () => client.kill().then(() => client.start())],
    [1000, () => link.cut()],
  ]) {
    await eventually(() => ran().length >= count);
    await accident();
  }
  expect([(await client.settled(ids.at(-1))).state, ran()]).toEqual(["done", upTo(1500)]);
});

test("an event that has been sent behind a slow one can still be cancelled, and is then not-sent", async () => {
  const { client, ids, ran, release } = await startBacklog(6, { slow: 1 });
  await eventually(() => ran().length === 2);
  const { status, json } = await client.call(`/_/events/${ids[3]}`, { method: "DELETE" });
  expect([status, json]).toMatchObject([200, { state: "cancelled", delivery: "not-sent" }]);
  release();
  await client.settled(ids[5]);
  expect(ran()).toEqual(["0", "1", "2", "4", "5"]);
});

test("a 1.1.0 receiver gets them one at a time", async () => {
  const { client, ids, ran } = await startBacklog(40, { binary: (await buildRelease(RELEASE_1_1)).binary });
  expect([(await client.settled(ids.at(-1))).attempts, ran()]).toEqual([1, upTo(40)]);
});
