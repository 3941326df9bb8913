import { describe, expect, test } from "bun:test";
import { DIRECTIONS, HANDLER, startClient, startPair, towards } from "../harness/nodes.ts";
import { eventually } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const arrived = (way, count) =>
  eventually(async () => (await way.to.metric('calls_in_flight{direction="received"}')) === count);

describe.each(DIRECTIONS)("%s", (direction) => {
  const pair = shared(() => startPair([...HANDLER, "--max-inflight", "3"]));
  const way = towards(pair, direction);

  test("an actor runs one call at a time, in order of arrival, and its queue holds up no other method", async () => {
    const names = ["a1", "a2", "a3", "a4"];
    const calls = [];
    for (const name of names) {
      calls.push(way.json(`actor//${name}`));
      await arrived(way, calls.length);
    }
    expect(await way.call("actor//a5")).toMatchObject({ status: 429, code: 254, delivery: "not-sent" });
    for (const name of names.toReversed()) await way.call(`open//${name}`);
    expect(await Promise.all(calls)).toEqual(names);
    const notes = (await way.json("notes")).filter((note) => / a\d$/.test(note));
    expect(notes).toEqual(names.flatMap((name) => [`waiting ${name}`, `finished ${name}`]));
  });

  test("a queued call that times out never runs, and an actor waits for a handler that outlives its caller", async () => {
    expect((await way.call("actor//b1", { headers: { "x-event-timeout": "0.3" } })).status).toBe(504);
    await way.noted("aborted b1 TimeoutError");
    expect((await way.call("actor//b2", { headers: { "x-event-timeout": "0.3" } })).status).toBe(504);
    await arrived(way, 0);
    for (const name of ["b1", "b2", "b3"]) await way.call(`open//${name}`);
    expect(await way.json("actor//b3")).toBe("b3");
    expect(await way.json("notes")).not.toContain("waiting b2");
  });
});

test.each(DIRECTIONS)(
  "%s, a method's timeout lengthens the default, and X-Event-Timeout does too",
  async (direction) => {
    const way = towards(await startPair([...HANDLER, "--timeout", "1"]), direction);
    const long = [way.json("patient//c1"), way.json("wait//c1", { headers: { "x-event-timeout": "60" } })];
    await arrived(way, 2);
    // This one starts later, so when the default ends it, the others have outlived that.
    expect((await way.call("wait//c2")).status).toBe(504);
    await way.call("open//c1");
    expect(await Promise.all(long)).toEqual(["c1", "c1"]);
  },
);

test("a method's timeout can be shorter than the caller's, and never outlasts one that the caller chose", async () => {
  const way = towards(await startPair(), DIRECTIONS[0]);
  expect(await way.call("impatient//d1", { headers: { "x-event-timeout": "600" } })).toMatchObject({
    status: 504,
    delivery: "unknown",
  });
  expect((await way.call("impatient//d2")).status).toBe(504);
  expect((await way.call("patient//d3", { headers: { "x-event-timeout": "0.2" } })).status).toBe(504);
});

test("past the pool and its queue a call is 429, and other pipes have pools of their own", async () => {
  const pair = await startPair([...HANDLER, "--max-inflight", "2"]);
  const other = await startClient(pair.server, "web2");
  const way = towards(pair, DIRECTIONS[0]);
  const calls = [1, 2, 3, 4].map(() => way.json("wait//full"));
  await arrived(way, 4);
  expect(await way.call("note//extra", { method: "POST" })).toMatchObject({
    status: 429,
    code: 254,
    delivery: "not-sent",
  });
  expect((await other.json("/server/notes")).filter((note) => /full|extra/.test(note))).toEqual([
    "waiting full",
    "waiting full",
  ]);
  await other.call("/server/open//full");
  expect(await Promise.all(calls)).toEqual(["full", "full", "full", "full"]);
});
