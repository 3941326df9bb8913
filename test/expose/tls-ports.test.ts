import { expect, test } from "bun:test";
import { once } from "node:events";
import tls from "node:tls";
import * as fc from "fast-check";
import { parseServerName } from "../../src/transport/tls/client-hello.ts";
import { outsideCa } from "../harness/certificates.ts";
import { startNginx } from "../harness/nginx.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { freePort, mustExec, mustRestpipe, tempDir, tool } from "../harness/process.ts";
import { isolated, startProgram } from "../harness/programs.ts";
import { dialRaw, writePieces } from "../harness/raw-http.ts";
import { buildRelease, RELEASES } from "../harness/released.ts";
import { ask, configFile, dialFrom } from "../harness/sites.ts";
import { received, serveEcho, serveTcp, through } from "../harness/tcp.ts";

/** What a real client sends first. */
async function helloFor(servername, options = {}) {
  const { promise, resolve } = Promise.withResolvers();
  const port = await serveTcp((socket) => socket.once("data", resolve));
  const socket = tls.connect({ host: "127.0.0.1", port, servername, ...options }).on("error", () => {});
  return promise.finally(() => socket.destroy());
}

function inRecords(hello, size) {
  const records = [];
  for (let at = 5; at < hello.length; at += size) {
    const part = hello.subarray(at, at + size);
    records.push(Buffer.of(22, 3, 1, part.length >> 8, part.length), part);
  }
  return Buffer.concat(records);
}

test("the parser finds the name however the hello is cut up, and never fails in another way", async () => {
  const hello = await helloFor("Web1.Example.Test");
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 2000 }), fc.nat(), (size, cut) => {
      const bytes = inRecords(hello, size);
      expect([parseServerName(bytes), parseServerName(bytes.subarray(0, cut % bytes.length))]).toEqual([
        { value: "web1.example.test", size: 0 },
        undefined,
      ]);
    }),
  );
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(250), fc.nat(255)), { maxLength: 6 }), (changes) => {
      const bytes = Buffer.from(hello);
      for (const [at, value] of changes) bytes[at] = value;
      let outcome;
      try {
        outcome = `name ${parseServerName(bytes)?.value ?? ""}`;
      } catch (error) {
        outcome = error.message;
      }
      expect(outcome).toMatch(/^(name [a-z\d_.-]*|its ClientHello is (malformed|over .*)|it does not speak TLS)$/);
    }),
    { numRuns: 20_000 },
  );
  expect(parseServerName(await helloFor(undefined)).value).toBe("");
});

test("a port chooses by name, passes every byte on, and refuses the rest", async () => {
  const listen = freePort();
  const expose = [
    { listen: `tls://${listen}`, host: "{name}.example.test", to: "/client/{name}/echo" },
    { listen: `tls://${listen}`, host: "pool.example.test", to: "/client/any:web*/echo" },
    { listen: `tls://${listen}`, host: "closed.example.test", to: "/client/web1/echo", allow: ["192.0.2.1"] },
  ];
  const server = await startServer(configFile({ expose }).flags);
  await startClient(server, "web1", ["--forward", `echo=tcp://127.0.0.1:${await serveEcho()}`]);
  const silent = dialRaw(listen);
  silent.write("\x16\x03");
  const cutOff = received(silent);
  const hello = await helloFor("web1.example.test");
  const long = Array.from({ length: 50 }, (_, n) => `${n}`.padEnd(250, "x"));
  for (const bytes of [hello, inRecords(hello, 7), await helloFor("pool.example.test", { ALPNProtocols: long })]) {
    const socket = dialRaw(listen);
    const echoed = received(socket);
    await writePieces(socket, [bytes.subarray(0, 3), 20, bytes.subarray(3, 100), 20, bytes.subarray(100)]);
    socket.end("more");
    expect((await echoed).bytes).toEqual(Buffer.concat([bytes, Buffer.from("more")]));
  }
  const huge = inRecords(Buffer.concat([Buffer.of(0, 0, 0, 0, 0, 1, 1, 0, 0), Buffer.alloc(40_000)]), 16_000);
  const refused = [
    await helloFor("nobody.example.test"),
    await helloFor("closed.example.test"),
    "GET / HTTP/1.1\r\n\r\n",
    huge,
  ];
  for (const { text } of await Promise.all(refused.map((bytes) => through(listen, bytes)))) expect(text).toBe("");
  await expect(
    once(tls.connect({ host: "127.0.0.1", port: listen, servername: "other.test" }), "secureConnect"),
  ).rejects.toThrow(/UNRECOGNIZED_NAME/i);
  expect((await cutOff).how).toBe("reset");
  for (const words of [
    "does not speak TLS",
    "is over 32768 bytes",
    "said too little",
    'no "host" there fits other.test',
  ])
    await server.logged(words);
});

