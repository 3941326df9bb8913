import { expect, test } from "bun:test";
import { utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { confirm, enterToken, openPage, rows, signIn } from "../harness/browser.ts";
import { startTrusting, versioned } from "../harness/deploy.ts";
import { joinWith } from "../harness/joining.ts";
import { startLink } from "../harness/link.ts";
import { later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, linesOf, mustRestpipe, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const TOKEN = "t0ken";
const headers = { authorization: `Bearer ${TOKEN}` };

const world = shared(async () => {
  const dir = tempDir({
    "files/note.txt": "old",
    "handler.ts": `import { appendFileSync } from "node:fs";
      const note = (text) => appendFileSync(import.meta.dir + "/notes", text + "\\n");
      export const post_count = () => note("count");
      export const get_echo = (ctx, post, word) => { note("echo"); return word; };
      export const get_kept = () => new Response("kept", { headers: { "cache-control": "max-age=60" } });
      export const post_hang = () => { note("hang"); return Bun.sleep(20_000); };
      export async function* get_ticks() { for (;;) { yield "tick\\n"; await Bun.sleep(50); } }`,
  });
  // A browser keeps a file for a tenth of its age.
  utimesSync(join(dir, "files/note.txt"), 1e9, 1e9);
  const server = await startServer(["--http-token", TOKEN]);
  await startClient(server, "web1", ["--handler", `${dir}/handler.ts`, "--files", `files=${dir}/files`]);
  const noted = (word) => linesOf(join(dir, "notes")).filter((line) => line === word).length;
  return { server, dir, noted };
});

async function offer(page, hasText) {
  const details = page.locator("details", { hasText });
  await details.locator("summary").click();
  return details;
}

test("a file is read anew for each call, and is not kept for someone with no token", async () => {
  const { server, dir } = world;
  const { page } = await signIn(server, TOKEN, "#/web1");
  const files = await offer(page, "files");
  for (const text of ["old", "new"]) {
    if (text === "new") writeFileSync(join(dir, "files/note.txt"), text);
    utimesSync(join(dir, "files/note.txt"), 1e9 + text.charCodeAt(0), 1e9 + text.charCodeAt(0));
    await files.getByLabel("Path").fill("note.txt");
    await page.keyboard.press("Enter");
    await eventually(async () => (await files.locator("pre").innerText()).endsWith(text));
  }
  const url = `${server.url}/client/web1/files/note.txt`;
  const statusOf = (fields) =>
    page.evaluate(async ([to, given]) => (await fetch(to, { headers: given })).status, [url, fields]);
  expect([await statusOf({ "x-restpipe-token": TOKEN }), await statusOf({})]).toEqual([200, 401]);
  const policyOf = async (path) => (await fetch(`${server.url}${path}`, { headers })).headers.get("cache-control");
  expect([await policyOf("/client/web1/kept"), await policyOf("/_/clients")]).toEqual(["max-age=60", "no-store"]);
});

test("a search widens only a word that nothing has, and says so", async () => {
  const server = await startServer();
  await server.issue("away", "--label", "store=1");
  await startClient(server, "here", [], {
    dir: await server.issue("here", "--label", "store=12", "--label", "role=web"),
  });
  const { page } = await openPage(`${server.url}/_/#/?search=store%3D1+connected`);
  await page.getByText("No client matches").waitFor();
  await page.getByLabel("Filter the clients").fill("role=we connected");
  await page.getByText("No client has role=we, so this shows role=we*.").waitFor();
  await page.reload();
  await eventually(async () => /^here\s/.test((await rows(page, "clients")).join()));
  expect(await page.getByLabel("Filter the clients").inputValue()).toBe("role=we connected");
});

test("a key that is held down calls once, and dots stay an argument or are refused", async () => {
  const { server, noted } = world;
  const { page, requests } = await signIn(server, TOKEN, "#/web1");
  const count = await offer(page, "count");
  await count.getByRole("button", { name: "Call" }).focus();
  for (let n = 0; n < 20; n++) {
    await page.keyboard.down("Enter");
    await count.getByText("return code 0").waitFor();
  }
  await page.keyboard.up("Enter");
  const [echo, files] = [await offer(page, "echo"), await offer(page, "files")];
  for (const [form, label, typed, answer] of [
    [echo, "word", "..", 'takes ".." for a step'],
    [echo, "word", "../%2e\\", '"../%2e\\\\"'],
    [echo, "word", ".", 'takes "." for a step'],
    [files, "Path", "a/../../count", 'takes ".." for a step'],
  ]) {
    await form.getByLabel(label).fill(typed);
    await page.keyboard.press("Enter");
    await form.getByText(answer).waitFor();
  }
  expect([noted("count"), noted("echo"), requests.filter((url) => url.includes("/client/")).length]).toEqual([1, 1, 2]);
});

test("a call that is stopped keeps the focus, and one that breaks says whether it may have run", async () => {
  const { server, noted } = world;
  const link = await startLink(server.http);
  const { page } = await signIn({ url: `http://127.0.0.1:${link.port}` }, TOKEN, "#/web1");
  const [ticks, hang] = [await offer(page, "ticks"), await offer(page, "hang")];
  const start = async () => {
    await ticks.getByRole("button", { name: "Call" }).press("Enter");
    await eventually(async () => /tick\n$/.test(await ticks.locator("pre").textContent()));
  };
  await start();
  await ticks.getByRole("button", { name: "Stop" }).press("Enter");
  await ticks.getByText("Stopped. The call has run").waitFor();
  await eventually(() => page.evaluate(() => document.activeElement.textContent === "Call"));
  await start();
  await hang.getByRole("button", { name: "Call" }).click();
  await eventually(() => noted("hang"));
  link.refusing = true;
  link.cut();
  await ticks.getByText("The reply broke off here. The call has run").waitFor();
  await hang.getByText("The node did not answer. The call may have run.").waitFor();
});

test("a host that would take the place of another is shown so beforehand, and a held key approves nothing", async () => {
  const server = await startServer(["--http-token", TOKEN]);
  const live = await startClient(server, "pos-1");
  const invite = await server.invite("pos-*", "--approve");
  await joinWith(server, invite, ["--name", "pos-1"], { connect: false });
  await eventually(async () =>
    /Another host has the name pos-1. Approving the key \w+ would revoke/.test(await server.ca("list")),
  );
  const { page } = await signIn(server, TOKEN);
  await page.locator("#pending").getByText("Approving this one revokes that host").waitFor();
  await page.getByRole("button", { name: "Sign out" }).click();
  const boss = (await mustRestpipe(["token", "create", "boss", "--can", "admin", "--dir", server.dir])).trim();
  await enterToken(page, boss);
  await page.getByRole("button", { name: "Approve and replace" }).focus();
  for (let n = 0; n < 5; n++) await page.keyboard.down("Enter");
  await page.keyboard.up("Enter");
  await page.getByRole("button", { name: "Leave it" }).press("Enter");
  const unaware = { method: "POST", headers: { "x-restpipe-token": boss }, body: '{"replace":false}' };
  expect((await server.call("/_/names/pos-1/approve", unaware)).text).toContain("Nothing was changed");
  expect(await server.ca("list")).toContain("pending");
  expect(await confirm(page, "Approve and replace")).toContain("revokes that host, and cuts it off at once");
  await live.logged("has been revoked");
});

test("the audit view filters by action, and reaches the oldest entry page by page", async () => {
  const server = await startServer();
  await server.invite("first");
  for (let n = 0; n < 3; n++) await server.issue(`web${n}`);
  for (let n = 0; n < 75; n++) await mustRestpipe(["label", "web*", `n=${n}`, "--dir", server.dir]);
  const { page } = await openPage(`${server.url}/_/#audit`);
  await eventually(async () => (await rows(page, "trail")).length === 200);
  const newest = await rows(page, "trail");
  await page.getByRole("link", { name: "Older" }).click();
  await page.reload();
  await page.locator("#trail").getByRole("link", { name: "first" }).waitFor();
  const all = (await server.json("/_/audit?limit=2000")).entries;
  expect(newest.length + (await rows(page, "trail")).length).toBe(all.length);
  await page.getByLabel("Only this action").selectOption("issue");
  await eventually(
    async () => (await rows(page, "trail")).map((row) => row.split(/\s/)[1]).join() === "web2,web1,web0",
  );
  const actionsOf = async (query) => (await server.json(`/_/audit?${query}`)).entries.map(({ action }) => action);
  expect(await actionsOf("action=!label,!issue")).toEqual(["start", "invite"]);
  expect(await actionsOf("action=issue,invite&client=web1")).toEqual(["issue"]);
});

test("a long cause can be read to its end, of a deployment, a job and a call", async () => {
  const fail = 'throw new Error("Traceback:\\n" + "  File app.py, line 1\\n".repeat(400) + "KeyError: the point");';
  const handler = join(tempDir({ "handler.ts": `export const post_ship = () => { ${fail} };` }), "handler.ts");
  const { server, ops } = await startTrusting(["web1"], { clientFlags: ["--handler", handler] });
  await ops.attempt("shop", versioned(1, `export const check_hook = () => { ${fail} };`), "--to", "*");
  const { job } = await server.json("/client/web*/ship", later());
  const { page } = await openPage(`${server.url}/_/`);
  for (const [hash, table] of [
    ["deployment/shop", "hosts"],
    ["/", "failures"],
    [`job/${job.id}`, "hosts"],
    ["/web1", "apps"],
  ]) {
    await page.goto(`${server.url}/_/#${hash}`);
    await page
      .locator(`#${table}`)
      .getByText(/Traceback.*KeyError: the point/s)
      .waitFor();
  }
  expect(await page.locator("#apps").innerText()).toContain("failed");
});
