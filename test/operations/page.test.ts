import { expect, test } from "bun:test";
import http from "node:http";
import { Ledger } from "../../src/identity/ledger.ts";
import { openPage } from "../harness/browser.ts";
import { listen } from "../harness/http.ts";
import { HANDLER, later, startPair, startServer } from "../harness/nodes.ts";
import { eventFrame, greetedPeer } from "../harness/peer.ts";
import { eventually } from "../harness/process.ts";

const rows = (page, table) => page.locator(`#${table} tr:has(td)`).allInnerTexts();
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
  const ledger = await Ledger.open(server.dir);
  ledger.merge(
    Array.from({ length: 10_000 }, (_, n) => ({ name: `host${n}`, role: "client", generation: 0, granted: 0 })),
  );
  ledger.close();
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