test("etcd's gRPC works by name, with a key that only its host has", async () => {
  const [listen, port, peer] = [freePort(), freePort(), freePort()];
  const ca = await outsideCa();
  const { crt, key } = await ca.issue("etcd", { san: "DNS:localhost,IP:127.0.0.1" });
  const [own, peers] = [`https://127.0.0.1:${port}`, `http://127.0.0.1:${peer}`];
  const flags = {
    "data-dir": tempDir(),
    "cert-file": crt,
    "key-file": key,
    "listen-client-urls": own,
    "advertise-client-urls": own,
    "listen-peer-urls": peers,
    "initial-advertise-peer-urls": peers,
    "initial-cluster": `default=${peers}`,
  };
  await startProgram(
    [tool("etcd", "etcd-server"), ...Object.entries(flags).map(([name, value]) => `--${name}=${value}`)],
    port,
  );
  const server = await startServer(
    configFile({ expose: [{ listen: `tls://${listen}`, host: "{name}host", to: "/client/{name}/etcd" }] }).flags,
  );
  await startClient(server, "local", ["--forward", `etcd=tcp://127.0.0.1:${port}`]);
  const etcdctl = (...words) =>
    mustExec(
      [
        tool("etcdctl", "etcd-client"),
        `--endpoints=https://localhost:${listen}`,
        `--cacert=${ca.crt}`,
        "--command-timeout=30s",
        "--dial-timeout=30s",
        ...words,
      ],
      isolated(),
    );
  await etcdctl("put", "greeting", "hello");
  expect(await etcdctl("get", "greeting")).toBe("greeting\nhello\n");
});

test("nginx and HAProxy learn the visitor's address, also through a proxy before the port", async () => {
  const [nginx, haproxy, toNginx, toHaproxy, behind, outer, fromOld] = Array.from({ length: 7 }, freePort);
  await startNginx(
    `server { listen 127.0.0.1:${nginx} proxy_protocol; return 200 "$proxy_protocol_addr $proxy_protocol_port $proxy_protocol_server_port"; }`,
    nginx,
  );
  const cfg = `defaults\ntimeout connect 5s\ntimeout client 30s\ntimeout server 30s
frontend service\nmode http\nbind 127.0.0.1:${haproxy} accept-proxy\nhttp-request return status 200 content-type text/plain lf-string "%[src] %[src_port] %[dst_port]"
listen outer\nmode tcp\nbind 127.0.0.1:${outer}\nserver s 127.0.0.1:${behind} send-proxy-v2\n`;
  await startProgram([tool("haproxy"), "-db", "-f", `${tempDir({ cfg })}/cfg`], haproxy);
  const forward = Object.fromEntries(
    Object.entries({ nginx, haproxy }).map(([name, port]) => [
      name,
      { url: `tcp://127.0.0.1:${port}`, proxyProtocol: true },
    ]),
  );
  const expose = [
    { listen: `tcp://${toNginx}`, to: "/client/web1/nginx" },
    { listen: `tcp://${toHaproxy}`, to: "/client/web1/haproxy" },
    {
      listen: `tcp://${behind}`,
      to: "/client/web1/nginx",
      trustProxy: ["127.0.0.1"],
      allow: ["127.0.0.2", "2001:db8::/32"],
    },
  ];
  const server = await startServer(configFile({ expose, forward }).flags);
  await startClient(server, "web1", configFile({ forward }).flags);
  for (const port of [toNginx, toHaproxy, outer]) {
    const socket = dialFrom("127.0.0.2", port);
    expect((await ask(socket)).text).toBe(`127.0.0.2 ${socket.localPort} ${port}`);
  }
  const claim = "PROXY TCP6 2001:db8::7 2001:db8::1 7 8\r\n";
  expect((await ask(dialFrom("127.0.0.1", behind), "/", {}, claim)).text).toBe("2001:db8::7 7 8");
  const refused = [
    ask(dialFrom("127.0.0.3", outer)),
    ask(dialFrom("127.0.0.3", behind), "/", {}, claim),
    ask(dialFrom("127.0.0.1", behind)),
  ];
  expect((await Promise.all(refused)).map(({ status }) => status)).toEqual([0, 0, 0]);
  expect(
    await mustRestpipe(["connect", "/client/web1/haproxy", "--dir", server.dir], {
      stdin: Buffer.from("GET / HTTP/1.0\r\n\r\n"),
    }),
  ).toContain("\r\n127.0.0.1 ");

  const old = await startClient(server, "old", ["--expose", `tcp://${fromOld}=/server/nginx`], {
    binary: (await buildRelease(RELEASES[1])).binary,
  });
  expect((await ask(dialFrom("127.0.0.2", fromOld))).status).toBe(0);
  await old.logged("on old is too old to say it");
});
