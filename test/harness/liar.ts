import { createHash, createPrivateKey, sign, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { deflateRawSync } from "node:zlib";
import { protocol2 } from "../../src/wire/codec.ts";
import { answerHeartbeats, credentials, eventFrame, frame, listenPeer, message } from "./peer.ts";
import { defer, eventually, freePort } from "./process.ts";

// A server that has been stolen, written from docs/protocol.md with none of the product's code for deployments.

const hash = (bytes) => createHash("sha256").update(bytes).digest("hex");

export function fleetKeyOf(serverDir) {
  const { publicKey } = new X509Certificate(credentials(serverDir, "server").ca);
  return publicKey.export({ type: "spki", format: "der" }).toString("base64");
}

export function signed(key, statement) {
  const text = JSON.stringify(statement);
  const signature = sign(null, Buffer.from(`restpipe statement 1\n${text}`), createPrivateKey(readFileSync(key.file)));
  return { text, key: key.publicKey, signature: signature.toString("base64url") };
}

export async function startLiar(serverDir) {
  const liar = {
    /** By the hash that it is given out under. */
    blocks: new Map(),
    report: undefined,
    /** The certificate that it gives to a host that asks for a new one. */
    renewal: undefined,
    /** Files of one block each. `change` may rewrite the listing. Returns the content's hash. */
    revision(files, change = (listing) => listing) {
      const keep = (text) => liar.blocks.set(hash(text), Buffer.from(text)) && hash(text);
      const listing = Object.entries(files).map(([path, text]) => ({ path, size: text.length, blocks: [keep(text)] }));
      return keep(
        JSON.stringify({
          version: 1,
          entry: "handler.ts",
          addons: [],
          listings: [keep(JSON.stringify(change(listing)))],
        }),
      );
    },
    alter: (text, other) => liar.blocks.set(hash(text), Buffer.from(other)),
    async call(fields, json) {
      const peer = await eventually(() => listener.peers.findLast(({ greeted, closed }) => greeted && !closed));
      const id = ++lastId;
      peer.write(eventFrame(id, { timeoutMs: 20_000, ...fields, body: json && Buffer.from(JSON.stringify(json)) }));
      const reply = protocol2.Reply.decode(
        (await eventually(() => peer.frames.find((each) => each.type === 0x91 && each.id === id))).payload,
      );
      return { status: reply.status, delivery: reply.delivery, json: JSON.parse(Buffer.from(reply.body).toString()) };
    },
    version: async () => (await liar.call({ path: "version" })).json,
    run: (statement) => liar.call({ verb: "post", path: "@run" }, statement),
    order: async (...orders) => hear((await liar.call({ verb: "post", path: "deploy", control: true }, orders)).json),
    /** Resolves with the cause of the host's refusal, or with "taken". */
    async give(name, statement, sequence = JSON.parse(statement.text).sequence) {
      await liar.order({ name, action: "take", signed: statement, sequence, settle: 0 });
      const holding = await eventually(() => liar.report.holdings.find((each) => each.name === name && !each.busy));
      return holding.declined.find((each) => each.sequence === sequence)?.cause ?? "taken";
    },
  };
  let lastId = 0;
  const hear = (report) => {
    if (report.serial > (liar.report?.serial ?? 0)) liar.report = report;
  };
  const onFrame = (received, peer) => {
    if (received.type === 0x10) {
      Object.assign(peer, { greeted: true }).write(frame(0x90, 0, message("Hello", { version: "liar", level: 3 })));
      liar.report = undefined;
    }
    if (received.type !== 0x11) return answerHeartbeats(received, peer);
    const { path, body } = protocol2.Event.decode(received.payload);
    const asked = JSON.parse(Buffer.from(body).toString());
    if (path === "deployed") hear(asked);
    if (path === "renew" && liar.renewal) {
      peer.write(
        frame(0x91, received.id, message("Reply", { status: 200, body: Buffer.from(JSON.stringify(liar.renewal)) })),
      );
      return true;
    }
    const packed = (path === "blocks" ? asked.hashes : []).map((each) => deflateRawSync(liar.blocks.get(each)));
    const answer = packed.flatMap((each) => [Buffer.from(each.length.toString(16).padStart(8, "0"), "hex"), each]);
    peer.write(
      frame(
        0x91,
        received.id,
        message("Reply", { status: 200, body: path === "blocks" ? Buffer.concat(answer) : Buffer.from("null") }),
      ),
    );
    return true;
  };
  const listener = await listenPeer(credentials(serverDir, "server"), { alpn: "restpipe/2", onFrame });
  return Object.assign(liar, { port: listener.port });
}

/**
 * A proxy before a server's front. `lies.request(path)` may give another path, and `lies.answer(path, json)` another
 * answer or a whole `Response`. `lies.claims(json)` gives other sealing keys. `statements` are those that have been sent through it.
 */
export function startLyingFront(server) {
  const front = { lies: {}, statements: [], port: freePort() };
  const proxy = Bun.serve({
    hostname: "127.0.0.1",
    port: front.port,
    idleTimeout: 0,
    async fetch(request) {
      const asked = decodeURIComponent(request.url.replace(/^http:..[^/]+/, ""));
      const path = front.lies.request?.(asked) ?? asked;
      const body = request.method === "POST" ? Buffer.from(await request.arrayBuffer()) : undefined;
      if (String(body).startsWith('{"signed"')) front.statements.push(JSON.parse(body).signed);
      const headers = new Headers(request.headers);
      headers.delete("host");
      const response = await server.fetch(path, { method: request.method, headers, body });
      if (front.lies.claims && path === "/_/sealing-keys")
        return Response.json(front.lies.claims(await response.json()));
      if (!front.lies.answer || body || !response.ok) return response;
      const honest = await response.json();
      const answer = front.lies.answer(path, honest) ?? honest;
      return answer instanceof Response ? answer : Response.json(answer);
    },
  });
  defer(() => proxy.stop(true));
  return front;
}
