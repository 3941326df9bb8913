import { messageOf, UserError } from "../base/errors.ts";
import { bufferOf } from "../event/body.ts";
import { childrenOf, type DerElement, elementAt } from "../transport/tls/der.ts";
import { readBlocks } from "../transport/tls/pem.ts";

export type RevocationTest = (serial: string, der: Uint8Array) => boolean;

const INTEGER = 0x02;
const SEQUENCE = 0x30;
const UTC_TIME = 0x17;
const GENERALIZED_TIME = 0x18;

function plain(serial: string): string {
  return serial.toUpperCase().replace(/^0+/, "");
}

/** The fields of a certificate or a list that are signed. */
function signedFieldsOf(der: Uint8Array): DerElement[] {
  const whole = elementAt(bufferOf(der));
  const [signed, , signature] = childrenOf(whole);
  if (!signed || !signature || whole.size > der.length) throw new Error("it is cut short");
  return childrenOf(signed);
}

/** RFC 5280 section 7.1: names are alike whatever their case, their spacing and their kind of string. */
function issuerOf(fields: readonly DerElement[]): string {
  // In both a certificate and a list, the algorithm comes first and the issuer second.
  const name = fields.filter(({ tag }) => tag === SEQUENCE)[1];
  if (!name) throw new Error("it names no issuer");
  const attributes = childrenOf(name).flatMap(childrenOf).map(childrenOf);
  const textOf = (value?: DerElement): string =>
    String(value?.content).replaceAll("\0", "").trim().replace(/\s+/g, " ");
  return attributes
    .map(([type, value]) => `${type?.content.toString("hex")}=${textOf(value).toLowerCase()}`)
    .join("\n");
}

/** RFC 5280 section 5.1. */
function serialsOf(fields: readonly DerElement[]): string[] {
  if (!fields.some(({ tag }) => tag === UTC_TIME || tag === GENERALIZED_TIME))
    throw new Error("it is not a revocation list");
  const entries = fields.filter(({ tag }) => tag === SEQUENCE)[2];
  return (entries ? childrenOf(entries) : []).map(({ content }) => {
    const serial = elementAt(content);
    if (serial.tag !== INTEGER) throw new Error("an entry has no serial number");
    return plain(serial.content.toString("hex"));
  });
}

/** Returns a test of a certificate against the lists in a file. Throws `UserError`. */
export async function loadRevocations(path: string | undefined): Promise<RevocationTest> {
  if (!path) return () => false;
  const lists = readBlocks(path, "the CRL", "X509 CRL").filter(({ label }) => label === "X509 CRL");
  try {
    if (!lists.length) throw new Error("it holds no revocation list");
    const read = lists
      .map(({ der }) => signedFieldsOf(der))
      .map((fields) => ({ serials: new Set(serialsOf(fields)), issuer: issuerOf(fields) }));
    return (serial, der) =>
      read.some(({ serials, issuer }) => serials.has(plain(serial)) && issuer === issuerOf(signedFieldsOf(der)));
  } catch (error) {
    throw new UserError(`Cannot read the CRL ${path}: ${messageOf(error)}.`);
  }
}
