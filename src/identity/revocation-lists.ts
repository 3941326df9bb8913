import { messageOf, UserError } from "../base/errors.ts";
import { readBlocks } from "../transport/pem.ts";

export type RevocationTest = (serial: string, der: Uint8Array) => boolean;

export async function loadRevocations(path: string | undefined): Promise<RevocationTest> {
  if (!path) return () => false;
  const lists = readBlocks(path, "the CRL", "X509 CRL").flatMap(({ label, der }) =>
    label === "X509 CRL" ? [der] : [],
  );
  try {
    if (!lists.length) throw new Error("it holds no revocation list");
    return (await import("./sign.ts")).readRevocations(lists);
  } catch (error) {
    throw new UserError(`Cannot read the CRL ${path}: ${messageOf(error)}.`);
  }
}
