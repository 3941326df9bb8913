import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { confirm, openPage, overflow, rows, shoot } from "../harness/browser.ts";
import { outsideCa } from "../harness/certificates.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { startTrusting, versioned } from "../harness/deploy.ts";
import { later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort, linesOf, mustRestpipe, tempDir } from "../harness/process.ts";
import { startCaddy } from "../harness/programs.ts";
import { shared } from "../harness/shared.ts";

const CAUSE = `cannot write /var/lib/shop/${"releases/".repeat(40)}: no space left on device`;
const LONG = `pos-${"x".repeat(56)}`;

const world = shared(async () => {
  const dir = tempDir({
    "files/a b#c.txt": "found it",
    "files/photo": Buffer.of(0xff, 0xd8, 0, 1),
    "handler.ts": `import { appendFileSync, existsSync } from "node:fs";
      const note = (text) => appendFileSync(import.meta.dir + "/notes", text + "\\n");
      export const post_count = () => note("count");
      export const post_ship = () => { if (!existsSync(import.meta.dir + "/mended")) throw new Error("${CAUSE}"); };
      export const get_slow = () => Bun.sleep(2600);
      export async function* get_ticks() { try { for (;;) { yield "tick\\n"; await Bun.sleep(50); } } finally { note("ended"); } }`,
  });
  const clientFlags = ["--handler", `${dir}/handler.ts`, "--files", `files=${dir}/files`];
  const fleet = await startTrusting(["web1", "web2", "web3", LONG], { clientFlags, serverFlags: ["--wait", "0"] });
  const { server } = fleet;
  await server.issue("web4");
  await mustRestpipe(["label", "web*", "env=prod", "role=web", "--dir", server.dir]);
  const job = async (path, headers) => (await server.json(path, later(undefined, headers))).job.id;
  const open = async (hash = "", options) => (await openPage(`${server.url}/_/${hash}`, options)).page;
  return { ...fleet, dir, job, open };
});

test("a job that left hosts out is not green, one that runs says whom it waits for, and the words are the command's", async () => {
  const { server, job, open } = world;
  const waiting = await job("/client/web*/count");
  const expired = await job("/client/web*/count", { "x-event-ttl": "60" });
  await eventually(async () => (await server.json(`/_/jobs/${expired}`)).succeeded === 3);
  await server.call(`/_/events/${(await server.json(`/_/jobs/${expired}`)).events.at(-1).id}`, { method: "DELETE" });
  const page = await open(`#job/${expired}`);
  await page.getByText("done (3 of 4 succeeded)").waitFor();
  expect(await page.locator("#work-state").getAttribute("class")).not.toContain("good");
  expect(await mustRestpipe(["jobs", "--dir", server.dir])).toContain(await page.innerText("#work-progress"));
  for (let n = 0; n < 6; n++) await job("/client/web1|web2/count");
  await page.getByRole("link", { name: "Overview" }).click();
  await eventually(async () => (await rows(page, "jobs")).length === 6);
  expect((await rows(page, "jobs"))[0]).toMatch(new RegExp(`running.*waiting for web4.*${waiting}`, "s"));
  await page.locator("#jobs a").first().click();
  await confirm(page, "Cancel");
  await page.getByText("cancelled (3 of 4 succeeded)").waitFor();
});

