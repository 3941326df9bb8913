import { describe, expect, test } from "bun:test";
import { X509Certificate } from "node:crypto";
import { existsSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { openssl, outsideCa } from "../harness/certificates.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const failure = (code, message) => ({ code, stderr: expect.stringMatching(message) });

describe("the built-in CA", () => {
  const ca = shared(async () => {
    const dir = join(tempDir(), "ca");
    await mustRestpipe(["ca", "init", "--dir", dir]);
    return { dir, run: (...args) => restpipe(["ca", ...args, "--dir", dir]) };
  });

  test.each([
    ["client", "sslclient", "sslserver"],
    ["server", "sslserver", "sslclient"],
  ])("issues a P-256 certificate that serves only as a %s", async (role, purpose, other) => {
    const out = join(tempDir(), "out");
    expect((await ca.run("issue", `A-${role}`, "--role", role, "--out", out)).code).toBe(0);
    const crt = join(out, `restpipe.${role}.crt.pem`);
    const certificate = new X509Certificate(readFileSync(crt));
    expect([certificate.subject, certificate.publicKey.asymmetricKeyDetails.namedCurve]).toEqual([
      `CN=a-${role}`,
      "prime256v1",
    ]);
    expect(Math.round((certificate.validToDate - Date.now()) / 86_400_000)).toBe(365);
    expect(statSync(join(out, `restpipe.${role}.key.pem`)).mode & 0o777).toBe(0o600);
    expect(existsSync(join(out, "ca.key.pem"))).toBe(false);
    const verify = (use) =>
      openssl(["verify", "-x509_strict", "-purpose", use, "-CAfile", join(out, "ca.crt.pem"), crt]);
    expect(await verify(purpose)).toContain("OK");
    await expect(verify(other)).rejects.toThrow(/purpose/);
    expect(JSON.parse((await ca.run("list", "--json")).stdout)).toContainEqual(
      expect.objectContaining({ name: `a-${role}`, role, state: "valid" }),
    );
  });

  test.each([
    ["10.0.0.1", /IP address/],
    ["::1", /IP address/],
    ["127.1", /IP address/],
    ["Server", /reserved/],
    ["web*", /cannot be used/],
    ["../x", /cannot be used/],
  ])("refuses the name %s", async (name, message) => {
    expect(await ca.run("issue", name, "--out", join(tempDir(), "out"))).toMatchObject(failure(2, message));
  });

  test("never overwrites a key", async () => {
    const out = tempDir();
    await ca.run("issue", "web1", "--out", out);
    const keys = () =>
      [join(out, "restpipe.client.key.pem"), join(ca.dir, "ca.key.pem")].map((path) => readFileSync(path, "utf8"));
    const before = keys();
    expect(await ca.run("issue", "web2", "--out", out)).toMatchObject(failure(1, /never overwrites/));
    expect(await ca.run("init")).toMatchObject(failure(1, /already a CA/));
    expect(keys()).toEqual(before);
  });

  test("is not made by accident in the wrong directory", async () => {
    const dir = tempDir();
    expect(await restpipe(["ca", "issue", "web1", "--out", join(dir, "out"), "--dir", dir])).toMatchObject(
      failure(1, /There is no CA in/),
    );
    expect(await restpipe(["server", "--dir", dir, "--crt-file", "mine.pem"])).toMatchObject(
      failure(1, /Cannot read the key/),
    );
    expect(existsSync(join(dir, "ca.key.pem"))).toBe(false);
  });

  test("records the server to dial in an issued directory", async () => {
    const server = await startServer();
    const dir = await server.issue("web1", "--server", server.address);
    await startClient(server, "", [], { dir, via: null });
    const [shown] = JSON.parse(await mustRestpipe(["identity", "show", "--json", "--dir", dir]));
    expect(shown).toMatchObject({ role: "client", name: "web1", servers: [server.address], renewsItself: true });
  });
});

describe("certificates from elsewhere", () => {
  const world = shared(async () => {
    const root = await outsideCa();
    const intermediate = await outsideCa("Intermediate", root);
    const server = await startServer([], { dir: await root.dirFor("server", "hub", { type: "rsa" }) });
    return { root, intermediate, server, rsa: await root.issue("web1", { type: "rsa" }), ec: await root.issue("web1") };
  });
  const text = (path) => readFileSync(path, "utf8");
  const set = (files, { dir = join(tempDir(), "id"), role = "client", env } = {}) => {
    const from = tempDir(files);
    return restpipe(["identity", "set", role, ...Object.keys(files).map((name) => join(from, name)), "--dir", dir], {
      env,
    });
  };
  const encrypt = ["-aes256", "-passout", "pass:sesame"];
  const der = async (args) => {
    const out = join(tempDir(), "der");
    await openssl([...args, "-outform", "DER", "-out", out]);
    return readFileSync(out);
  };

  const FORMS = {
    "RSA PKCS#1": async ({ rsa }) => [await openssl(["rsa", "-traditional", "-in", rsa.key]), text(rsa.crt)],
    "EC SEC1 with parameters": async ({ ec }) => [
      (await openssl(["ecparam", "-name", "prime256v1"])) + (await openssl(["ec", "-in", ec.key])),
      text(ec.crt),
    ],
    "encrypted PKCS#8": async ({ ec }) => [await openssl(["pkey", "-in", ec.key, ...encrypt]), text(ec.crt)],
    "encrypted PKCS#1": async ({ rsa }) => [
      await openssl(["rsa", "-traditional", "-in", rsa.key, ...encrypt]),
      text(rsa.crt),
    ],
    "CRLF and a BOM": async ({ ec }) => [ec.key, ec.crt].map((path) => `\ufeff${text(path).replaceAll("\n", "\r\n")}`),
    "UTF-16": async ({ ec }) => [ec.key, ec.crt].map((path) => Buffer.from(`\ufeff${text(path)}`, "utf16le")),
    "one file with a text dump": async ({ ec }) =>
      Array(2).fill(text(ec.key) + (await openssl(["x509", "-text", "-in", ec.crt]))),
    DER: async ({ ec }) => [await der(["pkey", "-in", ec.key]), await der(["x509", "-in", ec.crt])],
    "a chain, intermediate first": async ({ intermediate }) => {
      const { tls } = await intermediate.issue("web1");
      return [tls.key, text(intermediate.crt) + tls.cert];
    },
  };

  test.each(Object.keys(FORMS))("%s installs and connects", async (form) => {
    const [key, crt] = await FORMS[form](world);
    const dir = join(tempDir(), "id");
    expect(
      await set({ key, crt, ca: text(world.root.crt) }, { dir, env: { RP_KEY_PASSPHRASE: "sesame" } }),
    ).toMatchObject({ code: 0, stderr: "" });
    const client = await startClient(world.server, "", [], { dir });
    expect((await client.call("/server/time")).status).toBe(200);
  });

  /** Cuts the version field out of a certificate, which leaves v1 with extensions. */
  function asCaKitWouldMakeIt(path) {
    const raw = Buffer.from(new X509Certificate(readFileSync(path)).raw);
    raw.writeUInt16BE(raw.readUInt16BE(2) - 5, 2);
    raw.writeUInt16BE(raw.readUInt16BE(6) - 5, 6);
    return `-----BEGIN CERTIFICATE-----\n${Buffer.concat([raw.subarray(0, 8), raw.subarray(13)]).toString("base64")}\n-----END CERTIFICATE-----\n`;
  }

  test.each([
    [
      "a key that does not match",
      async ({ ec, rsa }) => ({ key: text(ec.key), crt: text(rsa.crt) }),
      /does not match the certificate/,
    ],
    [
      "swapped key and certificate",
      async ({ ec }) => ({ key: text(ec.crt), crt: text(ec.key) }),
      /key and the certificate swapped/,
    ],
    [
      "an expired certificate",
      async ({ root }) => root.issue("a", { days: [-9, -2] }).then(({ tls }) => ({ key: tls.key, crt: tls.cert })),
      /expired on \d{4}-/,
    ],
    [
      "a server's certificate",
      async ({ root }) => root.issue("a", { purpose: "server" }).then(({ tls }) => ({ key: tls.key, crt: tls.cert })),
      /not for use as a client/,
    ],
    [
      "a missing passphrase",
      async ({ ec }) => ({ key: await openssl(["pkey", "-in", ec.key, ...encrypt]), crt: text(ec.crt) }),
      /encrypted.*RP_KEY_PASSPHRASE/,
    ],
    [
      "a file that is cut short",
      async ({ ec }) => ({ key: text(ec.key), crt: text(ec.crt).slice(0, 200) }),
      /cut short/,
    ],
    [
      "a leaf given as the CA",
      async ({ ec }) => ({ key: text(ec.key), crt: text(ec.crt), ca: text(ec.crt) }),
      /not a CA/,
    ],
    [
      "a CaKit certificate",
      async ({ rsa }) => ({ key: text(rsa.key), crt: asCaKitWouldMakeIt(rsa.crt) }),
      /v1 certificate with extensions, as CaKit.*\nReissue/,
    ],
  ])("%s gets its own message, and nothing is installed", async (_, make, message) => {
    const dir = join(tempDir(), "id");
    const { key, crt, ca = text(world.root.crt) } = await make(world);
    expect(await set({ key, crt, ca }, { dir })).toMatchObject(failure(1, message));
    expect(existsSync(dir)).toBe(false);
  });

  test("another key is not installed over one that is there", async () => {
    const dir = await world.root.dirFor("client", "web1");
    const before = text(join(dir, "restpipe.client.key.pem"));
    expect(await set({ key: text(world.ec.key), crt: text(world.ec.crt) }, { dir })).toMatchObject(
      failure(1, /never overwrites/),
    );
    expect(text(join(dir, "restpipe.client.key.pem"))).toBe(before);
  });

  test("a client refuses to start without a CA, or with no identity at all", async () => {
    const dir = await world.root.dirFor("client", "web1");
    rmSync(join(dir, "ca.crt.pem"));
    expect(await restpipe(["client", "--dir", dir, "--http", "off"])).toMatchObject(
      failure(1, /There is no CA certificate at/),
    );
    expect(await restpipe(["client", "--dir", tempDir(), "--http", "off"])).toMatchObject(
      failure(1, /no client identity.*\n.*ca invite/),
    );
  });

  test("a damaged ledger stops the server, since it may hold revocations, and is left as it is", async () => {
    const dir = await world.root.dirFor("server", "hub");
    writeFileSync(join(dir, "ledger.db"), "not a database, but somebody's data".repeat(50));
    expect(await restpipe(["server", "--dir", dir, "--http", "off"])).toMatchObject(
      failure(1, /ledger.db: it is damaged/),
    );
    expect(text(join(dir, "ledger.db"))).toStartWith("not a database");
  });
});
