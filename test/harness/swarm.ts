import { createPublicKey } from "node:crypto";
import { jsonReply } from "../../src/event/failure.ts";
import { readIssuer } from "../../src/identity/authority.ts";
import { defaultPaths } from "../../src/identity/identity.ts";
import { BUILT_IN_SERVER_NAME } from "../../src/identity/names.ts";
import { signLeaf } from "../../src/identity/sign.ts";
import { Dialler } from "../../src/pipe/dialler.ts";
import { Heartbeats } from "../../src/pipe/heartbeats.ts";
import { credentials } from "./peer.ts";

/**
 * Many clients in this process, each with a certificate and a pipe of its own and the product's dialler and
 * default heartbeats. They share the key of the identity in `dir`, and answer every call with their name.
 */
export async function startSwarm({ serverDir, dir, port, count }) {
  const { key, ca } = credentials(dir, "client");
  const issuer = readIssuer(defaultPaths("server", serverDir));
  const heartbeats = new Heartbeats({ heartbeat: 5, heartbeatTimeout: 10 });
  const [pipes, diallers] = [new Set(), []];
  for (let n = 0; n < count; n++) {
    const name = `swarm${n}`;
    const cert = await signLeaf(issuer, { name, role: "client", generation: 0, publicKey: createPublicKey(key) });
    const plan = {
      servers: [{ host: "127.0.0.1", port }],
      serverName: BUILT_IN_SERVER_NAME,
      credentials: { key, cert, ca },
      distrust() {},
    };
    const owner = { opened: () => async () => jsonReply(name), draining() {}, closed: (pipe) => pipes.delete(pipe) };
    const dialler = new Dialler({
      heartbeats,
      maxBody: 1 << 20,
      timeoutMs: 60_000,
      owner,
      plan: () => plan,
      connected: (pipe) => pipes.add(pipe),
      async failed() {},
    });
    diallers.push(dialler);
    void dialler.run();
  }
  return () => {
    for (const dialler of diallers) dialler.stop();
    for (const pipe of pipes) pipe.close({ code: "stopped", reason: "the test is over" });
  };
}
