import { describe, expect, test } from "bun:test";
import { closeSync, openSync, writeSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { curl, listen, randomBytes, sha256, stalledReader } from "../harness/http.ts";
import { startLink } from "../harness/link.ts";
import { DIRECTIONS, FAST_HEARTBEATS, HANDLER, startPair, towards } from "../harness/nodes.ts";
import { eventually, exec, mustExec, spawn, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const MiB = 1 << 20;

async function hashOf(response) {
  const hasher = new Bun.CryptoHasher("sha256");
  for await (const chunk of response.body) hasher.update(chunk);
  return hasher.digest("hex");
}

describe("1 GiB", () => {
  const big = shared(() => {
    const dir = tempDir();
    const [file, block, hasher] = [
      openSync(join(dir, "big"), "w"),
      Buffer.from(randomBytes(MiB)),
      new Bun.CryptoHasher("sha256"),
    ];
    for (let index = 0; index < 1024; index++) {
      block.writeUInt32BE(index);
      writeSync(file, block);
      hasher.update(block);
    }
    closeSync(file);
    return { dir, hash: hasher.digest("hex") };
  });

  test.each(DIRECTIONS)(
    "%s crosses as a request and as a reply, whole, in under 64 MB of growth",
    async (direction) => {
      const pair = await startPair([...HANDLER, "--files", `data=${big.dir}`]);
      const way = towards(pair, direction);
      // Calls that are long over must not make the stream count as one beside other calls.
      for (let n = 0; n < 20; n++) await way.call("time/utc");
      const processes = [pair.server.process, pair.client.process];
      const before = processes.map((each) => each.memory());
      expect(JSON.parse(await mustExec(curl("-T", join(big.dir, "big"), way.url("hash"))))).toBe(big.hash);
      expect(await hashOf(await way.fetch("data/big"))).toBe(big.hash);
      for (const [index, each] of processes.entries()) expect(each.memory("VmHWM") - before[index]).toBeLessThan(64e6);
    },
  );
});

describe.each(DIRECTIONS)("%s", (direction) => {
  const pair = shared(() => startPair([...HANDLER, "--max-body", "4MiB"]));
  const way = towards(pair, direction);
  const idle = () =>
    eventually(async () => (await way.from.metric("pipe_calls")) + (await way.to.metric("pipe_calls")) === 0);

  test("a stalled reader stalls only itself, and its source is freed when it leaves", async () => {
    const names = Array.from({ length: 12 }, (_, index) => `stalled${index}`);
    const readers = names.map((name) => stalledReader(way.from.http, `${way.prefix}endless//${name}`));
    const produced = () => Promise.all(names.map((name) => way.json(`produced//${name}`)));
    let last;
    await eventually(async () => {
      const before = last;
      last = await produced();
      return last.every(Boolean) && Bun.deepEquals(before, last);
    });
    for (let count = 0; count < 100; count++) expect(await way.json("time/utc")).toBe("utc");
    const body = randomBytes(20 * MiB);
    expect(await way.json("hash", { method: "PUT", body })).toBe(sha256(body));
    expect((await (await way.fetch(`bytes//${20 * MiB}`)).bytes()).length).toBe(20 * MiB);
    // A window, and what the kernel holds for the reader's socket.
    expect(Math.max(...(await produced()))).toBeLessThan(24 * MiB);
    for (const reader of readers) reader.destroy();
    for (const name of names) await way.noted(`freed ${name}`);
    await idle();
  });

  test.each([0, 1, 65_535, 65_536, 65_537, MiB + 1])("a body of %d bytes comes back the same", async (size) => {
    const body = randomBytes(size);
    expect(sha256(await (await way.fetch("mirror", { method: "PUT", body })).bytes())).toBe(sha256(body));
    expect(
      await way.json("hash", { method: "PUT", body: new Blob([body]).stream().pipeThrough(new TransformStream()) }),
    ).toBe(sha256(body));
  });

  test("the length is in Content-Length up to 1 MiB, and in X-Event-Length beyond", async () => {
    expect((await way.call(`bytes//${MiB}`)).headers.get("content-length")).toBe(String(MiB));
    expect((await way.call(`bytes//${3 * MiB}`)).headers.get("x-event-length")).toBe(String(3 * MiB));
    expect((await way.call(`bytes//${3 * MiB}`, { method: "HEAD" })).headers.get("content-length")).toBe(
      String(3 * MiB),
    );
  });

  test("a caller that leaves fires ctx.signal", async () => {
    const leaving = new AbortController();
    way.fetch("wait//leaver", { signal: leaving.signal }).catch(() => {});
    await way.noted("waiting leaver");
    leaving.abort();
    await way.noted("aborted leaver AbortError");
    await idle();
  });

  test("a source that fails, or ends short of its length, is an error to the caller", async () => {
    const reader = spawn(curl("--no-buffer", way.url("broken//source")));
    await eventually(() => reader.stdout === "the first part");
    await way.call("open//source");
    expect(await reader.exited).not.toBe(0);
    await way.to.logged("get_broken threw Error: the source broke");
    expect(await way.call("value//short")).toMatchObject({ status: 502, delivery: "unknown" });
    expect(way.from.process.stderr).not.toContain("bunfs");
  });

  test.each(["Content-Length: 1000000", "Transfer-Encoding: chunked"])(
    "an upload that is cut short is an error to the handler (%s)",
    async (framing) => {
      const name = framing[0];
      const socket = net.connect({ host: "127.0.0.1", port: way.from.http });
      socket.write(
        `PUT ${way.prefix}hash?note=${name} HTTP/1.1\r\nHost: localhost\r\n${framing}\r\n\r\n${name === "T" ? "5\r\n" : ""}hello\r\n`,
      );
      await way.noted(`reading ${name}`);
      socket.destroy();
      await way.noted(`upload failed ${name}`);
    },
  );

  test("a reply does not wait for an upload that its handler will not read", async () => {
    const file = join(tempDir({ body: Buffer.alloc(32 * MiB) }), "body");
    expect((await exec(curl("-T", file, way.url("unread")))).stdout).toBe('"unread"');
    expect((await exec(curl("-X", "POST", "-T", file, way.url("size")))).stdout).toContain("TooLarge");
    const chunked = { method: "POST", body: Bun.file(file).stream().pipeThrough(new TransformStream()) };
    expect(await way.call("size", chunked)).toMatchObject({ status: 413, delivery: "not-sent" });
    await idle();
  });
});

test("server-sent events arrive one by one, and outlast the timeout and Bun's own", async () => {
  const pair = await startPair([...HANDLER, "--timeout", "1"]);
  const readers = DIRECTIONS.map((direction) =>
    spawn(curl("--no-buffer", "-i", towards(pair, direction).url("events//quiet"))),
  );
  await eventually(() => readers.every(({ stdout }) => /text\/event-stream.*data: first\n\n$/s.test(stdout)));
  // Bun.serve would cut a request that is quiet for about 10 s, and so this one too.
  expect((await pair.client.call("/server/wait//silence", { headers: { "x-event-timeout": "14" } })).status).toBe(504);
  for (const [index, direction] of DIRECTIONS.entries()) {
    await towards(pair, direction).call("open//quiet");
    expect(await readers[index].exited).toBe(0);
    expect(readers[index].stdout).toEndWith(`data: ${towards(pair, direction).caller}\n\n`);
  }
});

test.each(DIRECTIONS)("%s, the caller sees an error when the pipe dies mid-body", async (direction) => {
  const pair = await startPair(HANDLER, { through: startLink });
  const reader = spawn(curl("--no-buffer", towards(pair, direction).url("events//never")));
  await eventually(() => reader.stdout.includes("first"));
  pair.link.cut();
  expect(await reader.exited).not.toBe(0);
});

test("on a 200 KB/s link the pipe holds through transfers that outlast every timeout, and small calls pass them", async () => {
  const flags = [...HANDLER, ...FAST_HEARTBEATS, "--timeout", "2.5"];
  const pairs = await Promise.all(
    DIRECTIONS.map(() => startPair(flags, { through: (port) => startLink(port, { bytesPerSecond: 200_000 }) })),
  );
  const body = randomBytes(900_000);
  await Promise.all(
    DIRECTIONS.map(async (direction, index) => {
      const way = towards(pairs[index], direction);
      for (const [transfer, expected] of [
        [() => way.json("hash", { method: "PUT", body }), sha256(body)],
        [async () => (await way.call("bytes//1100000")).text.length, 1_100_000],
      ]) {
        const before = pairs[index].link.bytes;
        const moving = transfer();
        await eventually(() => pairs[index].link.bytes > before + 50_000);
        expect(await way.json("time/utc")).toBe("utc");
        // The small call came back with most of the body still to go.
        expect(pairs[index].link.bytes - before).toBeLessThan(600_000);
        expect(await moving).toBe(expected);
      }
      expect(way.to.process.stderr + way.from.process.stderr).not.toMatch(/closed|disconnected/);
    }),
  );
});

test("a small reply whose body stalls starts at the call's deadline, and still comes whole", async () => {
  const asked = Promise.withResolvers();
  const service = net.createServer((socket) => socket.once("data", () => asked.resolve(socket)));
  const pair = await startPair(["--forward", `app=http://127.0.0.1:${await listen(service)}`]);
  const started = pair.client.fetch("/server/app/", { headers: { "x-event-timeout": "2" } });
  const socket = await asked.promise;
  socket.write("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\nfirst");
  const response = await started;
  socket.end("-last");
  expect([response.status, await response.text()]).toEqual([200, "first-last"]);
});
