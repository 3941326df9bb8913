import { join } from "node:path";
import { chromium } from "playwright-core";
import { defer, tool } from "./process.ts";

// Chromium must not call home, or anywhere else.
const QUIET = [
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--no-first-run",
  "--disable-quic",
  "--disable-gpu",
  "--no-proxy-server",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE *.localhost, EXCLUDE 127.0.0.1",
];

/** Opens a URL in Debian's Chromium, and records what the page asks for and what goes wrong. */
export async function openPage(url, options = {}) {
  const browser = await chromium.launch({ executablePath: tool("chromium"), args: QUIET });
  defer(() => browser.close());
  const page = await browser.newPage(options);
  const seen = { page, requests: [], errors: [], statuses: new Map(), answered: new Set() };
  page.on("request", (request) => seen.requests.push(request.url()));
  page.on("response", (response) => seen.statuses.set(response.url(), response.status()));
  page.on("response", (response) => seen.answered.add(response.status()));
  page.on("requestfailed", (request) => seen.statuses.set(request.url(), 0));
  page.on("pageerror", (error) => seen.errors.push(error.message));
  page.on("console", (message) => message.type() === "error" && seen.errors.push(message.text()));
  await page.goto(url);
  return seen;
}

/** Opens the status page at this place, and signs in. */
export async function signIn(server, token, hash = "", options = {}) {
  const seen = await openPage(`${server.url}/_/${hash}`, options);
  await enterToken(seen.page, token);
  return seen;
}

export async function enterToken(page, token) {
  await page.getByLabel("needs its token").fill(token);
  await page.keyboard.press("Enter");
  await page.locator("#main").waitFor();
}

export const rows = (page, table) => page.locator(`#${table} tr:has(td)`).allInnerTexts();

/** Presses a button by keyboard, and agrees to its question. It gives the question. */
export async function confirm(page, name, within = page.locator("#main")) {
  await within.getByRole("button", { name, exact: true }).press("Enter");
  await page.locator("#proceed").waitFor();
  const question = await page.innerText("#question");
  await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  return question;
}

/** How many pixels are off the screen at the side. */
export const overflow = (page) =>
  page.evaluate(() =>
    Math.max(
      ...[document.documentElement, ...document.querySelectorAll(".scroll")].map(
        (box) => box.scrollWidth - box.clientWidth,
      ),
    ),
  );

/** SHOTS names a directory for screenshots. */
export const shoot = (page, name) =>
  process.env.SHOTS && page.screenshot({ path: join(process.env.SHOTS, `${name}.png`), fullPage: true });
