import { heapStats } from "bun:jsc";
import { appendFileSync } from "node:fs";
import { bodyOf, digestOf } from "./pattern.ts";

const { ME, RUNS } = process.env;

/** Written before anything else happens, so that a process that is killed has still owned up. */
const record = (...words) => appendFileSync(RUNS, `${words.join(" ")}\n`);

export default {
  options: { put_upload: { stream: true } },

  async post_mark(ctx, _, mark, ms) {
    record("ran", mark, ME);
    if (Number(ms)) await Bun.sleep(Number(ms));
    return { mark, me: ME, caller: ctx.peer.name };
  },

  async *get_download(_, __, mark, size) {
    record("ran", mark, ME);
    const body = bodyOf(mark, Number(size));
    for (let at = 0; at < body.length; at += 50_000) {
      yield body.subarray(at, at + 50_000);
      await Bun.sleep(20);
    }
  },

  async put_upload(ctx, _, mark, size) {
    record("ran", mark, ME);
    const digest = digestOf(await new Response(ctx.body).bytes());
    if (digest !== digestOf(bodyOf(mark, Number(size)))) record("short", mark, ME);
    return { mark, me: ME, caller: ctx.peer.name };
  },

  get_vitals() {
    Bun.gc(true);
    const { heapSize, objectTypeCounts } = heapStats();
    return { heap: heapSize, timers: objectTypeCounts.Timeout ?? 0 };
  },
};
