import { expect, test } from "bun:test";
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import tls from "node:tls";
import { openssl } from "../harness/certificates.ts";
import { startServer } from "../harness/nodes.ts";
import { startPebble } from "../harness/pebble.ts";
import { defer, eventually, freePort, tempDir } from "../harness/process.ts";
import { configFile } from "../harness/sites.ts";

const HOST = "shop.example.test";

async function startAuthority(more) {
  const [listen, redirect] = [freePort(), freePort()];
  const pebble = await startPebble(redirect, undefined, more);
  const site = { listen, redirect, acme: true, host: HOST, to: "/client/web1/app" };
  async function certificate() {
    const socket = tls.connect({ host: "127.0.0.1", port: listen, servername: HOST, ca: pebble.root });
    await once(socket, "secureConnect");
    const shown = new X509Certificate(socket.getPeerCertificate().raw);
    socket.destroy();
    return shown;
  }
  return {
    pebble,
    certificate,
    flagsWith: (values) => configFile({ ...pebble.settings, ...values, expose: [site] }).flags,
  };
}

/** Stands before Pebble, which is too old for what these tests ask. `answer` may take a request, and gets a way to pass it on. */
function before({ settings, tls: pair }, answer) {
  const proxy = Bun.serve({
    hostname: "127.0.0.1",
    port: 0,
    tls: pair,
    async fetch(request) {
      const { method, headers } = request;
      const { pathname, origin } = new URL(request.url);
      const body = method === "POST" ? await request.text() : undefined;
      const payload = body && Buffer.from(JSON.parse(body).payload, "base64url").toString();
      const options = {
        method,
        headers,
        body,
        tls: { ca: readFileSync(settings.acmeCa), serverName: "127.0.0.1" },
        keepalive: false,
      };
      const pass = () => fetch(new URL(pathname, settings.acmeDirectory), options);
      return (await answer({ pathname, origin, payload: payload && JSON.parse(payload), pass })) ?? pass();
    },
  });
  defer(() => proxy.stop(true));
  return { acmeDirectory: `https://127.0.0.1:${proxy.port}/dir` };
}

test("a CA that asks for an external account binding gets it, and without one the node says what to set", async () => {
  const key = Buffer.alloc(32, 251).toString("base64url");
  const { certificate, flagsWith } = await startAuthority({
    externalAccountBindingRequired: true,
    externalAccountMACKeys: { "kid-1": key },
  });
  const server = await startServer(flagsWith({}));
  await server.logged("Set `acmeEab`");
  await server.kill();
  const bound = await startServer(flagsWith({ acmeEab: `kid-1:${key}` }), { dir: server.dir });
  await bound.logged("Got a certificate");
  expect([(await certificate()).subjectAltName, bound.process.stderr.includes(key)]).toEqual([`DNS:${HOST}`, false]);
});

test("a CA's Retry-After puts off the next order", async () => {
  const { pebble, flagsWith } = await startAuthority();
  const until = new Date(Math.floor(Date.now() / 1000 + 3 * 86_400) * 1000);
  const problem = { type: "urn:ietf:params:acme:error:rateLimited", detail: "too many certificates" };
  const refusal = () => Response.json(problem, { status: 429, headers: { "retry-after": until.toUTCString() } });
  const server = await startServer(
    flagsWith(before(pebble, ({ payload }) => (payload?.identifiers ? refusal() : undefined))),
  );
  await server.logged("too many certificates");
  expect((await server.json("/_/status")).degraded.join()).toContain(`The next try is at ${until.toISOString()}`);
});

test("a certificate that the CA wants renewed early is replaced, under the id of RFC 9773", async () => {
  const { pebble, certificate, flagsWith } = await startAuthority();
  const [asked, replaced] = [[], []];
  const directory = before(pebble, async ({ pathname, origin, payload, pass }) => {
    if (payload?.replaces) replaced.push(payload.replaces);
    if (pathname === "/dir") return Response.json({ ...(await (await pass()).json()), renewalInfo: `${origin}/ari` });
    if (!pathname.startsWith("/ari/")) return undefined;
    const days = asked.push(pathname.slice("/ari/".length)) === 1 ? 50 : -2;
    const [start, end] = [days, days + 1].map((each) => new Date(Date.now() + each * 86_400_000));
    return Response.json({ suggestedWindow: { start, end } }, { headers: { "retry-after": "21600" } });
  });
  const server = await startServer(flagsWith(directory));
  await server.logged("Got a certificate");
  const first = await certificate();
  for (const count of [1, 2]) {
    expect(pebble.orders()).toBe(1);
    await server.kill("SIGTERM");
    await server.start();
    await eventually(() => asked.length === count);
  }
  await eventually(async () => (await certificate()).serialNumber !== first.serialNumber);
  const path = join(tempDir(), "first.pem");
  writeFileSync(path, String(first));
  const [keyId] = /([\dA-F]{2}:)+[\dA-F]{2}/.exec(
    await openssl(["x509", "-in", path, "-noout", "-ext", "authorityKeyIdentifier"]),
  );
  const serial = first.serialNumber.toUpperCase().replace(/^(?=[89A-F])/, "00");
  const id = [keyId.replaceAll(":", ""), serial].map((hex) => Buffer.from(hex, "hex").toString("base64url")).join(".");
  expect([asked, new Set(replaced)]).toEqual([[id, id], new Set([id])]);
});
