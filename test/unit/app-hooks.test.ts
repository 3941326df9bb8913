import { expect, test } from "bun:test";
import { runHook } from "../../src/handlers/app/hooks.ts";

const ROUTES = { peer: { name: "self", address: "127.0.0.1", role: "client" }, timeoutMs: 1000 };

test.each(["open_hook", "close_hook", "health_hook"])("%s is named when it hangs or throws", async (hook) => {
  const run = (body) => runHook({ [hook]: body }, hook, ROUTES, 0.05);
  expect(await run(() => new Promise(() => {}))).toBe(`${hook} had not finished after 0.05 s.`);
  expect(await run(() => Promise.reject(new RangeError("no")))).toStartWith(`${hook} threw RangeError: no`);
  expect(await run(() => {})).toBeUndefined();
});
