import { expect, test } from "bun:test";
import { confirm, enterToken, overflow, rows, shoot, signIn } from "../harness/browser.ts";
import { startTrusting, versioned } from "../harness/deploy.ts";
import { joinWith } from "../harness/joining.ts";
import { startLink } from "../harness/link.ts";
import { eventually, mustRestpipe } from "../harness/process.ts";
import { rotator } from "../harness/rotation.ts";
import { secret } from "../harness/settings.ts";
import { shared } from "../harness/shared.ts";

const TOKEN = "t0ken";
const headers = { authorization: `Bearer ${TOKEN}` };
const MARKUP = "<img src=x onerror=alert(1)>";
const app = (version) =>
  versioned(
    version,
    `export const options = { post_close: { schedule: "0 2 * * *" } };
    export const post_close = () => {};
    export const get_pid = () => process.pid;
    export const get_fail = () => { throw new Error("no"); };
    export const post_say = (ctx, post, text, times = 1) => { for (let n = 0; n < times; n++) console.log(text + " " + n); };`,
  );

const world = shared(async () => {
  const fleet = await startTrusting(["till1", "till2", "till3"], { serverFlags: ["--http-token", TOKEN] });
  const { server, ops } = fleet;
  const tokenFor = async (right) =>
    (await mustRestpipe(["token", "create", right, "--can", right, "--dir", server.dir])).trim();
  const change = async (...words) => expect(await ops.command(...words)).toMatchObject({ code: 0 });
  await ops.deploy("shop", app(0), "--to", "till*", "-m", "first");
  await ops.deploy("shop", app(1), "-m", MARKUP);
  await change("set", "shop", "TAX=0.19", ...secret("PAYKEY", "sk_live_123"), "--settle", "0");
  await change("set", "shop", "TAX=0.07", "--to", "till1", "--settle", "0");
  await ops.deploy("shop", app(2), "--canary", "till1", "-m", "new receipt");
  const call = (path, method = "GET") => server.call(`/client/${path}`, { method, headers });
  return { ...fleet, call, admin: await tokenFor("admin"), reader: await tokenFor("read") };
});

/** Has the page draw itself again and again, with no pause. */
const hurry = (page) =>
  page.evaluate(() => {
    const wait = setTimeout;
    window.setTimeout = (work) => wait(work, 0);
  });

const has = (page, table, pattern) =>
  eventually(
    async () => pattern.test((await rows(page, table)).join("\n")),
    () => `${pattern} in #${table}`,
  );

test("a host's view has its apps, schedules, settings with their origin, certificate and traffic", async () => {
  const { page, errors } = await signIn(world.server, world.admin, "#/till1");
  await has(page, "apps", /shop\s+current\s+\w+\s+canary/);
  await has(page, "schedules", /post_close\s+has not run\s+shop\s+0 2 \* \* \*/);
  await has(page, "settings", /TAX\s+0.07\s+shop\s+The entry for --to till1, which beats that for every host/);
  await has(page, "settings", /PAYKEY\s+a secret/);
  await has(page, "peer-identity", /Certificate expires \(UTC\)\s+20\d\d.*Carried by this pipe\s+[\d.]+ kB/s);
  await page.getByText("Calls in the last hour").waitFor();
  expect([(await page.content()).includes("sk_live"), errors.filter((text) => !text.includes("401"))]).toEqual([
    false,
    [],
  ]);
});

test("a deployment's view has the canary beside the rest, its history and the commands to sign, and restarts it", async () => {
  const { server, call, admin } = world;
  for (const path of ["till1/fail", "till1/version", "till2/version"]) await call(path);
  const { page } = await signIn(server, admin, "#deployment/shop");
  await has(page, "tracks", /stable.*2 current\s+1\s+0 \(0.0%\).*canary\s+till1.*1 current\s+2\s+1 \(50.0%\)/s);
  await has(page, "steps", /restpipe deploy shop --promote --sign ops.key/);
  await has(page, "past", /new receipt.*<img src=x.*first\s+restpipe deploy shop --rollback --revision \w+ --sign/s);
  await page.getByLabel("Only this track").selectOption("canary");
  await page.reload();
  await enterToken(page, admin);
  await has(page, "hosts", /^till1\s+current\s+\w+\s+canary\s*$/);
  const before = (await call("till3/pid")).text;
  await confirm(page, "Restart");
  await page.getByText(/^Restarted: till\d, till\d, till\d$/).waitFor();
  await page.keyboard.press("Escape");
  expect((await call("till3/pid")).text).not.toBe(before);
  expect(await page.evaluate(() => [document.activeElement.textContent, document.images.length])).toEqual([
    "Restart",
    0,
  ]);
});

