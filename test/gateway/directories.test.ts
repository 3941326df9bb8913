import { expect, test } from "bun:test";
import { linkSync, mkdirSync, readFileSync, utimesSync, writeFileSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { INERT_PAGE } from "../../src/event/headers.ts";
import { openPage } from "../harness/browser.ts";
import { listen, stalledReader } from "../harness/http.ts";
import { startPair } from "../harness/nodes.ts";
import { eventually, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const HOSTILE = `<img src=x onerror="document.title='ran'"> & #?%.txt`;
const BROWSER = { headers: { accept: "text/html,application/xhtml+xml,*/*;q=0.8" } };

const world = shared(async () => {
  const root = tempDir({
    [`sub/${HOSTILE}`]: "hostile",
    "sub/javascript:alert(1)": "",
    "site/index.html": '<link rel="stylesheet" href="style.css"><h1>Home</h1>',
    "a.txt": "0123456789",
    ...Object.fromEntries(Array.from({ length: 1005 }, (_, n) => [`many/${String(n).padStart(4, "0")} +&`, ""])),
  });
  writeFileSync(Buffer.from(`${root}/caf\xe9`, "latin1"), "old share");
  const pair = await startPair(["--files", `files=${root}`, "--files", "proc=/proc"], { env: { TZ: "Asia/Tokyo" } });
  return { ...pair, root, call: (path, init) => pair.server.call(`/client/web1/${path}`, init) };
});

test("a browser walks from the noun to a file by links, and names stay text", async () => {
  const { page } = await openPage(`${world.server.url}/client/web1/files`);
  expect(await page.locator("tr", { hasText: "a.txt" }).innerText()).toMatch(/a\.txt\s+10\s+\d{4}-\d\d-\d\d \d\d:/);
  await page.click("text=sub/");
  await page.waitForURL(/sub\/$/);
  expect(await page.locator("a").allInnerTexts()).toEqual(["../", HOSTILE, "javascript:alert(1)"]);
  expect([
    await page.locator("img").count(),
    await page
      .locator("a")
      .last()
      .evaluate((link) => link.protocol),
  ]).toEqual([0, "http:"]);
  await page.locator("a").nth(1).click();
  await page.waitForURL(/txt$/);
  expect(await page.innerText("body")).toBe("hostile");
});

test("a browser gets a directory's index.html, and a long listing in pages", async () => {
  const { page } = await openPage(`${world.server.url}/client/web1/files/site`);
  expect([page.url().endsWith("/site/"), await page.innerText("h1")]).toEqual([true, "Home"]);
  await page.goto(`${world.server.url}/client/web1/files/many/`);
  expect(await page.locator("td a").count()).toBe(1001);
  await page.click("text=Next page");
  await page.waitForURL(/after/);
  expect([await page.locator("td a").count(), await page.locator("[rel=next]").count()]).toEqual([6, 0]);
});

test("a peer's page that poses as a listing can run nothing and load nothing", async () => {
  const html =
    '<img src="/_/clients"><script>document.title = "ran"</script><meta http-equiv="refresh" content="0;/_/">';
  const headers = { "content-type": "text/html", "content-security-policy": INERT_PAGE };
  const port = await listen(http.createServer((_, response) => response.writeHead(200, headers).end(html)));
  const { server } = await startPair(["--forward", `app=http://127.0.0.1:${port}`]);
  const { page, statuses } = await openPage(`${server.url}/client/web1/app/`);
  expect([await page.title(), page.url().endsWith("/app/"), statuses.get(`${server.url}/_/clients`) ?? 0]).toEqual([
    "",
    true,
    0,
  ]);
});

test.each([
  ["*/*", "json"],
  ["application/json, text/html", "json"],
  ["text/html;q=0.5, */*", "json"],
  ["text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2", "json"],
  ["TEXT/HTML", "html"],
  ["text/*, application/json;q=0.9", "html"],
])("Accept: %s gets %s", async (accept, type) => {
  const { headers } = await world.call("files/site/", { headers: { accept } });
  expect([headers.get("content-type"), headers.get("vary")]).toEqual([expect.stringContaining(type), "Accept"]);
});

test("JSON is the whole list, or pages that link to the next and add up to it", async () => {
  const whole = (await world.call("files/many/")).json;
  const pages = [];
  for (let query = "?limit=335"; query; ) {
    const { json, headers } = await world.call(`files/many/${query}`);
    pages.push(json);
    query = /<(.*)>; rel="next"/.exec(headers.get("link"))?.[1];
  }
  expect([whole.length, pages.length, pages.flat()]).toEqual([1005, 3, whole]);
  for (const limit of ["0", "x", "10001"]) expect((await world.call(`files/many/?limit=${limit}`)).status).toBe(400);
});

test("a listing shows a file that was made a moment ago", async () => {
  for (let n = 0; n < 20; n++) {
    writeFileSync(join(world.root, `site/new${n}`), "");
    expect((await world.call("files/site/")).json.length).toBe(n + 2);
  }
});

test("a name that is not UTF-8 is listed, and can be fetched", async () => {
  const { href } = (await world.call("files/")).json.find(({ name }) => name.startsWith("caf"));
  expect([href, (await world.call(`files/${href}`)).text]).toEqual(["caf%E9", "old share"]);
  expect((await world.call("files/", BROWSER)).text).toContain('href="caf%E9"');
});

test("a file that does not know its size is served whole", async () => {
  expect((await world.call("proc/version")).text).toBe(readFileSync("/proc/version", "utf8"));
});

test("only an HTTP date is a condition, in any of its three forms, and no file is from the future", async () => {
  const path = join(world.root, "a.txt");
  utimesSync(path, 784_111_777, 784_111_777);
  const status = async (date) => (await world.call("files/a.txt", { headers: { "if-modified-since": date } })).status;
  const dates = [
    "Sun, 06 Nov 1994 08:49:37 GMT",
    "Sunday, 06-Nov-94 08:49:37 GMT",
    "Sun Nov  6 08:49:37 1994",
    "9999",
    "x 1",
  ];
  expect(await Promise.all(dates.map(status))).toEqual([304, 304, 304, 200, 200]);
  utimesSync(path, 4e9, 4e9);
  expect(Date.parse((await world.call("files/a.txt")).headers.get("last-modified"))).toBeLessThanOrEqual(Date.now());
});

test("many callers of a directory with 200,000 files share what it costs", async () => {
  const root = tempDir(Object.fromEntries([0, 1, 2, 3].map((n) => [`seed${n}`, ""])));
  mkdirSync(join(root, "huge"));
  for (let n = 0; n < 200_000; n++) linkSync(join(root, `seed${n % 4}`), join(root, `huge/photo-${1_000_000 + n}.jpg`));
  const { server, client } = await startPair(["--files", `files=${root}`]);
  const path = "/client/web1/files/huge/";
  const all = (init, query = "") => Promise.all(Array.from({ length: 50 }, () => server.call(path + query, init)));
  const before = client.process.memory();
  for (const replies of [await all({ method: "HEAD" }), await all({}, "?limit=10"), await all(BROWSER)])
    expect(new Set(replies.map(({ status }) => status))).toEqual(new Set([200]));
  const readers = Array.from({ length: 10 }, () => stalledReader(server.http, path));
  await eventually(async () => (await client.metric("pipe_calls")) === 10);
  for (const reader of readers) reader.destroy();
  expect((await server.json(path)).length).toBe(200_000);
  expect(client.process.memory("VmHWM") - before).toBeLessThan(200e6);
});