test("a job's view has each whole cause, and retries it, at both widths with nothing off screen", async () => {
  const { server, job, open, dir, ops } = world;
  const id = await job(`/client/web1|web2|web3|${LONG}/ship`);
  await ops.attempt(
    "shop",
    versioned(1, `export const check_hook = () => { throw new Error("${CAUSE}"); };`),
    "--to",
    "web*",
    "--batch",
    "1",
  );
  await startClient(server, "", ["--join", await server.invite("pos-*", "--approve")], {
    dir: tempDir(),
    via: null,
    connect: false,
  });
  await server.call(`/client/${LONG}/ship`, { method: "POST" });
  for (const width of [1280, 375]) {
    const page = await open("", { viewport: { width, height: 700 }, isMobile: width < 500 });
    for (const words of ["and 1 more", "restpipe ca approve pos-", "1 failed, 1 absent"])
      await page.getByText(words).first().waitFor();
    await shoot(page, `overview-${width}`);
    expect(await overflow(page)).toBe(0);
    await page.locator("#clients").getByRole("link", { name: LONG }).click();
    await page.getByText("@arch").waitFor();
    expect([await page.evaluate(() => scrollY), await overflow(page)]).toEqual([0, 0]);
    await shoot(page, `client-${width}`);
    for (const [hash, table, words] of [
      [`job/${id}`, "hosts", CAUSE],
      ["deployment/shop", "hosts", CAUSE],
      ["audit", "trail", "shop"],
    ]) {
      await page.goto(`${server.url}/_/#${hash}`);
      await eventually(
        async () => (await rows(page, table)).join().includes(words) && (await page.locator(`#${table}`).isVisible()),
      );
      await page.waitForFunction(
        (name) => name !== "deployment/shop" || document.getElementById("work-name").textContent === "shop",
        hash,
      );
      await shoot(page, `${hash.split("/")[0]}-${width}`);
      expect(await overflow(page)).toBe(0);
    }
  }
  writeFileSync(join(dir, "mended"), "");
  const page = await open(`#job/${id}`);
  await page.getByRole("button", { name: "Retry" }).dblclick();
  await page.locator("#proceed").dblclick();
  await page.locator("#work-state.good").waitFor();
  expect((await server.json("/_/jobs")).jobs.filter(({ call }) => call === "POST ship")).toHaveLength(2);
  await page.goto(`${server.url}/_/#deployment/shop`);
  await confirm(page, "Resume");
  await page.locator("#work-progress").getByText("2 failed").waitFor();
});

test("a double click calls once, a stream stops with its button or its view, and files are named and shown rightly", async () => {
  const page = await world.open("#/web1");
  const noted = (word) => linesOf(join(world.dir, "notes")).filter((line) => line === word).length;
  const entry = async (hasText) => {
    const details = page.locator("details", { hasText });
    await details.locator("summary").click();
    return details;
  };
  const [before, count, ticks, files] = [
    noted("count"),
    await entry("count"),
    await entry("ticks"),
    await entry("files"),
  ];
  await count.getByRole("button", { name: "Call" }).dblclick({ delay: 60 });
  await count.getByText("return code 0").waitFor();
  for (const [path, words] of [
    ["a b#c.txt", "found it"],
    ["photo", "4 bytes that are not text"],
  ]) {
    await files.getByLabel("Path").fill(path);
    await page.keyboard.press("Enter");
    await files.getByText(words).waitFor();
  }
  for (const [n, stop] of [
    ticks.getByRole("button", { name: "Stop" }),
    page.getByRole("link", { name: "Overview" }),
  ].entries()) {
    await ticks.getByRole("button", { name: "Call" }).click();
    await eventually(async () => /tick\ntick\n$/.test(await ticks.locator("pre").textContent()));
    await stop.click();
    await eventually(() => noted("ended") === n + 1);
  }
  expect(noted("count")).toBe(before + 1);
});

