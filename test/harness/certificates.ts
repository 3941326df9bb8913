import { createPublicKey, sign, X509Certificate } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { readIssuer } from "../../src/identity/ca/files.ts";
import { signLeaf } from "../../src/identity/ca/sign.ts";
import { defaultPaths } from "../../src/identity/identity.ts";
import { generationOf } from "../../src/transport/tls/serials.ts";
import { mustExec, tempDir, tool } from "./process.ts";

export const DAY_MS = 86_400_000;

/** Replaces a node's built-in certificate with one that was issued some days ago. */
export async function backdate(caDir, dir, role, name, days) {
  const { key, crt } = defaultPaths(role, dir);
  const generation = generationOf(new X509Certificate(readFileSync(crt)).serialNumber);
  const subject = { name, role, generation, publicKey: createPublicKey(readFileSync(key)) };
  writeFileSync(crt, await signLeaf(readIssuer(defaultPaths("server", caDir)), subject, Date.now() - days * DAY_MS));
}

const KEY_TYPES = { ec: ["-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-256"], rsa: ["-algorithm", "RSA"] };
const stamp = (days) => new Date(Date.now() + days * DAY_MS).toISOString().replace(/[-:T]|\.\d+/g, "");

export const openssl = (args, cwd) => mustExec([tool("openssl"), ...args], { cwd });

/** A CA made with openssl, as an operator might have. With a parent it is an intermediate. */
export async function outsideCa(name = "Example CA", parent = undefined) {
  const config =
    "[ca]\ndefault_ca=main\n[main]\ndatabase=index\nnew_certs_dir=.\nrand_serial=yes\ndefault_md=sha256\npolicy=any\nunique_subject=no\ndefault_crl_days=30\n[any]\ncommonName=optional\n";
  const dir = tempDir({ index: "", "ca.cnf": config });
  const ca = { key: join(dir, "ca.key"), crt: join(dir, "ca.crt") };
  if (parent)
    Object.assign(
      ca,
      await parent.issue(name, { extensions: "basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign,cRLSign" }),
    );
  else {
    await openssl(["genpkey", ...KEY_TYPES.ec, "-out", ca.key]);
    await openssl(["req", "-x509", "-new", "-key", ca.key, "-subj", `/CN=${name}`, "-days", "3650", "-out", ca.crt]);
  }
  const signing = ["ca", "-config", "ca.cnf", "-batch", "-cert", ca.crt, "-keyfile", ca.key];
  let count = 0;
  return Object.assign(ca, {
    async issue(
      commonName,
      { purpose, type = "ec", days = [-1, 365], extensions = "basicConstraints=CA:FALSE", san } = {},
    ) {
      const [key, crt] = ["key", "crt"].map((extension) => join(dir, `${count}.${extension}`));
      count++;
      writeFileSync(
        join(dir, "ext"),
        [extensions, purpose && `extendedKeyUsage=${purpose}Auth`, san && `subjectAltName=${san}`]
          .filter(Boolean)
          .join("\n"),
      );
      await openssl(["genpkey", ...KEY_TYPES[type], "-out", key]);
      await openssl(
        ["req", "-new", "-utf8", "-key", key, "-subj", `/CN=${commonName.replace(/[/+]/g, "\\$&")}`, "-out", "csr"],
        dir,
      );
      await openssl(
        [
          ...signing,
          "-in",
          "csr",
          "-notext",
          "-extfile",
          "ext",
          "-startdate",
          stamp(days[0]),
          "-enddate",
          stamp(days[1]),
          "-out",
          crt,
        ],
        dir,
      );
      return { key, crt, tls: { key: readFileSync(key, "utf8"), cert: readFileSync(crt, "utf8") } };
    },
    /** An identity directory. */
    async dirFor(role, commonName, options = {}) {
      const { tls } = await ca.issue(commonName, {
        purpose: role,
        san: role === "server" ? "IP:127.0.0.1" : undefined,
        ...options,
      });
      return tempDir({
        [`restpipe.${role}.key.pem`]: tls.key,
        [`restpipe.${role}.crt.pem`]: tls.cert,
        "ca.crt.pem": readFileSync(ca.crt),
      });
    },
    async crl(path, ...revoked) {
      for (const crt of revoked) await openssl([...signing, "-revoke", crt], dir);
      await openssl([...signing, "-gencrl", "-out", path], dir);
    },
  });
}

const sequence = (...parts) => {
  const content = Buffer.concat(parts);
  return Buffer.concat([Buffer.of(0x30, 0x82, content.length >> 8, content.length), content]);
};

/** Certificates as CaKit makes them for RestPipe 0.2: RSA, SHA-1, and extensions with no version, which means v1. */
export async function caKit() {
  const dir = tempDir();
  const read = (name) => readFileSync(join(dir, name), "utf8");
  async function make(name, ...more) {
    const request = [
      "req",
      "-x509",
      "-sha1",
      "-newkey",
      "rsa:2048",
      "-nodes",
      "-subj",
      `/CN=${name}`,
      "-keyout",
      `${name}.key`,
    ];
    await openssl([...request, "-out", `${name}.crt`, ...more], dir);
    const { raw } = new X509Certificate(read(`${name}.crt`));
    const end = 8 + raw.readUInt16BE(6);
    const signed = sequence(raw.subarray(13, end));
    const signature = Buffer.concat([Buffer.of(3, 0x82, 1, 1, 0), sign("sha1", signed, read("ca.key"))]);
    const text = sequence(signed, raw.subarray(end, end + 15), signature).toString("base64");
    return {
      key: read(`${name}.key`),
      cert: `-----BEGIN CERTIFICATE-----\n${text.replace(/.{1,64}/g, "$&\n")}-----END CERTIFICATE-----\n`,
    };
  }
  return {
    ...(await make("ca")),
    issue: (name) => make(name, "-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"),
  };
}
