import { describe, expect, test } from "bun:test";
import { posix } from "node:path";
import * as fc from "fast-check";
import { UsageError } from "../../src/base/errors.ts";
import { matchesGlob } from "../../src/base/names.ts";
import { discard } from "../../src/event/body.ts";
import { BufferBudget } from "../../src/event/buffer-budget.ts";
import { FRONT } from "../../src/event/callers.ts";
import { createEvent } from "../../src/event/create.ts";
import { jsonReply, Refused } from "../../src/event/failure.ts";
import { climbs } from "../../src/event/forwarded.ts";
import { fromBlock } from "../../src/event/headers.ts";
import { Lifetime } from "../../src/event/lifetime.ts";
import { candidateNames, parseFrontPath, parsePath } from "../../src/event/path.ts";
import { decodeToken, encodeToken } from "../../src/identity/joining/token.ts";
import { parseRange } from "../../src/mounts/ranges.ts";
import { Heartbeats } from "../../src/pipe/heartbeats.ts";
import { Protocol1Pipe } from "../../src/pipe/protocol1/pipe.ts";
import { CallTable } from "../../src/pipe/protocol2/call-table.ts";
import { Protocol2Pipe } from "../../src/pipe/protocol2/pipe.ts";
import { printable } from "../../src/telemetry/log.ts";
import { decode, protocol1, protocol2 } from "../../src/wire/codec.ts";
import { FRAME, FrameDecoder, ProtocolError } from "../../src/wire/frame.ts";
import { frame, message } from "../harness/peer.ts";

// SEED and RUNS widen the search.
fc.configureGlobal({ seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 1000) });

const check = (...args) => fc.assert(fc.property(...args));
const byte = fc.integer({ min: 0, max: 255 });
const bytes = (maxLength) => fc.uint8Array({ maxLength, size: "max" });
const anyText = fc.string({ unit: "binary" });
const from = (...pieces) => fc.array(fc.constantFrom(...pieces), { maxLength: 10 }).map((each) => each.join(""));
const splits = fc.array(fc.integer({ min: 1, max: 200 }), { minLength: 1 });

function feed(whole, sizes, push) {
  for (let at = 0, turn = 0; at < whole.length; turn++) {
    const size = sizes[turn % sizes.length];
    push(whole.subarray(at, at + size));
    at += size;
  }
}

test("the table of calls finds what a Map would, however ids collide", () => {
  const id = fc.oneof(
    fc.nat(40),
    fc.nat(8).map((each) => each * 4096),
    fc.constantFrom(2 ** 31, 2 ** 32 - 1),
  );
  check(fc.array(id, { maxLength: 200, size: "max" }), (ids) => {
    const [table, model, left] = [new CallTable(), new Map(), new Map()];
    for (const id of ids) {
      const call = model.get(id);
      expect(table.get(id)).toBe(call);
      // A call that has left cannot take the next one with its id along.
      if (left.has(id)) expect(table.delete(left.get(id))).toBe(false);
      if (call) expect(table.delete(call) && model.delete(id) && left.set(id, call).has(id)).toBe(true);
      else table.add(model.set(id, { id }).get(id));
      expect(table.size).toBe(model.size);
    }
    const byId = (calls) => [...calls].sort((a, b) => a.id - b.id);
    expect(byId(table.all())).toEqual(byId(model.values()));
  });
});

test("a string in a message never depends on the message before", () => {
  const text = fc.array(fc.constantFrom(0x61, 0x62, 0xc3, 0xa9, 0xe9), { maxLength: 2 });
  check(fc.array(fc.tuple(text, fc.boolean())), (paths) => {
    for (const [path, cut] of paths) {
      const read = () => decode(protocol2.Event, Buffer.of(0x1a, path.length + Number(cut), ...path)).path;
      if (cut) expect(read).toThrow(ProtocolError);
      else expect(read()).toBe(Buffer.from(path).toString());
    }
  });
});

