import { describe, expect, test } from "bun:test";
import { once } from "node:events";
import { existsSync, statSync, writeFileSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { curl, randomBytes, rawRequest, sha256 } from "../harness/http.ts";
import { HANDLER, startClient, startPair, startServer } from "../harness/nodes.ts";
import { freePort, mustExec, restpipe, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

describe("with --http-token", () => {
  const pair = shared(() => startPair([...HANDLER, "--http-token", "s3cret", "--log-level", "debug", "--access-log"]));
  const request = (headers) => pair.server.call("/client/web1/request?key=in-query", { headers });

  test.each([{}, { authorization: "Bearer wrong" }, { authorization: "Bearer s3cre" }, { authorization: "s3cret" }])(
    "%j is 401",
    async (headers) => {
      const result = await request(headers);
      expect(result).toMatchObject({ status: 401, code: 254, delivery: "not-sent" });
      expect(result.headers.get("www-authenticate")).toStartWith("Bearer");
    },
  );

  test("the token never crosses the pipe or reaches a log, and leaves room for a service's own credentials", async () => {
    expect((await request({ authorization: "bearer s3cret", host: "any.example" })).text).toMatch(
      /^(?!.*s3cret).*in-query/,
    );
    const { json, text } = await request({ "x-restpipe-token": "s3cret", authorization: "Basic abc" });
    expect(json.headers.authorization).toBe("Basic abc");
    expect(text).not.toContain("s3cret");
    await pair.client.logged("GET request", 2);
    expect(pair.server.process.stderr + pair.client.process.stderr).not.toMatch(/s3cret|in-query|PRIVATE KEY/);
  });

  test("only the health check and the empty page are open", async () => {
    const statuses = ["health", "", "clients", "metrics", "status", "events"].map(
      async (path) => (await pair.server.call(`/_/${path}`)).status,
    );
    expect(await Promise.all(statuses)).toEqual([200, 200, 401, 401, 401, 401]);
  });
});

describe("with no token on TCP", () => {
  const pair = shared(() => startPair([...HANDLER, "--http-host", "hub.example.com"]));
  const get = (...headers) => rawRequest(pair.server.http, "/client/web1/time/utc", { headers });

  test.each(["localhost:8234", "127.0.0.1", "[::1]:80", "10.1.2.3:8234", "rpserver.local", "HUB.example.com:443"])(
    "the Host %s is served",
    async (host) => {
      expect((await get(`Host: ${host}`)).status).toBe(200);
    },
  );

  test.each([
    "evil.example",
    "localhost.evil.example",
    "127.0.0.1.evil.example",
    "local",
    "hub.example.com.evil.example",
  ])("the Host %s is 403, naming the flag", async (host) => {
    expect(await get(`Host: ${host}`)).toMatchObject({ status: 403, text: expect.stringContaining("--http-host") });
  });

  test.each([
    [["Sec-Fetch-Site: cross-site"], 403],
    [["Sec-Fetch-Site: same-site"], 403],
    [["Origin: https://evil.example"], 403],
    [["Origin: http://localhost:3000"], 403],
    [["Origin: null"], 403],
    [["User-Agent: Mozilla/5.0", "Referer: http://evil.example/"], 403],
    [["Origin: http://localhost"], 200],
    [["Sec-Fetch-Site: none"], 200],
    [["Sec-Fetch-Site: same-origin"], 200],
  ])("%j is %d", async (headers, status) => {
    expect((await get("Host: localhost", ...headers)).status).toBe(status);
  });

  test("a URL or headers that are too long are refused quickly", async () => {
    expect((await rawRequest(pair.server.http, `/client/web1/args//${"a".repeat(70_000)}`)).status).toBe(431);
    expect((await get("Host: localhost", `X-Big: ${"a".repeat(70_000)}`)).status).toBe(431);
    expect((await get("Host: localhost", `Cookie: ${"a".repeat(8000)}`)).status).toBe(200);
  });
});

describe("on a unix socket", () => {
  test("a stale socket is cleared, a live one is left alone, and a clean stop removes it", async () => {
    const http = join(tempDir(), "front.sock");
    const server = await startServer(["--http-mode", "640", "--http-group", String(process.getgid())], { http });
    await startClient(server, "web1");
    expect(statSync(http).mode & 0o777).toBe(0o640);
    await server.kill();
    expect(existsSync(http)).toBe(true);
    await server.start();
    const second = await restpipe([
      "server",
      "--dir",
      server.dir,
      "--listen",
      `127.0.0.1:${freePort()}`,
      "--http",
      `unix:${http}`,
    ]);
    expect(second).toMatchObject({ code: 1, stderr: expect.stringContaining("something else is listening") });
    expect((await server.call("/client/web1/time", { headers: { host: "any.example" } })).status).toBe(200);
    await server.kill("SIGTERM");
    expect(existsSync(http)).toBe(false);
  });

  test("a file that is not a socket is never removed", async () => {
    const path = join(tempDir(), "notes.txt");
    writeFileSync(path, "mine");
    await expect(startServer([], { http: path })).rejects.toThrow("is not a socket");
    expect(await Bun.file(path).text()).toBe("mine");
  });
});

test("a reply that the socket cannot take at once arrives whole, and one that is left unread does not delay a stop", async () => {
  const { server } = await startPair([...HANDLER, "--drain", "600"]);
  await server.kill();
  const path = join(tempDir(), "front.sock");
  await server.start(["--http", `unix:${path}`]);
  const request = "GET /client/web1/bytes//1000000 HTTP/1.1\r\nHost: localhost\r\n\r\n";
  const leaver = net.connect(path).on("error", () => {});
  leaver.write(request);
  await new Promise((resolve) => leaver.once("data", resolve));
  leaver.destroy();
  const url = "http://localhost/client/web1/bytes//1000000";
  const slowly = curl("--unix-socket", path, "--limit-rate", "4M", "-w", "%header{content-length}", url, url);
  expect((await mustExec(slowly)) === `${"x".repeat(1_000_000)}1000000`.repeat(2)).toBe(true);
  expect(await server.kill("SIGTERM")).toBe(0);
});

test("a reply that waits for its reader keeps its bytes while others pass through the same buffers", async () => {
  const bodies = [1_000_000, 1_000_000, 700_000, 70_000, 1_048_576, 900_000].map(randomBytes);
  const { server } = await startPair(["--files", `files=${tempDir({ ...bodies })}`]);
  await server.kill();
  const path = join(tempDir(), "front.sock");
  await server.start(["--http", `unix:${path}`]);
  const sockets = [];
  for (const index of bodies.keys()) {
    const socket = net.connect(path);
    socket.write(`GET /client/web1/files/${index} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
    await once(socket, "readable");
    sockets.push(socket);
  }
  for (const [index, body] of bodies.entries()) {
    let all = Buffer.alloc(0);
    const received = () => all.subarray(all.indexOf("\r\n\r\n") + 4);
    for await (const piece of sockets[index]) {
      all = Buffer.concat([all, piece]);
      if (received().length >= body.length) break;
    }
    expect(sha256(received())).toBe(sha256(body));
  }
});