test("a host's log is live and searchable, goes on after a cut with no line twice, and stays bounded", async () => {
  const { server, call, admin } = world;
  const link = await startLink(server.http);
  const { page } = await signIn({ url: `http://127.0.0.1:${link.port}` }, admin, "#/till2");
  const lines = () => page.locator("#log-lines > div").allTextContents();
  await page.getByRole("link", { name: "Log", exact: true }).click();
  await page.getByText("Connected to").waitFor();
  await page.getByLabel("Only lines with this text").fill("<b>sale");
  await call(`till2/say//${encodeURIComponent("<b>sale one")}`, "POST");
  await eventually(async () => /^[^,]*\[shop\] <b>sale one 0$/.test((await lines()).join()));
  link.cut();
  await call(`till2/say//${encodeURIComponent("<b>sale two")}`, "POST");
  await page.getByText("sale two").waitFor();
  expect(await lines()).toHaveLength(2);
  await call(`till2/say//${encodeURIComponent("<b>sale")}/3000`, "POST");
  await page.getByText("<b>sale 2999").waitFor();
  expect(await lines()).toHaveLength(1000);
});

test("a failure in a rollout is one click from what its host logged at that time", async () => {
  const { server, ops, admin } = world;
  const broken = `export const check_hook = () => { console.log("no such table: sales"); throw new Error("cannot start"); };`;
  await ops.attempt("books", `export const get_books = () => 1;\n${broken}`, "--to", "till3");
  const { page } = await signIn(server, admin, "#deployment/books");
  await page.getByRole("link", { name: "Its log" }).click();
  await page.getByText("[books] no such table: sales").waitFor();
  await page.getByRole("link", { name: "Follow it now" }).waitFor();
  const upTo = async (until) =>
    (await server.call(`/_/logs?clients=till3&deployment=books&until=${until}`, { headers })).text;
  expect([await upTo("1h"), await upTo("0s")]).toEqual(["", expect.stringContaining("no such table")]);
});

test("an admin invites, labels, revokes and forgets a host, and makes and revokes a token, all by keyboard", async () => {
  const { server, admin } = world;
  const { page } = await signIn(server, admin, "#invites");
  const shownOnce = async () => {
    const text = await page.locator("#question code").innerText();
    await page.keyboard.press("Enter");
    await eventually(async () => !(await page.content()).includes(text));
    return text.split(" ").at(-1);
  };
  await page.getByLabel("Name, with a *").fill("kiosk");
  await page.getByLabel("The server, as hosts").fill(`127.0.0.1:${server.port}`);
  await page.keyboard.press("Enter");
  const kiosk = await joinWith(server, await shownOnce());
  await has(page, "invites", /kiosk\s+used\s+1 of 1/);

  await page.goto(`${server.url}/_/#/kiosk`);
  const label = async (text) => {
    await page.locator("#relabel").getByLabel("Labels").fill(text);
    await confirm(page, "Label");
  };
  await label("not-a-label");
  await page.locator("#question .bad", { hasText: "not-a-label" }).waitFor();
  await page.keyboard.press("Escape");
  await label("floor=2");
  await page.locator("#peer-about", { hasText: "floor=2" }).waitFor();
  expect(await confirm(page, "Revoke")).toContain("Revoke kiosk? Its pipe is cut at once");
  await kiosk.logged("has been revoked");
  await page.locator("#peer-state", { hasText: "revoked" }).waitFor();
  await confirm(page, "Forget");
  await eventually(async () => !(await server.ca("list")).includes("kiosk"));

  await page.getByRole("link", { name: "Tokens" }).click();
  await page.locator("#new-token").getByLabel("Name").fill("board");
  await page.locator("#new-token").getByLabel("metrics").check();
  await page.keyboard.press("Enter");
  const own = { authorization: `Bearer ${await shownOnce()}` };
  const statusOf = async (path) => (await server.call(path, { headers: own })).status;
  expect([await statusOf("/_/metrics"), await statusOf("/client/till1/version")]).toEqual([200, 403]);
  await confirm(page, "Revoke", page.locator("#tokens tr", { hasText: "board" }));
  await eventually(async () => (await statusOf("/_/metrics")) === 401);
});

