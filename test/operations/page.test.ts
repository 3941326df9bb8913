import { expect, test } from "bun:test";
import http from "node:http";
import { openPage, rows } from "../harness/browser.ts";
import { listen } from "../harness/http.ts";
import { HANDLER, later, startClient, startPair, startServer } from "../harness/nodes.ts";
import { eventFrame, greetedPeer } from "../harness/peer.ts";
import { eventually, fixture, mustRestpipe } from "../harness/process.ts";
import { openState } from "../harness/state.ts";

const figure = (page, label) => page.locator("#figures .card", { hasText: label }).locator("strong").innerText();

test("the page shows clients, charts, failures and the outbox, in light and dark, with no outside asset", async () => {
  const { server, client } = await startPair();
  await server.issue("web2");
  await server.call("/client/web2/time", later({}));
  const { page, requests, errors } = await openPage(`${server.url}/_/`);
  await page.getByText("healthy").waitFor();
  await eventually(async () => {
    await server.call("/client/web1/throw//error");
    const legends = await page.locator(".legend").allInnerTexts();
    return /sent [1-9]/.test(legends[0]) && /median \d/.test(legends[1]) && /handler [1-9]/.test(legends[2]);
  });
  expect(await rows(page, "clients")).toEqual([
    expect.stringMatching(/^web1\sconnected\s127/),
    expect.stringMatching(/^web2\sabsent/),
  ]);
  expect((await rows(page, "failures"))[0]).toMatch(/to web1\sGET throw\/\/error\s500\sover quota/);
  expect([await figure(page, "Connected"), await figure(page, /Deferred.*oldest/)]).toEqual(["1", "1"]);
  expect(await page.locator("#rate path").first().getAttribute("d")).toMatch(/^M[\d.]+,[\d.]+/);
  const background = async (colorScheme) => {
    await page.emulateMedia({ colorScheme });
    return page.locator("body").evaluate((body) => Number(/\d+/.exec(getComputedStyle(body).backgroundColor)));
  };
  expect([(await background("light")) > 200, (await background("dark")) < 50]).toEqual([true, true]);
  await page.goto(`${client.url}/_/`);
  await eventually(async () => /^server\sconnected/.test((await rows(page, "clients"))[0]));
  expect(requests.filter((url) => ![server, client].some((node) => url.startsWith(`${node.url}/_/`)))).toEqual([]);
  expect(errors).toEqual([]);
  await client.kill();
  await page.getByText("not answering").waitFor();
});

test("text from a peer stays text", async () => {
  const server = await startServer(HANDLER);
  const markup = "<img src=x onerror=alert(1)><b>bold</b>";
  const peer = await greetedPeer(server.port, await server.issue("web1"), { version: markup });
  peer.write(eventFrame(1, { path: markup }));
  const { page } = await openPage(`${server.url}/_/`);
  for (const table of ["clients", "failures"])
    await eventually(async () => (await rows(page, table))[0].includes(markup));
  expect(await page.locator("img, b").count()).toBe(0);
});

test("with a token the page asks for it, and shows nothing until then", async () => {
  const server = await startServer(["--http-token", "t0ken"]);
  await server.issue("web1");
  const { page, requests } = await openPage(`${server.url}/_/`);
  const offer = async (token) => {
    await page.getByLabel("needs its token").fill(token);
    await page.keyboard.press("Enter");
  };
  await offer("wrong");
  await page.getByText("That is not the token").waitFor();
  expect(await page.content()).not.toContain("web1");
  await offer("t0ken");
  await page.getByText("web1").waitFor();
  expect(requests.filter((url) => url.includes("t0ken"))).toEqual([]);
});

test("with 10,000 clients the page draws a bounded list, and finds any one of them", async () => {
  const server = await startServer();
  const state = await openState(server.dir);
  state.names.merge(
    Array.from({ length: 10_000 }, (_, n) => ({ name: `host${n}`, role: "client", generation: 0, granted: 0 })),
  );
  state.ledger.close();
  const { page } = await openPage(`${server.url}/_/`);
  await page.getByText("first 200 of 10,000").waitFor();
  await page.getByLabel("Filter the clients").fill("host9876");
  await eventually(async () => (await rows(page, "clients")).length === 1);
  expect((await rows(page, "clients"))[0]).toStartWith("host9876");
});

