import { expect, test } from "bun:test";
import { truncateSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { proxyOf } from "../../src/config/proxy.ts";
import { proxyFor } from "../../src/transport/proxy.ts";
import { curl, listen } from "../harness/http.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { accepts, eventually, freePort, mustExec, spawn, tempDir, tool } from "../harness/process.ts";

async function startTinyproxy() {
  const port = freePort();
  const dir = tempDir({
    conf: `Port ${port}\nListen 127.0.0.1\nBasicAuth user pass_word\nLogLevel Connect\nTimeout 600\n`,
  });
  const proxy = spawn([tool("tinyproxy", "tinyproxy-bin"), "-d", "-c", join(dir, "conf")]);
  await eventually(() => accepts(port));
  return { proxy, url: (credentials) => `http://${credentials}@127.0.0.1:${port}` };
}

test("a client joins and calls through tinyproxy, with flat memory over 1 GiB each way", async () => {
  const { proxy, url } = await startTinyproxy();
  const files = tempDir({ big: "" });
  truncateSync(join(files, "big"), 2 ** 30);
  const flags = ["--files", `data=${files}`];
  const server = await startServer(flags);
  const client = await startClient(server, "", [...flags, "--join", await server.invite("web1")], {
    dir: tempDir(),
    via: null,
    env: { HTTPS_PROXY: url("user:pass%5Fword") },
  });
  await eventually(() => proxy.stdout.split(`CONNECT ${server.address}`).length === 3);
  const before = client.process.memory();
  for (const target of [`${client.url}/server/data/big`, `${server.url}/client/web1/data/big`]) {
    expect(await mustExec(curl("-o", "/dev/null", "-w", "%{size_download}", target))).toBe(String(2 ** 30));
  }
  expect(client.process.memory("VmHWM") - before).toBeLessThan(64e6);
});

test("a proxy that wants other credentials is named, without the password", async () => {
  const { url } = await startTinyproxy();
  const server = await startServer();
  const anonymous = await startClient(server, "web1", ["--proxy", url("").replace("@", "")], { connect: false });
  await anonymous.logged("the proxy .* answered 407.*user:password@");
  const mistaken = await startClient(server, "web2", ["--proxy", url("user:hunter2")], { connect: false });
  await mistaken.logged("the proxy .* answered 40[17].*Check the user and password");
  expect(mistaken.process.stderr).not.toContain("hunter2");
  await startClient(server, "web3", [], {
    env: { https_proxy: url("user:wrong"), NO_PROXY: "example.com, 127.0.0.0/8" },
  });
});

test("a proxy's answer may arrive in pieces, and the proxy resolves the server's name", async () => {
  const server = await startServer(HANDLER);
  const requests = [];
  const port = await listen(
    net.createServer({ noDelay: true }, (inner) =>
      inner
        .on("error", () => {})
        .once("data", async (request) => {
          inner.pause();
          requests.push(String(request).split("\r\n")[0]);
          for (const char of "HTTP/1.0 200 Connection established\r\nVia: slow\r\n\r\n")
            await new Promise((resolve) => inner.write(char, () => setTimeout(resolve, 2)));
          inner.pipe(net.connect({ host: "127.0.0.1", port: server.port }).on("error", () => {})).pipe(inner);
        }),
    ),
  );
  const client = await startClient(server, "web1", ["--proxy", `127.0.0.1:${port}`, "--server", "hub.invalid:1234"], {
    via: null,
  });
  expect([await client.json("/server/time/utc"), requests]).toEqual(["utc", ["CONNECT hub.invalid:1234 HTTP/1.1"]]);
});

test.each([
  ["", "hub.example.com", true],
  ["*", "hub.example.com", false],
  ["example.com", "HUB.example.com", false],
  [".example.com", "example.com", false],
  ["ample.com", "hub.example.com", true],
  ["hub.example.com:1234", "hub.example.com", false],
  ["hub.example.com:99", "hub.example.com", true],
  ["10.0.0.0/8", "10.2.3.4", false],
  ["10.0.0.0/8", "11.2.3.4", true],
  ["[::1]", "::1", false],
])("with NO_PROXY=%j, %s is proxied: %p", (except, host, proxied) => {
  const proxy = proxyOf({}, { HTTPS_PROXY: "proxy:3128", NO_PROXY: except });
  expect(proxyFor(proxy, { host, port: 1234 }) !== undefined).toBe(proxied);
});