test("a question is withdrawn when its subject changes, and a token for logs alone finds them", async () => {
  const { server, ops, admin, call } = world;
  await ops.deploy("spare", "export const get_spare = () => 1;", "--to", "till1");
  const { page } = await signIn(server, admin, "#deployment/spare");
  await page.getByRole("button", { name: "Undeploy" }).click();
  await ops.command("deploy", "spare", "--to", "till1|till2", "--settle", "0");
  await page.getByText("This has changed since you were asked").waitFor();
  expect(await page.locator("#proceed").isVisible()).toBe(false);

  const token = await mustRestpipe([
    "token",
    "create",
    "support",
    "--can",
    "logs",
    "--to",
    "till1",
    "--dir",
    server.dir,
  ]);
  await call(`till1/say//${encodeURIComponent("\u202eback")}`, "POST");
  const support = (await signIn(server, token.trim())).page;
  await support.getByText("This token may call no client.").waitFor();
  await support.getByRole("link", { name: "Logs" }).click();
  await support.getByText(/till1 info +\[shop\] \\u202eback 0/).waitFor();
});

test("a reader is offered nothing that would fail, and neither is the front's own token", async () => {
  const { server, reader } = world;
  const { job } = await server.json("/client/till*/fail", { headers: { ...headers, prefer: "respond-async" } });
  for (const [token, allowed] of [
    [reader, /^(Copy|Count again|Sign out)$/],
    [TOKEN, /^(Copy|Count again|Sign out|Restart|Undeploy|Resume|Retry|Invite|Call)$/],
  ]) {
    const { page, answered } = await signIn(server, token);
    await hurry(page);
    const places = await page.locator("#places a:visible").evaluateAll((links) => links.map(({ hash }) => hash));
    for (const hash of [...places, "#/till1", "#deployment/shop", "#deployment/books", `#job/${job.id}`]) {
      await page.goto(`${server.url}/_/${hash}`);
      for (let n = 0; n < 3; n++) await page.waitForResponse(/status$/);
      for (const summary of await page.locator("summary:visible").all()) await summary.click();
      if (hash === "#/till1")
        await page
          .getByText(token === reader ? "may not call it" : "Body (JSON)")
          .first()
          .waitFor();
      const buttons = await page.locator("button:visible").allInnerTexts();
      expect([hash, buttons.filter((text) => !allowed.test(text))]).toEqual([hash, []]);
    }
    expect([...answered].sort()).toEqual([200, 401]);
  }
});

test("every view fits a phone, in dark mode too, and the page follows a change of CA", async () => {
  const { server, admin, key } = world;
  await server.invite("spare-*");
  await server.issue("till9");
  await rotator(server, key).begin();
  for (const [width, colorScheme] of [
    [1280, "light"],
    [375, "dark"],
  ]) {
    const { page } = await signIn(server, admin, "", {
      viewport: { width, height: 700 },
      isMobile: width < 500,
      colorScheme,
    });
    for (const [hash, words] of [
      ["/till1", "PAYKEY"],
      ["deployment/shop", "new receipt"],
      ["log/till1", "Connected to"],
      ["invites", "spare-*"],
      ["tokens", "Allows"],
      ["audit", "rotate"],
      ["ca", /stop working at the finish: \w+ \(spare-\*\)\.\s+1 absent, 4 done/],
    ]) {
      await page.goto(`${server.url}/_/#${hash}`);
      await page.locator(".view:visible", { hasText: words }).waitFor();
      await shoot(page, `${hash.replace("/", "-")}-${width}`);
      expect([hash, await overflow(page)]).toEqual([hash, 0]);
    }
  }
});

test("a page that has been drawn hundreds of times has no more nodes or listeners than at first", async () => {
  const { page, requests } = await signIn(world.server, world.admin);
  const devtools = await page.context().newCDPSession(page);
  await hurry(page);
  const sizeAfterTour = async () => {
    for (const hash of ["/till1", "deployment/shop", "tokens", "/"]) {
      await page.goto(`${world.server.url}/_/#${hash}`);
      const drawings = () => requests.filter((url) => url.endsWith("/status")).length;
      const wanted = drawings() + 25;
      await eventually(() => drawings() >= wanted);
    }
    await devtools.send("HeapProfiler.collectGarbage");
    return devtools.send("Memory.getDOMCounters");
  };
  const first = await sizeAfterTour();
  await sizeAfterTour();
  const last = await sizeAfterTour();
  // A drawing that is under way has rows of its own. One node for each of the 200 drawings would be more than this.
  expect(last.nodes).toBeLessThan(first.nodes + 190);
  expect(last.jsEventListeners).toBeLessThan(first.jsEventListeners + 20);
});
