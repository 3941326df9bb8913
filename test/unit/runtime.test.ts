import { heapSize } from "bun:jsc";
import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { corked, UNCORKED_BYTES } from "../../src/runtime/corked.ts";
import { noteFreed } from "../../src/runtime/garbage.ts";
import { sendDatagram } from "../../src/runtime/libc.ts";
import { ResponseReader } from "../../src/runtime/response-reader.ts";
import { borrow, giveBack } from "../../src/runtime/spare-buffers.ts";
import { defer, tempDir } from "../harness/scratch.ts";

const RUNTIME = join(import.meta.dir, "../../src/runtime");

/** These change the process that they run in. */
function inAnotherProcess(code, env = {}) {
  const child = Bun.spawn([process.execPath, "-e", code.replaceAll("RUNTIME", RUNTIME)], { env });
  defer(() => child.kill("SIGKILL"));
  return child;
}

test("the HTTP parser gives a head, a chunked body and its trailers", () => {
  const reader = new ResponseReader(false);
  reader.push(Buffer.from("HTTP/1.1 201 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nSum: 1\r\n\r\n"));
  expect(reader).toMatchObject({ head: { status: 201, keepAlive: true }, complete: true, fields: ["Sum", "1"] });
  expect(String(Buffer.concat(reader.pieces))).toBe("hi");
});

test("a direct stream keeps its length, and has copied its bytes when it gives them back", async () => {
  const size = UNCORKED_BYTES.from;
  using server = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    fetch: () => new Response(corked(borrow(size).fill("a"))),
  });
  const response = await fetch(server.url);
  const reused = borrow(size);
  expect([response.headers.get("content-length"), reused[0]]).toEqual([String(size), 97]);
  giveBack(reused.fill("b"));
  expect(await response.text()).toBe("a".repeat(size));
});

test("freed bodies are collected", async () => {
  let held = Array.from({ length: 64 }, () => new Uint8Array(2 ** 20));
  Bun.gc(true);
  const before = heapSize();
  expect(held.splice(0)).toHaveLength(64);
  held = undefined;
  noteFreed(64 * 2 ** 20);
  await new Promise(setImmediate);
  expect(before - heapSize()).toBeGreaterThan(32 * 2 ** 20);
});

test("hidden variables are readable by name, and reach no subprocess", async () => {
  const code = `(await import("RUNTIME/environment.ts")).hideVariables(["SECRET"], ["GONE"]);
    console.log(process.env.SECRET, process.env.GONE, Bun.spawnSync(["/usr/bin/env"]).stdout.toString().trim());`;
  expect(await inAnotherProcess(code, { SECRET: "s", GONE: "g", KEPT: "k" }).stdout.text()).toBe(
    "s undefined KEPT=k\n",
  );
});

test("a forgotten module is read anew, with its imports, even after it failed", async () => {
  const dir = tempDir({ "a.ts": 'export { value } from "./b.ts";', "b.ts": "export const value = (" });
  writeFileSync(join(dir, "good.ts"), "export const value = 2;");
  const code = `const { noteModule, forgetUserModules } = await import("RUNTIME/module-cache.ts");
    noteModule("${dir}/a.ts");
    const first = await import("${dir}/a.ts").catch(() => "failed");
    require("node:fs").renameSync("${dir}/good.ts", "${dir}/b.ts");
    forgetUserModules();
    console.log(first, (await import("${dir}/a.ts")).value);`;
  const main = join(tempDir({ "cli/main.ts": code.replaceAll("RUNTIME", RUNTIME) }), "cli/main.ts");
  expect(await Bun.spawn([process.execPath, main]).stdout.text()).toBe("failed 2\n");
});

test("libc tells of a datagram that nobody takes, and makes a killed process reset its connection", async () => {
  expect(sendDatagram(join(tempDir(), "nothing"), "READY=1")).toBe(false);
  const { promise, resolve } = Promise.withResolvers();
  const server = net.createServer((socket) =>
    socket
      .on("error", ({ code }) => resolve(code))
      .on("end", resolve)
      .resume(),
  );
  await new Promise((listening) => server.listen(0, "127.0.0.1", listening));
  defer(() => void server.close());
  inAnotherProcess(`const socket = await Bun.connect({ hostname: "127.0.0.1", port: ${server.address().port}, socket: { data() {} } });
    (await import("RUNTIME/libc.ts")).resetIfKilled(socket, true);
    process.kill(process.pid, "SIGKILL");`);
  expect(await promise).toBe("ECONNRESET");
});