describe("frames", () => {
  const frames = fc.array(
    fc.record({ type: byte, flags: byte, id: fc.integer({ min: 0, max: 2 ** 32 - 1 }), payload: bytes(300) }),
  );

  test("come out as they went in, however the bytes are split", () => {
    check(frames, splits, (sent, sizes) => {
      const got = [];
      const decoder = new FrameDecoder(300, (each) => got.push({ ...each, payload: new Uint8Array(each.payload) }));
      const whole = Buffer.concat(sent.map(({ type, id, payload, flags }) => frame(type, id, payload, flags)));
      feed(whole, sizes, (piece) => decoder.push(piece));
      expect(got).toEqual(sent.map((each) => ({ ...each, more: false })));
    });
  });

  test("that are large chunks may come in parts, which add up", () => {
    const chunks = fc.array(fc.integer({ min: 0, max: 20_000 }), { maxLength: 4 });
    check(chunks, fc.array(fc.integer({ min: 50, max: 9000 }), { minLength: 1 }), (lengths, sizes) => {
      const sent = lengths.map((length) => Buffer.alloc(length, "a pattern of 23 letters"));
      const [got, parts] = [[], []];
      const decoder = new FrameDecoder(20_000, ({ payload, more }) => {
        parts.push(payload);
        if (!more) got.push(Buffer.concat(parts.splice(0)));
      });
      feed(Buffer.concat(sent.map((payload) => frame(FRAME.replyChunk, 1, payload))), sizes, (piece) =>
        decoder.push(piece),
      );
      expect(got).toEqual(sent);
    });
  });

  test("that are too long are refused from the header alone", () => {
    check(fc.integer({ min: 301, max: 2 ** 32 - 1 }), splits, (length, sizes) => {
      const header = frame(0x11, 1);
      header.writeUInt32BE(length, 2);
      const decoder = new FrameDecoder(300, () => {});
      expect(() => feed(header, sizes, (piece) => decoder.push(piece))).toThrow(ProtocolError);
    });
  });

  const small = fc.nat(400);
  const payload = fc.oneof(
    bytes(40),
    fc
      .record(
        { verb: anyText, path: anyText, timeoutMs: fc.nat(), length: small, body: bytes(20), headers: anyText },
        { requiredKeys: [] },
      )
      .map((fields) => message("Event", fields)),
    fc
      .record({ status: fc.nat(700), code: fc.nat(300), length: small, contentType: anyText }, { requiredKeys: [] })
      .map((fields) => message("Reply", fields)),
    fc.record({ bytes: fc.nat() }).map((fields) => message("Credit", fields)),
    fc
      .record({ verb: anyText, noun: anyText, data: bytes(20) })
      .map((fields) => protocol1.Event.encode({ version: 1, ...fields }).finish()),
    fc
      .record({ code: fc.nat(300), mimetype: anyText, data: bytes(20) })
      .map((fields) => protocol1.EventReply.encode({ version: 1, ...fields }).finish()),
  );
  const plausible = fc.tuple(
    fc.oneof(fc.constantFrom(...Object.values(FRAME)), fc.constantFrom(0x11, 0x91, 0x02, 0x81), byte),
    fc.nat(4),
    payload,
    fc.nat(3),
  );

  test.each([1, 2])(
    "of any kind leave a protocol %d pipe sound: every call ends, and nothing is left",
    async (protocol) => {
      const property = fc.asyncProperty(fc.array(plausible, { maxLength: 8 }), splits, async (sent, sizes) => {
        const [closings, lifetimes] = [[], []];
        const route = async (event) => {
          lifetimes.push(event.lifetime);
          discard(event.body);
          return jsonReply("fine");
        };
        const options = {
          connection: { write: (piece) => piece.length, end() {}, terminate() {} },
          owner: { opened: () => route, draining() {}, closed: (_, why) => closings.push(why) },
          peer: { name: "web1", address: "", role: "client" },
          heartbeats: new Heartbeats({ heartbeat: 60, heartbeatTimeout: 120 }),
          buffers: new BufferBudget({ maxBody: 1000, maxBuffered: 2 ** 30, wait: 0 }),
        };
        const pipe = protocol === 1 ? new Protocol1Pipe(options, 60_000) : new Protocol2Pipe(options);
        pipe.start();
        pipe.receive(frame(FRAME.hello, 0));
        const events = [1, 2].map(() =>
          createEvent({ verb: "get", path: "a", caller: FRONT, lifetime: new Lifetime(60_000) }),
        );
        const calls = events.map((event) => pipe.call(event));
        await new Promise(setImmediate);
        feed(Buffer.concat(sent.map((each) => frame(...each))), sizes, (piece) => pipe.receive(piece));
        await new Promise(setImmediate);
        pipe.close({ code: "test", reason: "over" });
        for (const { status, contentType } of await Promise.all(calls))
          new Response(null, { status, headers: { "content-type": contentType } });
        for (const { lifetime } of events) lifetime.end("done");
        await new Promise(setImmediate);
        expect([closings.length, pipe.inflight, lifetimes.filter(({ ending }) => !ending)]).toEqual([1, 0, []]);
        // Anything else that closed it would be a fault of ours, caught on the way.
        if (closings[0].code === "protocol") expect(closings[0].reason).toMatch(/^it /);
      });
      await fc.assert(property);
    },
  );
});

