import { expect, test } from "bun:test";
import { FailureLimiter } from "../../src/base/failure-limiter.ts";
import { FRONT, VISITOR } from "../../src/event/callers.ts";
import { jsonReply } from "../../src/event/failure.ts";
import { eventOf } from "../../src/event/from-http.ts";
import { CallContext } from "../../src/handlers/context.ts";

test("ctx.call reads the X-Event headers as a front does", async () => {
  const sent = [];
  const route = async (event) => sent.push(event) && jsonReply(null);
  const { call } = new CallContext(
    { peer: {}, back: route, front: route, timeoutMs: 60_000 },
    new AbortController().signal,
  );
  const typo = await call("/client/web*/deploy", { method: "POST", headers: { "X-Event-Max-Failure": "0" } });
  expect([typo.status, typo.headers.get("x-event-delivery"), sent]).toEqual([400, "not-sent", []]);
  await call("time", { headers: { "X-Event-Timeout": "2.5" } });
  await call("/client/web*/time", { headers: { "X-Event-Timeout": "2.5", "X-Event-Batch": "3" }, timeout: 1 });
  expect(sent).toMatchObject([
    { lifetime: { timeoutMs: 2500, firm: true } },
    { lifetime: { timeoutMs: 1000 }, plan: { rollout: { batch: 3 } } },
  ]);
});

test("a visitor has no say in delivery, and its preferences go to the service", () => {
  const fields = { prefer: "respond-async", "x-event-timeout": "1" };
  const [front, site] = [FRONT, VISITOR].map((caller) =>
    eventOf({ method: "GET", target: "web1", path: "app/", query: "restpipe_wait=0", fields }, caller, 60_000),
  );
  expect(front).toMatchObject({ query: "", plan: { deferSeconds: 86_400 }, lifetime: { timeoutMs: 1000 } });
  expect([site.query, site.plan, site.lifetime.timeoutMs, site.headers]).toEqual([
    "restpipe_wait=0",
    {},
    60_000,
    "prefer:respond-async\n",
  ]);
  for (const { lifetime } of [front, site]) lifetime.end("done");
});

test("failures count against a whole /64, and go on counting when the table is full", () => {
  const limiter = new FailureLimiter(2);
  for (const address of ["2001:db8::1", "2001:db8::2"]) limiter.failed(address);
  expect(["2001:db8::3", "2001:db8:0:1::1"].map((address) => limiter.isBlocked(address))).toEqual([true, false]);
  for (let n = 0; n < 10_001; n++) limiter.failed(`10.0.${n >> 8}.${n & 255}`);
  expect(limiter.isBlocked("192.0.2.1")).toBe(true);
});
