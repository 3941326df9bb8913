import { describe, expect, test } from "bun:test";
import { scratchpad, startApp, WAYS } from "../harness/apps.ts";
import { fakeClock } from "../harness/clock.ts";
import { eventually, mustRestpipe } from "../harness/process.ts";

const DAY = 86_400;
const nightly = (pad, schedule = '{ cron: "0 2 * * *", tz: "Europe/Berlin" }') => `${pad.code}
  export default class {
    static options = { post_close: { schedule: ${schedule} } };
    post_close() { note("closed"); if (has("short")) throw new Error("the drawer is short"); }
  }`;

describe.each(WAYS)("%s", (way) => {
  test("days that were missed are made up once, and the hub learns of a failure by itself", async () => {
    const pad = scratchpad();
    const clock = fakeClock();
    const app = await startApp(way, nightly(pad), { env: clock.env });
    const schedule = async () => (await app.server.json("/_/clients/web1")).schedules?.[0];
    await eventually(async () => (await schedule())?.next);
    await app.client.kill("SIGTERM");
    const before = pad.notes().length;

    clock.set(3 * DAY);
    pad.touch("short");
    await app.client.start();
    await eventually(async () => (await schedule())?.last?.outcome === "failed");
    expect(pad.notes().length).toBe(before + 1);
    const { last, next } = await schedule();
    expect(last.cause).toBe("Error: the drawer is short");
    expect(new Date(next).toLocaleTimeString("en-GB", { timeZone: "Europe/Berlin" })).toBe("02:00:00");
    expect(await mustRestpipe(["describe", "web1", "--dir", app.server.dir])).toMatch(
      /post_close.*0 2 \* \* \*[\s\S]*failed/,
    );
    await eventually(async () => JSON.stringify(await app.server.json("/_/clients")).includes("the drawer is short"));
    expect(await app.client.metric("schedules_failed")).toBe(1);
    await app.client.kill("SIGTERM");
    await app.client.start();
    await eventually(async () => (await schedule())?.last);
    const { entries } = await app.server.json("/_/audit");
    expect(entries.filter(({ action }) => action === "schedule")).toMatchObject([
      { client: "web1", outcome: "failed", detail: expect.stringContaining("post_close") },
    ]);

    for (const [bad, cause] of [
      ['"0 25 * * *"', /0 25.*post_close/],
      ['{ cron: "0 2 * * *", tz: "Mars/Base" }', /post_close.*Mars\/Base|Mars\/Base.*post_close/],
    ]) {
      const { code, stdout, stderr } = await app.swap(nightly(pad, bad));
      expect([code, stdout + stderr]).toEqual([1, expect.stringMatching(cause)]);
    }
  });
});
