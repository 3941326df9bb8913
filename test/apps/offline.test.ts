import { describe, expect, test } from "bun:test";
import { scratchpad, startApp, WAYS } from "../harness/apps.ts";
import { project } from "../harness/deploy.ts";
import { post } from "../harness/nodes.ts";
import { freePort } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const TILL = `import { call, HttpError, webApp } from "restpipe";
  export const screen = webApp({ fetch: (request) => new Response("screen " + new URL(request.url).pathname) }, { local: true });
  export const office = webApp({ fetch: () => new Response("office") });
  const inTimer = (work) => new Promise((resolve) => setTimeout(() => resolve(work()), 0));
  export default class {
    static options = { post_sale: { local: true }, get_inside: { local: true } };
    async post_sale(ctx, [, { id, how }]) {
      const json = id;
      const ways = {
        timer: () => inTimer(() => call("/server/sales", { json, defer: { key: id } })),
        relative: () => ctx.call("sales", { json, defer: { ttl: 600 } }),
        prefer: () => ctx.call("sales", { json, headers: { prefer: "respond-async" } }),
      };
      return (await ways[how]()).status;
    }
    get_secret() { return "secret"; }
    async get_inside() { return (await call("/self/secret")).json(); }
    get_item(ctx, post, id) { throw new HttpError(404, "No item " + id + "."); }
    get_list(ctx, post, shelf: string, limit?: number) { return [shelf, limit ?? "all"]; }
  }`;

describe.each(WAYS)("%s", (way) => {
  const site = freePort();
  const pad = shared(async () => scratchpad());
  const app = shared(() => {
    const hub = project(`${pad.code} export const post_sales = (ctx, [, id]) => note(id);`);
    return startApp(way, TILL, { serverFlags: ["--handler", hub], flags: ["--expose", `${site}=/self/screen`] });
  });

  test("only what is marked local answers at the host's front, and its own code reaches the rest", async () => {
    expect((await app.client.call("/self/screen/a/b")).text).toBe("screen /a/b");
    for (const noun of ["secret", "office/", "item//1"])
      expect((await app.client.call(`/self/${noun}`)).status).toBe(404);
    expect((await app.client.call("/self/inside")).json).toBe("secret");
    expect((await app.call("office/")).text).toBe("office");
  });

  test("an HttpError has its status and message, and is no crash", async () => {
    const { status, exception } = await app.call("item//7");
    expect([status, exception.message, exception.traceback || undefined]).toEqual([404, "No item 7.", undefined]);
    expect(app.client.process.stderr).not.toContain("No item");
  });

  test("a parameter that is optional in TypeScript may be left out, and no other", async () => {
    expect((await app.call("list//top")).json).toEqual(["top", "all"]);
    expect((await app.call("list//top/3")).json).toEqual(["top", "3"]);
    expect((await app.call("list")).status).toBe(400);
  });

  test("with no server, the screen works and sales are kept through a kill -9, and each arrives once", async () => {
    await app.server.kill();
    expect(await (await fetch(`http://127.0.0.1:${site}/menu`)).text()).toBe("screen /menu");
    for (const [id, how] of [
      ["a", "timer"],
      ["a", "timer"],
      ["b", "relative"],
      ["c", "prefer"],
    ])
      expect((await app.client.call("/self/sale", post({ id, how }))).json).toBe(202);
    await app.client.kill();
    await app.client.start();
    expect((await app.client.call("/self/sale", post({ id: "d", how: "timer" }))).json).toBe(202);
    await app.server.start();
    await pad.noted("d");
    expect(pad.notes()).toEqual(["a", "b", "c", "d"]);
  });
});
