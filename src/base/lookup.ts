import { canonicalIp } from "./address.ts";
import { within } from "./wait.ts";

/** Asks the system each time. Bun's own connect would keep an answer for 30 s, and miss a server that has moved. */
export async function lookup(host: string, timeoutMs: number): Promise<string[]> {
  if (canonicalIp(host)) return [host];
  const found = await within(timeoutMs, Bun.dns.lookup(host, { backend: "libc" }), "the resolver did not answer");
  return [...new Set(found.map(({ address }) => address))];
}
