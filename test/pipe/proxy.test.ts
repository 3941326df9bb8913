import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { readFileSync, truncateSync } from "node:fs";
import http from "node:http";
import net from "node:net";
import { join } from "node:path";
import { proxyOf } from "../../src/config/proxy.ts";
import { outsideCa } from "../harness/certificates.ts";
import { curl, listen, sha256 } from "../harness/http.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { accepts, eventually, freePort, mustExec, spawn, tempDir, tool } from "../harness/process.ts";
import { startProgram } from "../harness/programs.ts";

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
  ["fd00::/8", "fd12::1", false],
  ["10.0.0.0/9", "10.128.0.1", true],
  ["example.com.", "hub.example.com", false],
])("with NO_PROXY=%j, %s is proxied: %p", (except, host, proxied) => {
  const proxy = proxyOf({}, { HTTPS_PROXY: "proxy:3128", NO_PROXY: except });
  expect(proxy({ host, port: 1234 }) !== undefined).toBe(proxied);
});

test.each([
  [{ ALL_PROXY: "socks5h://all" }, undefined, "socks5h://all"],
  [{ ALL_PROXY: "socks5://all", HTTPS_PROXY: "upper", https_proxy: "lower" }, "wss", "http://lower/"],
  [{ HTTPS_PROXY: "secure", HTTP_PROXY: "forged" }, "ws", undefined],
  [{ http_proxy: "plain" }, "ws", "http://plain/"],
  [{ HTTPS_PROXY: "socks4://unusable", no_proxy: "hub" }, undefined, undefined],
])("with %j, a server with the scheme %p is dialled through %p", (env, scheme, proxy) => {
  expect(proxyOf({}, env)({ host: "hub", port: 1234, scheme })?.href).toBe(proxy);
});

test("a client joins and moves a large stream through microsocks, with names resolved there or here", async () => {
  const [port, ws] = [freePort(), freePort()];
  const socks = await startProgram(
    [tool("microsocks"), "-i", "127.0.0.1", "-p", port, "-u", "user", "-P", "p@ss"],
    port,
  );
  const server = await startServer([...HANDLER, "--listen-ws", ws]);
  const body = randomBytes(50 << 20);
  const ways = [
    [
      "web1",
      `localhost:${server.port}`,
      ["--proxy", `socks5://user:p%40ss@127.0.0.1:${port}`],
      {},
      `127.0.0.1:${server.port}`,
    ],
    ["web2", `ws://localhost:${ws}`, [], { ALL_PROXY: `socks5h://user:p%40ss@127.0.0.1:${port}` }, `localhost:${ws}`],
  ];
  for (const [name, address, flags, env, told] of ways) {
    await startClient(server, name, [...HANDLER, ...flags, "--join", await server.invite(name, "--server", address)], {
      dir: tempDir(),
      via: null,
      env,
    });
    expect(await server.json(`/client/${name}/hash`, { method: "PUT", body })).toBe(sha256(body));
    await socks.logged(`connected to ${told}`, 2);
  }
  for (const [name, login, words] of [
    ["web3", "user:hunter2@", "refused the credentials. Check"],
    ["web4", "", "wants other credentials. Put user:password@"],
  ]) {
    const client = await startClient(server, name, ["--proxy", `socks5://${login}127.0.0.1:${port}`], {
      connect: false,
    });
    await client.logged(`the proxy .* ${words}`);
    expect(client.process.stderr).not.toContain("hunter2");
  }
});

test("a client joins through an https:// proxy, by TLS and by a WebSocket, with a password that is not UTF-8", async () => {
  const [ca, port, site, ws] = [await outsideCa(), freePort(), freePort(), freePort()];
  const { crt, key } = await ca.issue("proxy", { purpose: "server", san: "DNS:localhost" });
  const heard = new Set();
  const tunnels = http.createServer().on("connect", (request, socket) => {
    heard.add(Buffer.from(request.headers["proxy-authorization"].slice(6), "base64").toString("latin1"));
    const far = net.connect(request.url.split(":")[1], "127.0.0.1", () => socket.write("HTTP/1.1 200 OK\r\n\r\n"));
    for (const each of [socket, far]) each.on("error", () => {});
    socket.pipe(far).pipe(socket);
  });
  const pem = join(tempDir({ pem: readFileSync(crt, "utf8") + readFileSync(key, "utf8") }), "pem");
  const relay = (from, to) => `listen l${from}\n bind 127.0.0.1:${from} ssl crt ${pem}\n server to 127.0.0.1:${to}\n`;
  const config = `defaults\n mode tcp\n${relay(port, await listen(tunnels))}${relay(site, ws)}`;
  await startProgram([tool("haproxy"), "-db", "-f", join(tempDir({ config }), "config")], port);
  const server = await startServer([...HANDLER, "--listen-ws", ws]);
  const [body, proxy] = [randomBytes(30 << 20), `https://user:p%E4ss@localhost:${port}`];
  for (const [name, address] of [
    ["web1", server.address],
    ["web2", `wss://localhost:${site}/`],
  ]) {
    await startClient(server, name, [...HANDLER, "--join", await server.invite(name, "--server", address)], {
      dir: tempDir(),
      via: null,
      env: { https_proxy: proxy, NODE_EXTRA_CA_CERTS: ca.crt },
    });
    const mirrored = await server.fetch(`/client/${name}/mirror`, { method: "PUT", body });
    expect(sha256(await mirrored.bytes())).toBe(sha256(body));
  }
  const wary = await startClient(server, "web3", ["--proxy", proxy.replace("user", "other")], { connect: false });
  await wary.logged(`the proxy localhost:${port} failed: its certificate is not trusted .*NODE_EXTRA_CA_CERTS`);
  expect([...heard]).toEqual(["user:p\xe4ss"]);
});
