import { expect, test } from "bun:test";
import { once } from "node:events";
import { join } from "node:path";
import tls from "node:tls";
import { fakeClock } from "../harness/clock.ts";
import { startNats, together } from "../harness/cluster.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { startPebble } from "../harness/pebble.ts";
import { defer, eventually, freePort, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { ask, configFile, dialFrom, mirrorService } from "../harness/sites.ts";

const DAY = 86_400;

async function start(site, { life, flags = [], ...options } = {}) {
  const [listen, redirect] = [freePort(), freePort()];
  const pebble = await startPebble(redirect, life);
  const values = { ...pebble.settings, expose: [{ listen, redirect, acme: true, to: "/client/web1/app", ...site }] };
  const config = configFile(values);
  const server = await startServer([...config.flags, ...flags], options);
  await startClient(server, "web1", ["--forward", `app=http://127.0.0.1:${await mirrorService()}`]);
  /** Rejects unless the certificate is the CA's, for that name. */
  async function open(servername, port = listen) {
    const socket = tls.connect({ host: "127.0.0.1", port, servername, ca: pebble.root });
    defer(() => socket.destroy());
    await once(socket, "secureConnect");
    return socket;
  }
  const serial = async (name) => (await open(name)).getPeerCertificate().serialNumber;
  return { pebble, server, config, values, listen, redirect, open, serial };
}

test("a site gets its certificate, redirects, and keeps it through a restart and a restore", async () => {
  const host = "shop.example.test";
  const { pebble, server, config, listen, redirect, open, serial } = await start({ host });
  expect((await ask(await open(host), "/", { Host: host })).asked.fields["x-forwarded-proto"]).toBe("https");
  const plain = (target, Host) => ask(dialFrom("127.0.0.1", redirect), target, { Host });
  expect((await plain("/a%20b?c=d", host)).get("location")).toBe(`https://${host}:${listen}/a%20b?c=d`);
  expect((await plain("/", "other.example.test")).status).toBe(404);
  expect((await plain(`/.well-known/acme-challenge/${"a".repeat(43)}`, host)).status).toBe(404);
  expect(await server.metric("acme_certificates")).toBe(1);
  expect((await restpipe(["doctor", "--dir", server.dir, ...config.flags])).stdout).toContain("1 certificate(s)");

  const [first, archive, dir] = [await serial(host), join(tempDir(), "hub.tar.gz"), join(tempDir(), "hub")];
  await mustRestpipe(["backup", archive, "--dir", server.dir]);
  await server.kill();
  await mustRestpipe(["restore", archive, "--dir", dir]);
  await startServer(config.flags, { dir });
  expect([await serial(host), pebble.orders()]).toEqual([first, 1]);
});

test("with {name}, only known clients get a certificate, and each one once", async () => {
  const { pebble, server, open } = await start({ host: "{name}.example.test", to: "/client/{name}/app" });
  await server.logged("becomes public");
  await server.issue("gone");
  await server.ca("revoke", "gone");
  await server.invite("invited");
  for (const name of ["nobody", "gone", "invited", "web1.web1", "xn--a"])
    await expect(open(`${name}.example.test`)).rejects.toThrow();
  expect(pebble.orders()).toBe(0);
  const sockets = await Promise.all(["web1", "WEB1", "web1"].map((name) => open(`${name}.example.test`)));
  expect([(await ask(sockets[0], "/", { Host: "web1.example.test" })).status, pebble.orders()]).toEqual([200, 1]);
});

test("a CA that is not trusted is named as the cause, and a restart with that mended tries at once", async () => {
  const { pebble, server, config, values, open } = await start({ host: "a.example.test" });
  await open("a.example.test");
  await server.kill();
  const expose = [{ ...values.expose[0], host: "b.example.test" }];
  config.set({ acmeDirectory: pebble.settings.acmeDirectory, expose });
  await server.start();
  await server.logged("Cannot get a certificate for b.example.test: .*(issuer|verify)");
  expect(server.process.stderr).not.toContain("port 80");
  await server.kill();
  // With no email, too.
  config.set({ ...values, acmeEmail: undefined, expose });
  await server.start();
  expect((await open("b.example.test")).authorized).toBe(true);
});

test("a certificate is renewed early and swapped under open connections", async () => {
  const host = "shop.example.test";
  const { open, serial } = await start({ host }, { life: 9 });
  const [socket, first] = [await open(host), await serial(host)];
  const expires = Date.parse(socket.getPeerCertificate().valid_to);
  await eventually(async () => (await serial(host)) !== first);
  expect(Date.parse((await open(host)).getPeerCertificate().valid_from)).toBeLessThan(expires);
  expect((await ask(socket, "/", { Host: host })).status).toBe(200);
});

test("while the CA fails the old certificate serves, and neither visitors nor restarts hasten the next try", async () => {
  const [host, clock] = ["shop.example.test", fakeClock()];
  const { pebble, server, config, values, serial } = await start({ host }, { env: clock.env });
  const first = await serial(host);
  // The CA no longer finds the site.
  await config.reload(server, { ...values, expose: [{ ...values.expose[0], redirect: freePort() }] });
  clock.set(61 * DAY);
  await server.logged(`Cannot get a certificate for ${host}`);
  expect([await server.metric("acme_failing"), await serial(host)]).toEqual([1, first]);
  expect(await restpipe(["doctor", "--dir", server.dir, ...config.flags])).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("The last order"),
  });
  await server.kill();
  await server.start();
  await server.logged("Cannot get a certificate");
  expect([await serial(host), pebble.orders()]).toEqual([first, 2]);
  clock.set(61 * DAY + 301);
  await eventually(() => pebble.orders() === 3);
  await server.logged("Cannot get a certificate", 2);
  // The CA goes by the true time.
  clock.set(0);
  await config.reload(server, values);
  await eventually(async () => (await serial(host)) !== first);
  expect(await server.metric("acme_failing")).toBe(0);
});

test("in a cluster behind one address, whichever server the CA reaches answers for the other", async () => {
  const { flags } = await startNats();
  const host = "web1.example.test";
  const { server, values, open } = await start({ host: "{name}.example.test", to: "/client/{name}/app" }, { flags });
  const listen = freePort();
  const config = configFile({ ...values, expose: [{ ...values.expose[0], listen, redirect: freePort() }] });
  const other = await startServer([...config.flags, ...flags], { dir: await server.issue("hub2", "--role", "server") });
  await together([server, other]);
  const socket = await eventually(() => open(host, listen));
  expect((await ask(socket, "/", { Host: host })).status).toBe(200);
  expect((await ask(await open(host), "/", { Host: host })).status).toBe(200);
});
