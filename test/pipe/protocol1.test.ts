import { describe, expect, test } from "bun:test";
import net from "node:net";
import { protocol1 } from "../../src/wire/codec.ts";
import { listen } from "../harness/http.ts";
import { FAST_HEARTBEATS, HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { answerHeartbeats, credentials, dialPeer, frame, hex, listenPeer } from "../harness/peer.ts";
import { eventually } from "../harness/process.ts";

// Captured from RestPipe 0.2.19.
const HEARTBEAT = hex("01 00 00000002 cc806f06 0801");
const EVENT = hex("02 00 0000001e fa427dc8 0801 1203676574 1a116361742f2f68656c6c6f202f776f726c64 2200 2a00");
const NO_HANDLER = hex("0801 120a746578742f706c61696e 18ff01 2200");

const event = (id, fields) => frame(0x02, id, protocol1.Event.encode({ version: 1, verb: "get", ...fields }).finish());
const replyOf = async (peer) => {
  const { code, mimetype, data } = protocol1.EventReply.decode((await peer.next(0x81)).payload);
  return { code, mimetype, data: Buffer.from(data).toString() };
};

const ROLES = {
  async server(args = []) {
    const node = await startServer(args);
    const peer = await dialPeer(node.port, credentials(await node.issue("old"), "client"));
    await node.logged("old connected");
    return { node, peer, prefix: "/client/old/" };
  },
  async client(args = []) {
    const ca = await startServer();
    const old = await listenPeer(credentials(ca.dir, "server"), { onFrame: answerHeartbeats });
    const node = await startClient(old, "", args, { dir: await ca.issue("web1") });
    return { node, peer: await old.first(), prefix: "/server/" };
  },
};

describe.each(Object.keys(ROLES))("our %s and a RestPipe 0.2 peer", (role) => {
  test("the captured frames get the answers that 0.2 gives, and ours are the captured ones", async () => {
    const { node, peer, prefix } = await ROLES[role]();
    peer.write(HEARTBEAT);
    expect((await peer.next(0x80)).raw).toEqual(hex("80 00 00000002 cc806f06 0801"));
    peer.write(EVENT);
    const answer = await peer.next(0x81);
    expect([answer.id, answer.flags]).toEqual([0xfa427dc8, 0]);
    expect(Buffer.from(protocol1.EventReply.decode(answer.payload).data).toString()).toBe(
      `{"result_from_${role}":"hello world"}`,
    );
    peer.write(event(3, { noun: "nothing" }));
    expect((await peer.next(0x81)).raw).toEqual(frame(0x81, 3, NO_HANDLER));

    const call = node.call(`${prefix}cat//hello%20/world?dropped=1`);
    const sent = await peer.next(0x02);
    expect(sent.payload).toEqual(EVENT.subarray(10));
    // 0.2's own ids start at 10^9, and it would take an event with one of them for a reply.
    expect(sent.id).toBeLessThan(1e9);
    peer.write(frame(0x81, sent.id, NO_HANDLER));
    expect(await call).toMatchObject({ status: 404, code: 255, exception: { class: "NoHandler" } });
    expect(peer.frames).toEqual([]);
  });

  test("what would kill its reader is refused at our front", async () => {
    const { node, peer, prefix } = await ROLES[role]();
    const send = (type, body) => ({ method: "POST", headers: { "content-type": type }, body });
    for (const [path, init] of [
      ["a", send("image/png", new Uint8Array([255, 216]))],
      ["a", send("application/json", "{oops")],
      ["gr%C3%BC%C3%9Fe"],
      ["a//x%2Fy"],
    ]) {
      const refused = await node.call(prefix + path, init);
      expect(refused).toMatchObject({ status: 400, code: 254, delivery: "not-sent" });
      expect(refused.exception.message).toContain("protocol 1");
    }
    expect(peer.frames).toEqual([]);
  });

  test("it gets text in place of a reply that it could not read, and reaches nothing but <verb>_<noun>", async () => {
    const { node, peer } = await ROLES[role]([...HANDLER, "--max-body", "100KiB"]);
    for (const noun of ["value//bytes", "endless//old"]) {
      peer.write(event(1e9, { noun }));
      expect(await replyOf(peer)).toMatchObject({
        code: 254,
        mimetype: "application/json",
        data: expect.stringContaining("protocol 1"),
      });
    }
    for (const [verb, noun] of [
      ["start", "hook"],
      ["get_time", "utc"],
      ["", "secret"],
      ["secret", ""],
    ]) {
      peer.write(event(1e9, { verb, noun }));
      expect((await replyOf(peer)).code).toBe(255);
    }
    peer.write(event(1e9, { noun: "notes" }));
    expect(JSON.parse((await replyOf(peer)).data)).toContain("freed old");
    expect(node.process.running).toBe(true);
  });

  test("a HEAD that it has no handler for is asked again as GET", async () => {
    const { node, peer, prefix } = await ROLES[role]();
    const call = node.call(`${prefix}time`, { method: "HEAD" });
    peer.write(frame(0x81, (await peer.next(0x02)).id, NO_HANDLER));
    const again = await peer.next(0x02);
    expect(protocol1.Event.decode(again.payload).verb).toBe("get");
    peer.write(
      frame(0x81, again.id, protocol1.EventReply.encode({ version: 1, code: 0, data: Buffer.from("123") }).finish()),
    );
    expect((await call).headers.get("content-length")).toBe("3");
  });

  test("an oversized frame is refused from its header", async () => {
    const { node, peer } = await ROLES[role]();
    peer.write(hex("02 00 7fffffff 00000001"));
    await peer.ended();
    await node.logged("it sent a frame of 2147483647 bytes");
  });
});

test("no TLS record holds two frames", async () => {
  const server = await startServer();
  const lengths = [];
  const port = await listen(
    net.createServer((inner) => {
      const outer = net.connect({ host: "127.0.0.1", port: server.port });
      let pending = Buffer.alloc(0);
      outer.on("data", (bytes) => {
        pending = Buffer.concat([pending, bytes]);
        while (pending.length >= 5 && pending.length >= 5 + pending.readUInt16BE(3)) {
          lengths.push(pending.readUInt16BE(3));
          pending = pending.subarray(5 + lengths.at(-1));
        }
      });
      inner
        .on("error", () => {})
        .pipe(outer.on("error", () => {}))
        .pipe(inner);
    }),
  );
  const peer = await dialPeer(port, credentials(await server.issue("old"), "client"));
  peer.write(HEARTBEAT);
  await peer.next(0x80);
  lengths.length = 0;
  peer.write(...Array(20).fill(HEARTBEAT));
  await eventually(() => peer.frames.length === 20);
  // 12 bytes of frame, and TLS 1.3's content type and tag.
  expect(lengths).toEqual(Array(20).fill(12 + 1 + 16));
});

test("our client sends heartbeats even while events flow, and our server sends a 0.2 client none", async () => {
  const ca = await startServer(FAST_HEARTBEATS);
  const quiet = await dialPeer(ca.port, credentials(await ca.issue("old"), "client"));
  let beats = 0;
  const old = await listenPeer(credentials(ca.dir, "server"), {
    onFrame: (received, peer) => answerHeartbeats(received, peer) && ++beats,
  });
  await startClient(old, "", FAST_HEARTBEATS, { dir: await ca.issue("web1") });
  const peer = await old.first();
  await eventually(async () => {
    peer.write(EVENT);
    return (await peer.next(0x81)) && beats >= 4;
  });
  await quiet.ended();
  expect(quiet.frames).toEqual([]);
});
