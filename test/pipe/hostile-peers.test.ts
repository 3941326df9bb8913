import { describe, expect, test } from "bun:test";
import net from "node:net";
import { LIMITS } from "../../src/base/limits.ts";
import { Heartbeats } from "../../src/pipe/heartbeats.ts";
import { FIRST_FOREIGN_ID } from "../../src/pipe/pipe.ts";
import { Protocol2Pipe } from "../../src/pipe/protocol2/pipe.ts";
import { HANDLER, post, startClient, startServer } from "../harness/nodes.ts";
import { credentials, dialPeer, eventFrame, frame, greetedPeer, hex, message } from "../harness/peer.ts";
import { defer, eventually } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const STREAM = 1;
const many = (count, make) => Buffer.concat(Array.from({ length: count }, (_, n) => make(n + 1)));

describe("a hostile peer costs only its own connection, in bounded memory", () => {
  const pair = shared(async () => {
    const server = await startServer([...HANDLER, "--heartbeat", "0.2", "--heartbeat-timeout", "3"]);
    return { server, client: await startClient(server, "web1"), dir: await server.issue("evil") };
  });

  function attempt(name, act) {
    test(name, async () => {
      const { server, client, dir } = pair;
      const before = server.process.memory();
      const peer = await greetedPeer(server.port, dir);
      await act(peer, server);
      peer.socket.destroy();
      await eventually(async () => (await server.metric("pipes")) === 1 && (await server.metric("pipe_calls")) === 0);
      expect([await client.json("/server/time/utc"), await client.metric("pipes_opened_total")]).toEqual(["utc", 1]);
      expect(server.process.memory("VmHWM") - before).toBeLessThan(512e6);
    });
  }

  async function dismissed(peer, reason) {
    await peer.ended();
    await pair.server.logged(`evil disconnected: .*${reason}`);
  }

  attempt("that ignores credit", async (peer) => {
    // The method must not read: reading grants more credit, and what follows would be within it.
    const half = frame(0x12, 1, Buffer.alloc(LIMITS.initialWindowBytes / 2 + 1));
    peer.write(eventFrame(1, { verb: "put", path: "held//credit" }, STREAM), half, eventFrame(2, { path: "time/utc" }));
    expect((await peer.next(0x91)).id).toBe(2);
    peer.write(half);
    await dismissed(peer, "credit");
  });

  attempt("that reuses the id of a call in flight", async (peer) => {
    peer.write(eventFrame(5, { path: "wait//reused" }), eventFrame(5, { path: "time/utc" }));
    await dismissed(peer, "reused the id");
  });

  attempt("that wraps its ids, and sends frames of unknown types and for no call", async (peer) => {
    peer.write(frame(0x7e, 1, hex("ff")), frame(0xfe, 1), frame(0x91, 9), frame(0x12, 9, hex("00")), frame(0x14, 9));
    for (const id of [2 ** 32 - 1, 0, 1, 1]) {
      peer.write(eventFrame(id, { path: "time/utc" }));
      expect((await peer.next(0x91)).id).toBe(id);
    }
  });

  attempt("that floods heartbeats", async (peer) => {
    peer.write(many(50_000, (id) => frame(0x01, id, hex("0801"))));
    await dismissed(peer, "floods heartbeats");
  });

  attempt("that announces a frame of 4 GiB", async (peer) => {
    peer.write(hex("11 00 ffffffff 00000001"));
    await dismissed(peer, "limit is 524288");
  });

  attempt("that asks for 24 GB of replies and never reads", async (peer, server) => {
    peer.socket.pause();
    for (let round = 0; round < 400; round++)
      peer.write(many(1000, (n) => eventFrame(round * 1000 + n, { path: "bytes//60000" })));
    await server.logged(/evil disconnected: (it does not read|it has read nothing|nothing was heard)/);
  });

  attempt("that opens more calls than a pipe carries", async (peer, server) => {
    peer.write(many(20_000, (id) => eventFrame(id, { verb: "put", path: "hash" }, STREAM)));
    await eventually(() => peer.frames.length >= 20_000 - 2048);
    expect([(await peer.reply()).status, await server.metric("pipe_calls")]).toEqual([429, 2048]);
  });

  attempt("that puts line breaks in its reply's headers", async (peer, server) => {
    const calling = server.call("/client/evil/a");
    const headers = "x-event-return-code:0\nx-a:1\rx-forged:1\nx-fine:1\n";
    const reply = { status: 99, code: 7, contentType: "text/plain\r\nx-forged: 1", headers };
    peer.write(frame(0x91, (await peer.next(0x11)).id, message("Reply", reply)));
    const got = await calling;
    expect([got.status, got.code, got.headers.get("x-forged"), got.headers.get("x-fine")]).toEqual([502, 7, null, "1"]);
  });

  attempt("that answers heartbeats and nothing else, under 10,000 calls", async (peer, server) => {
    const init = { keepalive: true, headers: { "x-event-timeout": "0.05" } };
    const outcomes = new Set();
    const caller = async () => {
      for (let n = 0; n < 50; n++) outcomes.add((await server.call("/client/evil/time", init)).status);
    };
    await Promise.all(Array.from({ length: 200 }, caller));
    expect([[...outcomes], await server.metric("pipe_calls"), peer.closed]).toEqual([[504], 0, false]);
  });

  attempt("beside others that trickle a handshake, before TLS and after it", async (_, server) => {
    const raw = net.connect({ host: "127.0.0.1", port: server.port }).on("error", () => {});
    raw.resume().write(hex("16 0301 3fff 01"));
    const secured = await dialPeer(server.port, credentials(pair.dir, "client"), { alpn: "restpipe/2" });
    secured.write(hex("10 00 00003000 00000000"));
    const trickle = setInterval(() => {
      for (const socket of [raw, secured.socket]) socket.write(hex("00"));
    }, 50);
    defer(() => clearInterval(trickle));
    await eventually(() => raw.destroyed && secured.closed);
    expect(await server.metric("handshakes")).toBe(0);
  });

  attempt("beside a caller that nests JSON without end", async () => {
    const deep = await pair.client.call("/server/echo", { ...post(0), body: "[".repeat(1e6) + "]".repeat(1e6) });
    expect([deep.status, deep.exception.message]).toEqual([400, expect.stringContaining("512 levels")]);
  });
});

test("our own ids wrap below a 0.2 peer's, and skip those in use", () => {
  const heartbeats = new Heartbeats({ heartbeat: 5, heartbeatTimeout: 10 });
  const pipe = new Protocol2Pipe({ heartbeats });
  heartbeats.delete(pipe);
  pipe.lastId = FIRST_FOREIGN_ID - 2;
  const inUse = new Map([[1, "a long call"]]);
  expect([pipe.nextId(inUse), pipe.nextId(inUse)]).toEqual([FIRST_FOREIGN_ID - 1, 2]);
});
