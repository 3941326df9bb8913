import { afterAll, beforeAll } from "bun:test";
import { cleanUp, mark } from "./process.ts";

/** Sets something up once for the tests around it. The object that it returns is filled in before they run. */
export function shared(setUp) {
  const holder = {};
  let before = 0;
  beforeAll(async () => {
    before = mark();
    Object.assign(holder, await setUp());
  }, 120_000);
  afterAll(() => cleanUp(before), 60_000);
  return holder;
}
