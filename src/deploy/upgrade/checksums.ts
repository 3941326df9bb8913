import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { UserError } from "../../base/errors.ts";

/** A line of `sha256sum`, or of the BSD form that its `--tag` writes. */
const LINES = [/^(?<sum>[\da-f]{64}) [ *]?(?:\.\/)?(?<name>.+)$/i, /^SHA256 \((?<name>.+)\) = (?<sum>[\da-f]{64})$/i];

/** Returns whether the `SHA256SUMS` beside a file lists it. Throws `UserError` if that has another sum for it. */
export async function checkAgainstSums(path: string): Promise<boolean> {
  const sums = join(dirname(path), "SHA256SUMS");
  if (!existsSync(sums)) return false;
  const lines = (await Bun.file(sums).text()).split(/[\r\n]/).map((line) => line.trim());
  const entries = lines.flatMap((line) => LINES.map((form) => form.exec(line)?.groups));
  const listed = entries.flatMap((entry) => (entry?.name === basename(path) ? [entry.sum] : []));
  if (!listed.length) return false;
  const hasher = new Bun.CryptoHasher("sha256");
  for await (const chunk of Bun.file(path).stream()) hasher.update(chunk);
  const actual = hasher.digest("hex");
  if (listed.every((sum) => sum?.toLowerCase() === actual)) return true;
  throw new UserError(
    `${path} does not have the checksum that ${sums} gives for it. Nothing was signed. Fetch both again.`,
  );
}
