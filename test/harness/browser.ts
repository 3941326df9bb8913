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
