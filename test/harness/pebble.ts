import { readFileSync } from "node:fs";
import { join } from "node:path";
import { outsideCa } from "./certificates.ts";
import { freePort, tempDir, tool } from "./process.ts";
import { isolated, startProgram } from "./programs.ts";

/** Let's Encrypt's test CA, for which every name is 127.0.0.1, and port 80 is `httpPort`. */
export async function startPebble(httpPort, lifeSeconds = 90 * 86_400, more = {}) {
  const [port, management, dns, dnsManagement] = [freePort(), freePort(), freePort(), freePort()];
  const ca = await outsideCa();
  const { crt, key } = await ca.issue("pebble", { san: "IP:127.0.0.1" });
  const off = ["-http01", "", "-https01", "", "-tlsalpn01", "", "-defaultIPv6", ""];
  await startProgram(
    [
      tool("pebble-challtestsrv", "pebble"),
      ...off,
      "-dns01",
      `127.0.0.1:${dns}`,
      "-management",
      `127.0.0.1:${dnsManagement}`,
    ],
    dns,
  );
  const pebble = {
    listenAddress: `127.0.0.1:${port}`,
    managementListenAddress: `127.0.0.1:${management}`,
    certificate: crt,
    privateKey: key,
    httpPort,
    tlsPort: freePort(),
    certificateValidityPeriod: lifeSeconds,
    ...more,
  };
  const path = join(tempDir({ "pebble.json": JSON.stringify({ pebble }) }), "pebble.json");
  const env = { PEBBLE_VA_NOSLEEP: "1", PEBBLE_AUTHZREUSE: "0" };
  const process = await startProgram(
    [tool("pebble"), "-config", path, "-dnsserver", `127.0.0.1:${dns}`],
    management,
    isolated(env),
  );
  return {
    process,
    tls: { cert: readFileSync(crt), key: readFileSync(key) },
    settings: { acmeDirectory: `https://127.0.0.1:${port}/dir`, acmeCa: ca.crt, acmeEmail: "ops@example.com" },
    root: await (await fetch(`https://127.0.0.1:${management}/roots/0`, { tls: { ca: readFileSync(ca.crt) } })).text(),
    orders: () => process.stdout.match(/Added order/g)?.length ?? 0,
  };
}