describe("paths", () => {
  const tricky = fc.oneof(
    anyText,
    from("/", "//", ".", "..", "%2e", "%2F", "%25", "%5c", "%", "-", "a", "b", "\\", ";"),
  );

  test("arguments survive encoding, whatever they hold", () => {
    check(fc.array(fc.string({ unit: "grapheme", minLength: 1 }), { minLength: 1 }), (args) => {
      expect(parsePath(`a/b//${args.map(encodeURIComponent).join("/")}`)).toEqual({ noun: "a_b", args });
    });
  });

  test("any path resolves to a name that the access rules have seen, or is malformed", () => {
    check(tricky, (path) => {
      const names = candidateNames("get", path);
      try {
        expect(names).toContain(`get_${parsePath(path).noun}`);
      } catch (error) {
        expect(error).toBeInstanceOf(URIError);
      }
      const place = parseFrontPath(`/client/${path}`);
      expect(place instanceof Refused || place.target !== "").toBe(true);
    });
  });

  test("a path that may be forwarded stays under its prefix, decoded once or twice", () => {
    check(tricky, (path) => {
      let seen = `/${path}`;
      fc.pre(!climbs(seen));
      for (let round = 0; round < 3; round++, seen = unescape(seen))
        expect(posix.normalize(`/prefix${seen.replaceAll("\\", "/")}/`)).toStartWith("/prefix/");
    });
  });

  test("a glob matches as its regular expression does", () => {
    check(from("a", "b", "*"), from("a", "b"), (glob, text) => {
      expect(matchesGlob(glob, text)).toBe(new RegExp(`^${glob.replaceAll("*", ".*")}$`).test(text));
    });
  });
});

test("a token survives wrapping, and a damaged one never passes for another", () => {
  const word = fc.string({ minLength: 1 });
  const token = fc.record({
    name: word,
    servers: fc.array(word, { minLength: 1 }),
    pin: fc.uint8Array({ minLength: 32, maxLength: 32 }),
    secret: fc.uint8Array({ minLength: 1 }),
  });
  check(token, fc.nat(), fc.nat(3), anyText, (fields, position, dropped, added) => {
    const text = encodeToken(fields);
    const at = position % text.length;
    expect(encodeToken(decodeToken(`${text.slice(0, at)}\r\n ${text.slice(at)}`))).toBe(text);
    let read;
    try {
      read = encodeToken(decodeToken(text.slice(0, at) + added + text.slice(at + dropped)));
    } catch (error) {
      return void expect(error).toBeInstanceOf(UsageError);
    }
    expect(read).toBe(text);
  });
});

test("a range is never empty or outside its file, and a plain one is taken as written", () => {
  check(from("-", ",", " ", "0", "1", "9", "99999999999999999999", "e", "."), fc.nat(200), (spec, size) => {
    const range = parseRange(`bytes=${spec}`, size);
    expect(typeof range !== "object" || (range.start >= 0 && range.start < range.end && range.end <= size)).toBe(true);
  });
  check(fc.nat(50), fc.nat(50), fc.nat(80), (start, more, size) => {
    const expected = start < size ? { start, end: Math.min(start + more + 1, size) } : "unsatisfiable";
    expect(parseRange(`bytes=${start}-${start + more}`, size)).toEqual(expected);
  });
});

test("a peer's header block yields only valid fields that are not restpipe's own, and its text stays on one line", () => {
  check(
    from(
      "x-event-id",
      "X-Restpipe-Peer",
      "x-restpipe-peer",
      "content-length",
      "a",
      ":",
      "\n",
      "\r",
      "\0",
      " ",
      "é",
      "€",
    ),
    anyText,
    (block, text) => {
      const headers = new Headers(fromBlock(block));
      expect([...headers.keys()].filter((name) => /^x-(event|restpipe)-|^content-length$/.test(name))).toEqual([]);
      expect(printable(block + text)).not.toMatch(/[\p{Cc}\u2028\u2029]/u);
    },
  );
});
