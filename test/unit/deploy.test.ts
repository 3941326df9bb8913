import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { breakingChanges } from "../../src/deploy/compatibility.ts";
import { readReport } from "../../src/deploy/messages.ts";
import { nextSequence, SEQUENCE_CEILING } from "../../src/deploy/statement.ts";
import { readOffers } from "../../src/offers/offers.ts";

test("a sequence always rises, and the most that a server can ask for leaves room for the next", () => {
  const now = Date.now();
  expect([nextSequence(5, now), nextSequence(now + 9, now), nextSequence(7, -1), nextSequence(0, 8.64e15)]).toEqual([
    now,
    now + 10,
    8,
    SEQUENCE_CEILING,
  ]);
  const highest = nextSequence(SEQUENCE_CEILING + now, now);
  expect(() => nextSequence(highest, now)).toThrow("no restpipe has signed");
  expect(nextSequence(highest, now + 1)).toBe(highest + 1);
});

test("any report from a host is read within bounds", () => {
  const holding = fc.record({
    name: fc.constantFrom("shop", "../x"),
    sequence: fc.jsonValue(),
    crash: fc.constant("x".repeat(9999)),
    busy: fc.jsonValue(),
    declined: fc.jsonValue(),
  });
  fc.assert(
    fc.property(fc.oneof(fc.jsonValue(), fc.record({ holdings: fc.array(holding, { maxLength: 100 }) })), (given) => {
      const report = readReport(given);
      expect(JSON.stringify(report).length).toBeLessThan(150_000);
      expect(
        report.holdings.filter(({ name, sequence }) => name !== "shop" || !Number.isSafeInteger(sequence)),
      ).toEqual([]);
    }),
  );
});

const object = (properties, required = Object.keys(properties)) => ({ type: "object", properties, required });
const [TEXT, NUMBER] = [{ type: "string" }, { type: "number" }];

test.each([
  [{ body: object({ a: TEXT }) }, { body: object({ a: TEXT, b: TEXT }, ["a"]) }, []],
  [
    { body: object({ a: { type: "integer" } }) },
    { body: object({ a: { anyOf: [NUMBER, { type: "null" }] } }, []) },
    [],
  ],
  [{}, { body: object({ a: TEXT }) }, ["now requires the field a"]],
  [
    { body: object({ a: { type: "array", items: object({}) } }) },
    { body: object({ a: { type: "array", items: object({ b: TEXT }) } }) },
    ["now requires the field a[].b"],
  ],
  [
    { body: object({ a: { enum: [1, 2] } }) },
    { body: object({ a: { enum: [2, 3] } }) },
    ["takes fewer values for the field a"],
  ],
  [
    { body: object({ a: TEXT }) },
    { body: { ...object({ a: { $ref: "#/$defs/n" } }), $defs: { n: NUMBER } } },
    ["takes another type for the field a"],
  ],
  [{ body: object({ next: { $ref: "#" } }, []) }, { body: object({ next: { $ref: "#" } }, []) }, []],
  [
    { returns: object({ a: TEXT, b: TEXT }) },
    { returns: object({ a: TEXT, c: TEXT }) },
    ["may no longer return the field b"],
  ],
  [{ parameters: ["id"], required: 1 }, { parameters: ["key"], required: 1 }, ["has renamed its argument id to key"]],
  [{ parameters: ["id"], required: 0 }, { parameters: ["id"], required: 1 }, ["now requires the argument id"]],
])("the plan compares %j with %j", (old, next, changes) => {
  const offers = (signature) =>
    readOffers([{ noun: "x", kind: "handler", verbs: ["POST"], methods: { POST: signature } }]);
  expect(breakingChanges(offers(old), offers(next))).toEqual(changes.map((change) => `post_x ${change}`));
});
