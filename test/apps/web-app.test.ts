import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import shop from "../fixtures/apps/hono-shop.ts";
import { startApp, WAYS } from "../harness/apps.ts";
import { randomBytes } from "../harness/http.ts";
import { outcome } from "../harness/nodes.ts";
import { defer, fixture, freePort } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const REQUESTS = [
  ["/"],
  ["/", { method: "HEAD" }],
  ["/items/a%20b%2Fc?tag=1&tag=%C3%A9"],
  ["/missing"],
  ["/source"],
  ["/bytes"],
  ["/headers", { headers: { "x-mine": "1" } }],
  ["/login", { method: "POST", body: new URLSearchParams({ user: "ada" }) }],
  ["/me", { headers: { cookie: "user=ada" } }],
  ["/size", { method: "PUT", body: randomBytes(20 * 2 ** 20), headers: { "content-type": "image/png" } }],
  ["/items/a", { method: "DELETE" }],
];

/** What a browser would see, without the names that tell the two ways apart. */
async function seen(base, path, init) {
  const { status, text, headers } = await outcome(await fetch(base + path, { redirect: "manual", ...init }));
  const parts = [status, text, headers.get("content-type"), headers.get("location"), headers.getSetCookie()];
  return JSON.stringify(parts)
    .replace(/web1\/(app|forwarded)/g, "web1/NOUN")
    .replace(/127\.0\.0\.1:\d+/g, "HOST");
}

describe.each(WAYS)("an unchanged Hono app, %s", (way) => {
  const sites = { app: freePort(), forwarded: freePort() };
  const app = shared(() => {
    const service = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: shop.fetch });
    defer(() => service.stop(true));
    return startApp(way, readFileSync(fixture("apps/hono-shop.ts"), "utf8"), {
      packages: true,
      flags: ["--forward", `forwarded=http://127.0.0.1:${service.port}`],
      serverFlags: Object.entries(sites).flatMap(([noun, port]) => ["--expose", `${port}=/client/web1/${noun}`]),
    });
  });
  const places = {
    front: (noun) => `${app.server.url}/client/web1/${noun}`,
    site: (noun) => `http://127.0.0.1:${sites[noun]}`,
  };

  test.each(Object.keys(places))("answers at a %s as it does behind --forward", async (place) => {
    const base = places[place];
    for (const [path, init] of REQUESTS)
      expect([path, await seen(base("app"), path, init)]).toEqual([path, await seen(base("forwarded"), path, init)]);
    expect(await seen(base("app"), "/me", { headers: { cookie: "user=ada" } })).toContain('200,"ada"');

    const reader = (await fetch(`${base("app")}/ticks`)).body.getReader();
    expect(new TextDecoder().decode((await reader.read()).value)).toStartWith("0\n");
    await reader.cancel();
  });

  test("is refused a WebSocket, and the log says what to use instead", async () => {
    const headers = {
      connection: "upgrade",
      upgrade: "websocket",
      "sec-websocket-version": "13",
      "sec-websocket-key": "MDEyMzQ1Njc4OWFiY2RlZg==",
    };
    expect((await fetch(places.site("app"), { headers })).status).toBe(503);
    await app.server.logged(/takes no WebSockets.*--forward/);
  });
});
