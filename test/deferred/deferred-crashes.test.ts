import { expect, test } from "bun:test";
import { join } from "node:path";
import { startLink } from "../harness/link.ts";
import { DIRECTIONS, HANDLER, later, startPair, towards } from "../harness/nodes.ts";
import { eventually, linesOf, seeded, tempDir } from "../harness/process.ts";

const EVENTS = 2000;
const SEED = Number(process.env.SEED ?? 7);

/** Sends the events one after another, while faults strike at seeded points. Returns what the handler noted. */
async function runThrough(direction, faultsFor) {
  const env = { NOTES: join(tempDir(), "notes") };
  const pair = await startPair([...HANDLER, "--outbox-attempts", "100"], { through: (port) => startLink(port), env });
  const way = towards(pair, direction);
  const random = seeded(SEED);
  const restart = (node) => async () => {
    await node.kill();
    await node.start();
  };
  const faults = faultsFor({ cut: () => pair.link.cut(), sender: restart(way.from), receiver: restart(way.to) });
  const ran = () => linesOf(env.NOTES).filter((note) => /^\d+$/.test(note));
  let struck = 0;
  // A fault is due by the count of events that have run, so each one lands while deliveries are under way.
  const striking = (async () => {
    for (let due = 30; due < EVENTS; due += 20 + random() * 100) {
      await eventually(() => ran().length >= due, `${due} events to run`, 60_000);
      await faults[struck++ % faults.length]();
    }
  })();
  let last;
  for (let n = 0; n < EVENTS; n++) {
    // A caller that got no answer asks again with the same key.
    const send = () => way.call(`note//${n}`, later(undefined, { "idempotency-key": `key-${n}` }));
    last = await eventually(async () => {
      const { status, json } = await send();
      return status === 202 && json;
    });
  }
  await striking;
  expect([(await way.from.settled(last.id)).state, await way.from.metric("outbox_events")]).toEqual(["done", 0]);
  expect(struck).toBeGreaterThan(20);
  return ran().map(Number);
}

const ALL = Array.from({ length: EVENTS }, (_, n) => n);

test.each(DIRECTIONS)("%s, with the sender killed and the link cut, every event runs once, in order", async (way) => {
  expect(await runThrough(way, ({ cut, sender }) => [cut, sender])).toEqual(ALL);
});

test("with the receiver killed too, no event is lost, and the order holds", async () => {
  const ran = await runThrough(DIRECTIONS[1], ({ cut, sender, receiver }) => [receiver, cut, sender]);
  expect(ran.filter((n, index) => n !== ran[index - 1])).toEqual(ALL);
});
