import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { BlockList } from "node:net";
import * as fc from "fast-check";
import ipaddr from "ipaddr.js";
import { canonicalIp } from "../../src/base/address.ts";
import { parseNetwork } from "../../src/base/networks.ts";
import { parseHttpHead } from "../../src/transport/http-head.ts";
import { forwardedFor, parseProxyHeader } from "../../src/transport/proxy/proxy-protocol.ts";
import { parseSocksReply } from "../../src/transport/proxy/socks.ts";
import { encodeFrame, FrameReader } from "../../src/transport/websocket/frames.ts";
import { sha256 } from "../harness/http.ts";

const check = (...parts) =>
  fc.assert(fc.property(...parts), { numRuns: Number(process.env.RUNS ?? 2000), seed: Number(process.env.SEED ?? 1) });
const bytes = (maxLength) => fc.uint8Array({ maxLength }).map((each) => Buffer.from(each));
const ip = fc.oneof(fc.ipV4(), fc.ipV6()).map(canonicalIp).filter(Boolean);
const SIGNATURE = Buffer.from("\r\n\r\n\0\r\nQUIT\n");
const outcomeOf = (parse, input) => {
  try {
    return parse(input);
  } catch (error) {
    // Anything else would be the runtime's, from a read out of bounds.
    expect(error.constructor).toBe(Error);
    return "refused";
  }
};

const v1 = ip.map((address) => [
  address,
  Buffer.from(`PROXY TCP${address.includes(":") ? 6 : 4} ${address} ${address} 65535 1\r\n`),
]);
const v2 = fc.tuple(ip, bytes(40)).map(([address, more]) => {
  const own = ipaddr.parse(address).toByteArray();
  const rest = Buffer.from([...own, ...own, 0, 1, 0, 2, ...more]);
  return [address, Buffer.concat([SIGNATURE, Buffer.of(0x21, own.length === 4 ? 0x11 : 0x21, 0, rest.length), rest])];
});

test("a PROXY header gives its address once it is whole, and leaves what follows it", () => {
  check(fc.oneof(v1, v2), bytes(50), fc.nat(), ([value, header], after, cut) => {
    expect(parseProxyHeader(Buffer.concat([header, after]))).toEqual({ value, size: header.length });
    expect(parseProxyHeader(header.subarray(0, cut % header.length))).toBeUndefined();
  });
});

test.each([
  ["PROXY", parseProxyHeader, fc.oneof(v1, v2).map(([, header]) => header)],
  [
    "SOCKS",
    parseSocksReply,
    fc.constantFrom([5, 0, 0, 1, 1, 2, 3, 4, 0, 1], [5, 0, 0, 3, 1, 97, 0, 1]).map((each) => Buffer.from(each)),
  ],
  ["HTTP", parseHttpHead, fc.constant(Buffer.from("GET / HTTP/1.1\r\nUpgrade: websocket\r\n__proto__: 1\r\n\r\n"))],
])("damaged %s bytes are refused, awaited or read within their bounds, wherever they are split", (_, parse, sound) => {
  check(
    sound,
    fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 }),
    bytes(120),
    fc.nat(),
    (start, damage, after, cut) => {
      const input = Buffer.concat([start, after]);
      for (const [at, byte] of damage) input[at % start.length] = byte;
      const whole = outcomeOf(parse, input);
      if (whole?.size) expect(whole.size).toBeLessThanOrEqual(input.length);
      if (typeof whole?.value === "string" && whole.value) expect(canonicalIp(whole.value)).toBe(whole.value);
      const early = outcomeOf(parse, input.subarray(0, cut % input.length));
      if (early !== undefined) expect(early).toEqual(whole);
    },
  );
});

test("WebSocket frames give back their bytes however they are split and aligned", () => {
  const size = fc.oneof(fc.nat(300), fc.constantFrom(125, 126, 65_535, 65_536, 70_000));
  check(
    fc.array(fc.tuple(size, fc.boolean(), fc.boolean()), { maxLength: 4 }),
    fc.array(fc.integer({ min: 1, max: 900 }), { minLength: 1, maxLength: 5 }),
    (frames, steps) => {
      const [sent, got] = [
        { data: [], pings: [] },
        { data: [], pings: [] },
      ];
      const masked = frames[0]?.[1] ?? false;
      const stream = Buffer.concat(
        frames.map(([length, , ping]) => {
          const payload = Buffer.from(randomBytes(ping ? length % 126 : length));
          sent[ping ? "pings" : "data"].push(payload);
          return Buffer.from(encodeFrame(ping ? 9 : 2, payload, masked));
        }),
      );
      const reader = new FrameReader(masked, {
        data: (piece) => got.data.push(piece),
        control: (_, piece) => got.pings.push(Buffer.from(piece)),
      });
      for (let [at, turn] = [0, 0]; at < stream.length; at += steps[turn++ % steps.length])
        reader.push(stream.subarray(at, at + steps[turn % steps.length]));
      expect([sha256(Buffer.concat(got.data)), got.pings]).toEqual([sha256(Buffer.concat(sent.data)), sent.pings]);
    },
  );
});

test("arbitrary bytes make a WebSocket's reader fail cleanly, or pass on no more than it was given", () => {
  check(
    fc.array(
      fc.oneof(
        bytes(20),
        fc.constantFrom([0x82], [0x89], [0x02], [0xfe], [0x7f]).map((each) => Buffer.from(each)),
      ),
    ),
    (pieces) => {
      let passed = 0;
      const count = (...args) => {
        passed += args.at(-1).length;
      };
      const reader = new FrameReader(false, { data: count, control: count });
      outcomeOf(() => pieces.map((piece) => reader.push(piece)));
      expect(passed).toBeLessThanOrEqual(Buffer.concat(pieces).length);
    },
  );
});

test("a network holds the addresses that the runtime's own list says, and nothing that a client puts in X-Forwarded-For counts", () => {
  check(ip, fc.nat(128), fc.nat(15), fc.nat(255), fc.string(), (base, bits, at, flip, claimed) => {
    const [family, own] = [base.includes(":") ? "ipv6" : "ipv4", ipaddr.parse(base).toByteArray()];
    const length = bits % (8 * own.length + 1);
    own[at % own.length] ^= flip;
    const other = canonicalIp(
      own.length === 4 ? own.join(".") : Buffer.from(own).toString("hex").match(/..../g).join(":"),
    );
    fc.pre(other.includes(":") === base.includes(":"));
    const list = new BlockList();
    list.addSubnet(base, length, family);
    expect(parseNetwork(`${base}/${length}`)(other)).toBe(list.check(other, family));
    expect(forwardedFor(`${claimed}, ${base}, 10.9.9.9`, (address) => address === "10.9.9.9")).toBe(base);
  });
});
