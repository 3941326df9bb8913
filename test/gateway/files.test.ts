import { expect, test } from "bun:test";
import { readFileSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { curl, randomBytes, rawRequest, sha256 } from "../harness/http.ts";
import { DIRECTIONS, startPair, towards } from "../harness/nodes.ts";
import { eventFrame, greetedPeer } from "../harness/peer.ts";
import { eventually, mustExec, tempDir, tool } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const LARGE = randomBytes(3_000_000);

const pair = shared(async () => {
  const top = tempDir({
    "secret.txt": "TOP SECRET",
    "public-not/secret.txt": "TOP SECRET",
    "public/.env": "TOP SECRET",
    "public/.git/config": "TOP SECRET",
    "public/a.txt": "0123456789",
    "public/empty": "",
    "public/large.bin": LARGE,
    "public/sub/grüße 100%.json": "{}",
  });
  const root = join(top, "public");
  const links = {
    out: "../secret.txt",
    up: "..",
    sibling: "../public-not",
    hidden: ".env",
    loop: "loop",
    inside: "a.txt",
  };
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(root, name));
  await mustExec([tool("mkfifo", "coreutils"), join(root, "fifo")]);
  return { ...(await startPair(["--files", `my-files=${root}`])), root };
});
const way = towards(pair, DIRECTIONS[1]);
const get = (path, headers, method) => way.call(`my-files/${path}`, { headers, method });

test.each(DIRECTIONS)("%s, a file comes with its type and length, beside the built-in handlers", async (direction) => {
  const { text, headers } = await towards(pair, direction).call("my-files/a.txt");
  expect([text, headers.get("content-type"), headers.get("content-length")]).toEqual([
    "0123456789",
    "text/plain;charset=utf-8",
    "10",
  ]);
  expect((await towards(pair, direction).call("time")).status).toBe(200);
});

test("odd names, empty files, inner symlinks and HEAD work", async () => {
  expect(await get(`sub/${encodeURIComponent("grüße 100%.json")}`)).toMatchObject({ status: 200, json: {} });
  expect(await get("empty")).toMatchObject({ status: 200, text: "" });
  expect((await get("inside")).text).toBe("0123456789");
  const head = await get("large.bin", {}, "HEAD");
  expect([head.text, head.headers.get("content-length"), head.headers.get("accept-ranges")]).toEqual([
    "",
    "3000000",
    "bytes",
  ]);
});

test("a directory is a JSON listing of what can be fetched", async () => {
  const listing = (await get("")).json;
  expect(listing.map(({ name }) => name)).toEqual(["a.txt", "empty", "inside", "large.bin", "sub"]);
  expect(listing[0]).toEqual({ name: "a.txt", type: "file", size: 10, modified: expect.stringMatching(/^\d{4}-/) });
  expect((await way.json("my-files")).at(-1)).toMatchObject({ name: "sub", type: "directory" });
});

test.each([
  ["bytes=2-4", 206, "234", "bytes 2-4/10"],
  ["bytes=7-", 206, "789", "bytes 7-9/10"],
  ["bytes=-2", 206, "89", "bytes 8-9/10"],
  ["bytes=8-99999999999999999999", 206, "89", "bytes 8-9/10"],
  ["bytes=10-", 416, "", "bytes */10"],
  ["bytes=5-2", 200, "0123456789", null],
  ["bytes=0-1,4-5", 200, "0123456789", null],
])("Range: %s", async (range, status, text, contentRange) => {
  const result = await get("a.txt", { range });
  expect([result.status, result.text, result.headers.get("content-range")]).toEqual([status, text, contentRange]);
});

test("conditional requests follow the file", async () => {
  const path = join(pair.root, "sub/changing");
  writeFileSync(path, "old");
  const { headers } = await get("sub/changing");
  const [etag, date] = [headers.get("etag"), headers.get("last-modified")];
  const statuses = (...all) => Promise.all(all.map(async (each) => (await get("sub/changing", each)).status));
  const byTag = [{ "if-none-match": `"x", W/${etag}` }, { "if-match": etag }, { "if-range": etag, range: "bytes=1-" }];
  expect(
    await statuses(...byTag, { "if-modified-since": date }, { "if-unmodified-since": new Date(0).toUTCString() }),
  ).toEqual([304, 200, 206, 304, 412]);
  writeFileSync(path, "newer");
  expect(await statuses(...byTag)).toEqual([200, 412, 200]);
});

test("curl -C - resumes", async () => {
  const partial = join(tempDir({ part: LARGE.subarray(0, 1_234_567) }), "part");
  await mustExec(curl("-C", "-", "-o", partial, way.url("my-files/large.bin")));
  expect(sha256(readFileSync(partial))).toBe(sha256(LARGE));
});

const ESCAPES = [
  "../secret.txt",
  "%2e%2e/secret.txt",
  "..%2fsecret.txt",
  "sub/../../secret.txt",
  "sub%2f..%2f..%2fsecret.txt",
  "..\\secret.txt",
  "%252e%252e/secret.txt",
  "/../secret.txt",
  "a.txt%00",
  "out",
  "up/secret.txt",
  "sibling/secret.txt",
  "hidden",
  ".env",
  "%2eenv",
  ".git/config",
  "loop",
  "fifo",
  "a.txt/x",
  "x".repeat(5000),
];

test("nothing outside the directory, and no dotfile, is reachable from a front or straight from the wire", async () => {
  const peer = await greetedPeer(pair.server.port, await pair.server.issue("raw"));
  for (const [index, path] of ESCAPES.entries()) {
    const { status, text } = await rawRequest(pair.client.http, `/server/my-files/${path}`);
    expect([path, status, text.includes("SECRET")]).toEqual([path, 404, false]);
    peer.write(eventFrame(index + 1, { path: `my-files/${path}` }));
    expect([path, (await peer.reply()).status]).toEqual([path, 404]);
  }
});

test("it is read-only", async () => {
  for (const method of ["PUT", "POST", "DELETE"]) {
    const { status, headers } = await get("a.txt", {}, method);
    expect([status, headers.get("allow")]).toEqual([405, "GET, HEAD"]);
  }
});

test("a file that shrinks while it is sent is an error, and no descriptor is left open", async () => {
  const before = pair.client.process.descriptors();
  const path = join(pair.root, "sub/shrinking");
  writeFileSync(path, "");
  truncateSync(path, 2 ** 32);
  const leaving = new AbortController();
  await way.fetch("my-files/sub/shrinking", { signal: leaving.signal });
  leaving.abort();
  const response = await way.fetch("my-files/sub/shrinking");
  truncateSync(path, 10);
  await expect(response.bytes()).rejects.toThrow();
  await eventually(() => pair.client.process.descriptors() <= before);
});
