import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import net from "node:net";
import { join } from "node:path";
import { codeIn } from "../harness/docs.ts";
import { sha256 } from "../harness/http.ts";
import { startNginx } from "../harness/nginx.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { freePort, tempDir, tool } from "../harness/process.ts";
import { startProgram } from "../harness/programs.ts";
import { serveTcp } from "../harness/tcp.ts";

/** Carries connections to a port from another loopback address, as if their client were on that host. */
const from = (localAddress, port, first = "") =>
  serveTcp((inner) => {
    const outer = net.connect({ host: "127.0.0.1", port, localAddress }).on("error", () => inner.destroy());
    outer.write(first);
    inner.pipe(outer).pipe(inner);
  });
const addressOf = async (server, name) => (await server.json(`/_/clients/${name}`)).address;

test.each(["send-proxy", "send-proxy-v2"])(
  "behind HAProxy with %s, clients join and keep their addresses, and health checks leave the log quiet",
  async (version) => {
    const [ws, port, wsPort] = [freePort(), freePort(), freePort()];
    const server = await startServer([...HANDLER, "--proxy-protocol", "127.0.0.1/31", "--listen-ws", ws]);
    const listen = (name, bind, target, more) =>
      `${codeIn("docs/networks.md", "haproxy")[0].replace("restpipe", name).replace(":1234", `127.0.0.1:${bind}`).replace("10.0.0.11:1234", `127.0.0.1:${target}`).replace("send-proxy-v2 check", `${version} check inter 20ms`)}  option log-health-checks\n  log stderr local0\n  ${more}\n`;
    const config =
      listen(
        "plain",
        port,
        server.port,
        `server deep 127.0.0.1:${server.port} backup ${version} check check-ssl check-send-proxy verify none inter 20ms`,
      ) + listen("ws", wsPort, ws, "option httpchk GET /_/health");
    const haproxy = await startProgram([tool("haproxy"), "-db", "-f", join(tempDir({ cfg: config }), "cfg")], port);
    for (const check of ["plain/hub1", "plain/deep", "ws/hub1"]) await haproxy.logged(`${check} succeeded`);
    const body = randomBytes(50 << 20);
    for (const [name, address, url] of [
      ["web1", "127.0.0.7", `127.0.0.1:${await from("127.0.0.7", port)}`],
      ["web2", "127.0.0.8", `ws://127.0.0.1:${await from("127.0.0.8", wsPort)}`],
    ]) {
      await startClient(server, "", [...HANDLER, "--join", await server.invite(name, "--server", url)], {
        dir: tempDir(),
        via: null,
        env: { ME: name },
      });
      expect([await addressOf(server, name), await server.json(`/client/${address}/me`)]).toEqual([address, name]);
      expect(sha256(await (await server.fetch(`/client/${name}/mirror`, { method: "PUT", body })).bytes())).toBe(
        sha256(body),
      );
    }
    await startClient(server, "direct");
    expect([
      server.process.stderr.match(/^.* (warn|error) .*/gm),
      await server.metric("connections_refused_total"),
    ]).toEqual([null, 0]);
  },
);

test("a forged header from an address that is not listed changes nothing", async () => {
  const ws = freePort();
  const server = await startServer(["--proxy-protocol", "127.0.0.9", "--listen-ws", ws]);
  const header = "PROXY TCP4 192.0.2.1 127.0.0.1 1 2\r\n";
  const forger = await startClient(server, "forger", [], {
    via: await from("127.0.0.5", server.port, header),
    connect: false,
  });
  await Promise.all([forger.logged("Cannot connect"), server.logged("not in --proxy-protocol address=127.0.0.5")]);
  await startClient(server, "honest", [], { via: await from("127.0.0.5", server.port) });
  for (const [name, source, claimed] of [
    ["listed", "127.0.0.9", "192.0.2.1, 192.0.2.2, 127.0.0.9"],
    ["unlisted", "127.0.0.6", "192.0.2.1"],
  ]) {
    const port = freePort();
    const location = `proxy_pass http://127.0.0.1:${ws}; proxy_bind ${source}; proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; proxy_set_header X-Forwarded-For "${claimed}";`;
    await startNginx(
      `server { listen 127.0.0.1:${port}; location / { ${location} proxy_set_header Connection upgrade; } }`,
      port,
    );
    await startClient(server, name, ["--server", `ws://127.0.0.1:${port}`], { via: null });
  }
  expect(await Promise.all(["forger", "honest", "listed", "unlisted"].map((name) => addressOf(server, name)))).toEqual([
    null,
    "127.0.0.5",
    "192.0.2.2",
    "127.0.0.6",
  ]);
});