test("another site's page cannot make a browser call through the front", async () => {
  const { server } = await startPair();
  const target = `${server.url}/client/web1`;
  const html = `<img src="${target}/wait//image"><iframe name="sink"></iframe>
    <form method="post" target="sink" action="${target}/note//form"></form>
    <script>document.forms[0].submit(); fetch("${target}/note//fetch", { method: "POST", mode: "no-cors" })</script>`;
  const port = await listen(
    http.createServer((_, response) => response.setHeader("content-type", "text/html").end(html)),
  );
  const { statuses } = await openPage(`http://localhost:${port}/`);
  await eventually(() => [...statuses.keys()].filter((url) => url.startsWith(target)).length === 3);
  expect(statuses.get(`${target}/note//form`)).toBe(403);
  expect((await server.json("/client/web1/notes")).filter((note) => /image|form|fetch/.test(note))).toEqual([]);
});

test("a client's view has its figures, its past connections and its offers, which can be called, on a phone too", async () => {
  const server = await startServer();
  const client = await startClient(server, "web1", ["--handler", fixture("described.ts")]);
  await client.kill("SIGTERM");
  await client.start();
  for (const noun of ["hello", "hello", "fail"]) await server.call(`/client/web1/${noun}`);
  await eventually(async () => (await server.json("/_/history")).minute.some(({ sent }) => sent));
  const { page, errors } = await openPage(`${server.url}/_/`, {
    viewport: { width: 375, height: 700 },
    isMobile: true,
  });
  // The calls were over before the page was opened.
  await eventually(
    async () => new Set((await page.locator("#rate path").first().getAttribute("d")).match(/,[\d.]+/g)).size > 1,
  );
  const overflow = () => page.evaluate(() => document.documentElement.scrollWidth - 375);
  expect(await overflow()).toBe(0);
  await page.locator("#clients").getByRole("link", { name: "web1" }).click();
  await page.getByText("Greet <b>somebody</b>").waitFor();
  expect(await page.locator("#peer-figures strong").allInnerTexts()).toEqual([
    "3",
    "1",
    ...[/\d ms$/, /[1-9].* k?B$/, /[1-9].* k?B$/].map(expect.stringMatching),
  ]);
  expect(await rows(page, "connections")).toEqual([expect.stringContaining("the client is stopping")]);
  const deploy = page.locator("details", { hasText: "Deploy a version" });
  await deploy.locator("summary").click();
  expect(JSON.parse(await deploy.getByLabel("Body").inputValue())).toEqual({ version: 0, hosts: [] });
  await deploy.getByLabel("Body").fill('{"version":7}');
  await deploy.getByRole("button", { name: "Call" }).click();
  await deploy.getByText('{"deployed":7}').waitFor();
  const hello = page.locator("details", { hasText: "Greet" });
  await hello.locator("summary").click();
  await hello.getByLabel("name").fill("<img>/ü");
  await page.keyboard.press("Enter");
  await hello.getByText('{"hello":"<img>/ü"}').waitFor();
  expect([await overflow(), await page.locator("img, b").count(), errors]).toEqual([0, 0, []]);
});

test("the page shows labels, who is invited, and a job's progress and failures, and a scoped token only its part", async () => {
  const server = await startServer(["--http-token", "t0ken"]);
  for (const name of ["web1", "db1"])
    await startClient(server, name, HANDLER, { dir: await server.issue(name, "--label", `role=${name.slice(0, -1)}`) });
  await server.invite("web2", "--label", "role=web");
  await server.call(
    "/client/role=web/throw//error",
    later({}, { "x-restpipe-token": "t0ken", "x-event-max-failures": "0" }),
  );
  const { page } = await openPage(`${server.url}/_/`);
  const logIn = async (token) => {
    await page.getByLabel("needs its token").fill(token);
    await page.keyboard.press("Enter");
  };
  await logIn("t0ken");
  await eventually(async () =>
    /stopped \(0 of 2 succeeded\)\s+1 queued, 1 failed[\s\S]*web1: over quota/.test(
      (await rows(page, "jobs")).join("\n"),
    ),
  );
  expect([(await rows(page, "clients"))[2], await figure(page, "Invited")]).toEqual([
    expect.stringMatching(/^web2\sinvited\srole=web/),
    "1",
  ]);
  await page.getByLabel("Filter the clients").fill("role!=web");
  await eventually(async () => (await rows(page, "clients")).length === 1);
  await page.reload();
  await logIn((await mustRestpipe(["token", "create", "dba", "--to", "role=db", "--dir", server.dir])).trim());
  await page.getByRole("link", { name: "db1" }).click();
  await page.locator("summary", { hasText: "time_utc" }).waitFor();
  expect(await page.content()).not.toMatch(/web1|over quota/);
});