test("the search takes labels as the page prints them, focus stays through a new row, and figures are true", async () => {
  const { server, open } = world;
  const page = await open();
  for (const [typed, count] of [
    ["env=prod role=web", 4],
    ["web2 role=we", 1],
    ["role=we", 4],
    ["role=db", 0],
    ["role=web absent", 1],
  ]) {
    await page.getByLabel("Filter the clients").fill(typed);
    await eventually(async () => (await rows(page, "clients")).length === count);
  }
  await page.getByLabel("Filter the clients").fill("");
  await page.locator("#clients").getByRole("link", { name: "web2" }).focus();
  await server.issue("aaa");
  await page.getByRole("link", { name: "aaa" }).waitFor();
  expect(await page.evaluate(() => document.activeElement.textContent)).toBe("web2");

  await server.call("/client/web1/slow");
  const { median } = await eventually(async () =>
    (await server.json("/_/history")).minute.find((point) => point.median > 2000),
  );
  expect(median).toBeLessThan(4000);
  await page.getByLabel("Span").selectOption("minute");
  await page.locator("#latency text", { hasText: /^4 s$/ }).waitFor();
  await server.call("/client/aaa/slow");
  await page.getByRole("link", { name: "aaa" }).click();
  await eventually(
    async () => (await page.locator("#peer-figures strong").allInnerTexts()).slice(0, 2).join() === "1,1",
  );
});

test("with the hub down nothing is green and the notice stays in view, and a revoked client says why", async () => {
  const server = await startServer();
  const client = await startClient(server, "web1");
  const { page } = await openPage(`${server.url}/`, { viewport: { width: 1280, height: 300 } });
  const colour = () => page.locator("#clients .connected").evaluate((cell) => getComputedStyle(cell).color);
  const green = await colour();
  await server.kill();
  await page.getByText("The node is not answering").waitFor();
  await page.evaluate(() => scrollTo(0, 9999));
  expect([(await colour()) === green, (await page.locator("#outage").boundingBox()).y]).toEqual([false, 0]);
  await server.start();
  await server.ca("revoke", "web1");
  await page.goto(`${client.url}/_`);
  await page.getByText(/Not connected\..*revoked/s).waitFor();
});

test("it works in a cluster, on an HTTPS front and behind a path prefix, shows what its token may see, and signs out", async () => {
  const [one, two] = await startServers(2, (await startNats()).flags);
  await startClient(two, "web1", [], { dir: await one.issue("web1") });
  const { id } = (await two.json("/client/web*/time", later({}))).job;
  const [port, { crt, key }] = [freePort(), await (await outsideCa()).issue("front", { san: "IP:127.0.0.1" })];
  await one.kill("SIGTERM");
  await one.start(["--http-token", "t0ken", "--http-crt", crt, "--http-key", key]);
  await startCaddy(
    `http://:${port} {\nhandle_path /fleet/* {\nreverse_proxy https://127.0.0.1:${one.http} {\ntransport http {\ntls_insecure_skip_verify\n}\n}\n}\n}`,
    port,
  );
  const reader = (await mustRestpipe(["token", "create", "reader", "--handlers", "get_*", "--dir", one.dir])).trim();
  for (const base of [`https://127.0.0.1:${one.http}/`, `http://localhost:${port}/fleet/`]) {
    const { page, requests } = await openPage(base, { ignoreHTTPSErrors: true });
    const logIn = async (token) => {
      await page.getByLabel("needs its token").fill(token);
      await page.keyboard.press("Enter");
      await eventually(async () => /^web1\sconnected/.test((await rows(page, "clients"))[0]));
    };
    await logIn(reader);
    expect(await page.getByRole("link", { name: "Audit" }).count()).toBe(0);
    await page.getByRole("button", { name: "Sign out" }).click();
    await page.getByLabel("needs its token").waitFor();
    expect(await page.content()).not.toContain("web1");
    await logIn("t0ken");
    await page.getByRole("link", { name: "Audit" }).click();
    await eventually(async () => /job-outcome\sweb1\sok.*issue\sweb1/s.test((await rows(page, "trail")).join()));
    await page.goto(`${base}_/#job/${id}`);
    await page.locator("#work-state.good").waitFor();
    await page.locator("#hosts").getByRole("link", { name: "web1" }).click();
    await page.locator("summary", { hasText: "time" }).click();
    await page.getByRole("button", { name: "Call" }).click();
    await page.getByText("return code 0").waitFor();
    expect(requests.filter((url) => !url.startsWith(base))).toEqual([]);
  }
});
