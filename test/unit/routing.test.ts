import { expect, test } from "bun:test";
import { parseSelector } from "../../src/base/selector.ts";
import { jsonReply, refusal } from "../../src/event/failure.ts";
import { ask, client, fleet, token } from "./fleet.ts";

test.each([
  ["web*", "web1", {}, true],
  ["WEB*,role=web", "web1", { role: "web" }, true],
  ["zone=eu-*", "a", { zone: "us-1" }, false],
  ["env!=test", "a", { env: "prod" }, true],
  ["env!=test", "a", {}, false],
  ["constructor=*", "a", {}, false],
])("the selector %s on %s with %j is %p", (text, name, labels, fits) => {
  expect(parseSelector(text).matches(name, labels)).toBe(fits);
});

test.each(["role=", "a,,b", "web1,web2", "!web1", "9=x", "role=web,any:x"])("the selector %s is malformed", (text) => {
  expect(parseSelector(text)).toContain("malformed");
});

test.each([
  ["web1", 200, "web1"],
  ["10.0.0.2", 200, "db1"],
  ["10.0.0.1", 409, undefined],
  ["web3", 503, undefined],
  ["gone", 403, undefined],
  ["nobody", 404, undefined],
  ["any:role=db", 200, "db1"],
])("a call to %s is %d", async (target, status, name) => {
  const reply = await ask(fleet().router.fromFront, { target });
  expect([reply.status, reply.json.name]).toEqual([status, name]);
});

test("a bound caller goes by name only, and cannot tell an unknown client from a forbidden one", async () => {
  const { router } = fleet([{ from: "db1", to: "web1", handlers: "*" }]);
  const route = router.fromClient(async () => jsonReply("server"));
  const replies = await Promise.all(
    ["web2", "nobody", "10.0.0.1"].map((target) => ask(route, { target, caller: client("db1") })),
  );
  expect(new Set(replies.map(({ status, json }) => `${status} ${json.exception.message}`)).size).toBe(1);
  expect((await ask(route, { target: "web1", caller: client("db1") })).json).toEqual({
    name: "web1",
    permit: ["get_time"],
  });
});

test("a fan-out calls and counts only what its caller may, and stops by the rollout's rule", async () => {
  const scoped = await ask(fleet().router.fromFront, { target: "*", caller: token("ci"), plan: { ordered: true } });
  expect([scoped.lines.map(({ client }) => client), scoped.headers]).toEqual([
    ["web1", "web2"],
    "fan-out-size:2\nfan-out-absent:1\nfan-out-absent-names:web3\n",
  ]);
  const { router } = fleet([], () => jsonReply(null, 500));
  const { lines } = await ask(router.fromFront, { target: "*", plan: { rollout: { batch: 1, maxFailures: 1 } } });
  expect(lines.map(({ status }) => status)).toEqual([500, 500, 424]);
});

test.each([
  ["not-sent", 200],
  ["unknown", 502],
])("after %s, any: gives %d", async (delivery, status) => {
  const { router } = fleet([], (name) => (name === "web1" ? refusal("BadGateway", "down", delivery) : jsonReply(name)));
  expect((await ask(router.fromFront, { target: "any:role=web" })).status).toBe(status);
});
