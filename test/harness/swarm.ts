import { sign, X509Certificate } from "node:crypto";
import { backoffMs } from "../../src/base/backoff.ts";
import { Gate } from "../../src/base/gate.ts";
import { BufferBudget } from "../../src/event/buffer-budget.ts";
import { jsonReply } from "../../src/event/failure.ts";
import { readIssuer } from "../../src/identity/ca/files.ts";
import { defaultPaths } from "../../src/identity/identity.ts";
import { BUILT_IN_SERVER_NAME } from "../../src/identity/names/syntax.ts";
import { connect, REDIAL } from "../../src/pipe/dialler.ts";
import { Heartbeats } from "../../src/pipe/heartbeats.ts";
import { credentials } from "./peer.ts";

export const SWARM_SEED = "swarm00000";

/** The same certificate under another name of the same length. The X.509 library would take 10 ms for each. */
export function renamed(raw, name, caKey) {
  // A certificate is SEQUENCE { what is signed, the algorithm (12 bytes), BIT STRING signature }.
  const end = 8 + raw.readUInt16BE(6);
  const signed = Buffer.from(raw.toString("latin1", 4, end).replaceAll(SWARM_SEED, name), "latin1");
  const signature = sign("sha256", signed, caKey);
  const content = Buffer.concat([
    signed,
    raw.subarray(end, end + 12),
    Buffer.of(3, signature.length + 1, 0),
    signature,
  ]);
  return String(
    new X509Certificate(Buffer.concat([Buffer.of(0x30, 0x82, content.length >> 8, content.length), content])),
  );
}

/**
 * Many clients in this process, each with a certificate and a pipe of its own, and the product's default heartbeats
 * and backoff. `dir` holds the identity SWARM_SEED. They answer every call with their name, or by `route`. Returns a way to stop them.
 * At most 500 dial at once: more handshakes than that would time out in this one loop, whatever the server did.
 */
export function startSwarm({ serverDir, dir, port, count }, route = undefined) {
  const { key, cert, ca } = credentials(dir, "client");
  const [{ raw }, issuer] = [new X509Certificate(cert), readIssuer(defaultPaths("server", serverDir))];
  const settings = {
    heartbeats: new Heartbeats({ heartbeat: 5, heartbeatTimeout: 10 }),
    buffers: new BufferBudget({ maxBody: 1 << 20, maxBuffered: 2 ** 30, wait: 0 }),
    timeoutMs: 60_000,
  };
  const [pipes, dialling] = [new Set(), new Gate(500, count)];
  let stopped = false;

  async function stayConnected(name) {
    const own = { key, ca, cert: renamed(raw, name, issuer.key) };
    const plan = { serverName: BUILT_IN_SERVER_NAME, credentials: own, distrust() {} };
    for (let failures = 0; !stopped; await Bun.sleep(backoffMs(REDIAL, failures))) {
      const closed = Promise.withResolvers();
      const owner = { opened: () => route ?? (async () => jsonReply(name)), draining() {}, closed: closed.resolve };
      await dialling.enter();
      const pipe = await connect(plan, { host: "127.0.0.1", port }, owner, settings).catch(() => {});
      dialling.leave();
      failures = pipe ? 0 : failures + 1;
      if (!pipe) continue;
      pipes.add(pipe);
      pipes.delete(await closed.promise);
    }
  }

  for (let n = 0; n < count; n++) void stayConnected(`swarm${String(n).padStart(5, "0")}`);
  return () => {
    stopped = true;
    for (const pipe of pipes) pipe.close({ code: "stopped", reason: "the test is over" });
  };
}
