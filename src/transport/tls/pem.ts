import { createPrivateKey, type KeyObject, X509Certificate } from "node:crypto";
import { messageOf, UserError } from "../../base/errors.ts";
import { readBytes, readText } from "../../config/read-text.ts";
import { childrenOf, elementAt } from "./der.ts";

export interface Block {
  readonly label: string;
  /** The `Proc-Type` and `DEK-Info` lines of a key encrypted the old way. */
  readonly headers: readonly string[];
  readonly der: Buffer;
}

const SEQUENCE = 0x30;

function toPem({ label, headers, der }: Block): string {
  const head = headers.length ? `${headers.join("\n")}\n\n` : "";
  return `-----BEGIN ${label}-----\n${head}${der.toString("base64").replace(/.{1,64}/g, "$&\n")}-----END ${label}-----\n`;
}

/** Takes PEM however it was wrapped, indented or commented. A DER file is one block with `derLabel`. */
export function readBlocks(path: string, what: string, derLabel: string): Block[] {
  const bytes = readBytes(path, what);
  if (bytes[0] === SEQUENCE && (bytes[1] ?? 0) > 0x60 && !bytes.includes("-----BEGIN"))
    return [{ label: derLabel, headers: [], der: bytes }];
  const text = bytes.includes("-----BEGIN") ? bytes.toString("latin1") : readText(path, what);
  // The text is split first, since a pattern that matched a whole block would run out of stack on a list of several
  // megabytes.
  const blocks = text
    .split("-----BEGIN ")
    .slice(1)
    .flatMap((part) => {
      const [label = "", body = "", end] = part.split("-----", 3);
      return end === `END ${label}` && part.includes(`${end}-----`) ? [{ label, body }] : [];
    });
  if (blocks.length !== text.split("-----BEGIN").length - 1) {
    throw new UserError(`Cannot read ${what} ${path}: a BEGIN line has no END line, so the file is cut short.`);
  }
  return blocks.map(({ label, body }) => {
    const header = /(?:Proc-Type|DEK-Info): *\S+/g;
    return {
      label,
      headers: body.match(header) ?? [],
      der: Buffer.from(body.replace(header, "").replace(/\s/g, ""), "base64"),
    };
  });
}

/** CaKit leaves out the version, which means v1, and adds extensions, which only v3 has. */
function isV1WithExtensions(der: Buffer): boolean {
  const [signed] = childrenOf(elementAt(der));
  const tags = signed ? childrenOf(signed).map(({ tag }) => tag) : [];
  return tags[0] !== 0xa0 && tags.includes(0xa3);
}

export function readCertificates(
  path: string,
  what: string,
  besideKey = true,
): [X509Certificate, ...X509Certificate[]] {
  const blocks = readBlocks(path, what, "CERTIFICATE");
  const [first, ...rest] = blocks
    .filter(({ label }) => label.endsWith("CERTIFICATE"))
    .map(({ der }) => {
      if (isV1WithExtensions(der)) {
        throw new UserError(
          `Cannot use ${what} ${path}: it is an X.509 v1 certificate with extensions, as CaKit makes for RestPipe 0.2, and current TLS libraries refuse it.\nReissue it with \`restpipe ca issue\`, with --legacy for a host that still runs 0.2.`,
        );
      }
      try {
        return new X509Certificate(der);
      } catch (error) {
        throw new UserError(`Cannot read ${what} ${path}: it is not a valid X.509 certificate (${messageOf(error)}).`);
      }
    });
  if (first) return [first, ...rest];
  const held = blocks[0]?.label.toLowerCase();
  const hint =
    besideKey && held?.endsWith("private key")
      ? " Are the key and the certificate swapped? As arguments, the key comes first."
      : "";
  throw new UserError(`Cannot read ${what} ${path}: it holds ${held ? `a ${held}, not a` : "no"} certificate.${hint}`);
}

export function holdsKey(path: string, passphrase?: string): boolean {
  try {
    return !!readKey(path, passphrase);
  } catch {
    return false;
  }
}

export function readKey(path: string, passphrase?: string, what = "the key"): KeyObject {
  const blocks = readBlocks(path, what, "PRIVATE KEY");
  const block = blocks.find(({ label }) => label.endsWith("PRIVATE KEY"));
  if (!block) {
    const held = blocks[0]?.label.toLowerCase();
    const hint =
      held === "certificate" ? " Are the key and the certificate swapped? As arguments, the key comes first." : "";
    throw new UserError(
      `Cannot read ${what} ${path}: it holds ${held ? `a ${held}, not a` : "no"} private key.${hint}`,
    );
  }
  const encrypted = block.label.startsWith("ENCRYPTED") || block.headers.length > 0;
  if (encrypted && !passphrase) {
    throw new UserError(
      `Cannot read ${what} ${path}: it is encrypted. Give its passphrase in RP_KEY_PASSPHRASE or --key-passphrase.`,
    );
  }
  let failure: unknown;
  // A DER key does not say which of the three forms it has.
  for (const label of encrypted ? [block.label] : [block.label, "EC PRIVATE KEY", "RSA PRIVATE KEY"]) {
    try {
      return createPrivateKey({ key: toPem({ ...block, label }), passphrase });
    } catch (error) {
      failure ??= error;
    }
  }
  const cause = encrypted
    ? "the passphrase is wrong"
    : `it is not an RSA or EC key in PKCS#1, SEC1 or PKCS#8 (${messageOf(failure)})`;
  throw new UserError(`Cannot read ${what} ${path}: ${cause}.`);
}

export function keyPem(key: KeyObject): string {
  return String(key.export({ type: "pkcs8", format: "pem" }));
}

export function chainPem(certificates: readonly X509Certificate[]): string {
  return certificates.map(({ raw }) => toPem({ label: "CERTIFICATE", headers: [], der: raw })).join("");
}
