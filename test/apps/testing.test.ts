import { expect, test } from "bun:test";
import { call, HttpError, serve, webApp } from "../../src/app/testing.ts";

function till(events) {
  class Till {
    static options = { post_close: { schedule: { cron: "0 2 * * *", tz: "UTC" } }, get_item: { local: true } };
    paper = true;
    open_hook = () => void events.push("open");
    close_hook = () => void events.push("close");
    health_hook = () => this.paper;
    get_item() {
      throw new HttpError(410, "Sold out.");
    }
    async post_close() {
      this.paper = false;
      await call("/server/days", { json: 7, defer: { key: "day-7", ttl: 60 } });
    }
  }
  return { default: Till, screen: webApp({ fetch: (request) => new Response(new URL(request.url).pathname) }) };
}

test("restpipe/testing drives every part of an app with no server", async () => {
  const events = [];
  const node = serve(till(events));
  await node.opened();
  expect([events, await node.health()]).toEqual([["open"], undefined]);
  expect(node.nextRun("post_close", new Date("2027-01-01T03:00Z"))).toEqual(new Date("2027-01-02T02:00Z"));
  await node.post_close();
  expect(node.calls).toEqual([{ method: "POST", path: "/server/days", body: "7", defer: { key: "day-7", ttl: 60 } }]);
  expect(await node.health()).toBe("health_hook returned false.");
  expect((await node.fetch("/self/item")).status).toBe(410);
  expect((await node.fetch("/self/screen/menu")).status).toBe(404);
  expect(await (await node.fetch("screen/menu")).text()).toBe("/menu");
  await node.close();
  expect(events).toEqual(["open", "close"]);
});

test("an open_hook that throws is the cause of every call's refusal", async () => {
  const node = serve({ open_hook: () => Promise.reject(new Error("no drawer")), get_total: () => 0 });
  await expect(node.opened()).rejects.toThrow("open_hook threw Error: no drawer");
  expect((await node.fetch("total")).status).toBe(503);
});
