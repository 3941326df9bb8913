import { seeded } from "../harness/process.ts";
import { latin1 } from "../harness/raw-http.ts";

const METHODS = "GET GET GET HEAD POST POST PUT PATCH DELETE OPTIONS PROPFIND MKCOL REPORT QUERY M-SEARCH".split(" ");
const SIZES = [0, 1, 9, 700, 2048, 15_777, 16_384, 65_535, 65_536, 65_537, 300_000, 1_048_576, 1_048_577, 2_500_000];
const TARGETS = ["/", "/a/b.c", "/a%2Fb//c;d/", "/x?a=1&a=%20+", "/caf%C3%A9?%E9=%zz", "/~a/(b),c!$*:@=?[]|"];
const STATUSES = [200, 200, 200, 201, 202, 204, 206, 207, 302, 304, 404, 418, 500, 503, 599];
const SHAPES = [
  [["X-Empty", ""]],
  [["X-Latin", "caf\xe9 \xc3\xa9\xff"]],
  [["x-SPACED", "a  b\tc"]],
  [["X-Long", "y".repeat(6000)]],
  [
    ["X-Twice", "1"],
    ["X-Twice", "2"],
  ],
  Array.from({ length: 40 }, (_, n) => [`X-Many-${n}`, String(n)]),
  [["X_Odd!#$.~", '"a,b"; c=:']],
  [["Content-Type", "Text/X; Charset=Y"]],
];
const COOKIES = [
  ["Set-Cookie", "a=1; Expires=Wed, 01 Jan 2031 00:00:00 GMT"],
  ["Set-Cookie", "b=2"],
];
const NOISE = Buffer.from(Uint32Array.from({ length: 700_000 }, (_, n) => Math.imul(n + 1, 2_654_435_761)).buffer);
/** Bytes that a parser could mistake for framing. */
const DECOY = Buffer.alloc(NOISE.length, "0\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");

/** One request and its response, with every choice made by the seed. */
export function randomExchange(seed) {
  const random = seeded(seed);
  const below = (limit) => Math.floor(random() * limit);
  const pick = (items) => items[below(items.length)];
  const content = () => {
    const start = below(1000);
    return pick([NOISE, NOISE, DECOY]).subarray(start, start + pick([pick(SIZES), below(20_000)]));
  };
  const someFields = (...more) => [...SHAPES, ...more].filter(() => random() < 0.25).flat();

  function encode(start, fields, body, framing, bodiless = false) {
    const framed = { length: [["Content-Length", body.length]], chunked: [["Transfer-Encoding", "chunked"]] }[framing];
    const lines = [...fields, ...(framed ?? [])].map(([name, value]) => `${name}:${pick([" ", " ", ""])}${value}\r\n`);
    const head = latin1(`${start}\r\n${lines.join("")}\r\n`);
    if (bodiless) return head;
    if (framing !== "chunked") return Buffer.concat([head, body]);
    const parts = [head];
    const largest = Math.max(pick([3, 100, 2048, 40_000, 1e6]), body.length / 400);
    for (let at = 0; at < body.length; at += parts.at(-2).length) {
      const piece = body.subarray(at, at + 1 + below(largest));
      const size = piece.length.toString(16);
      parts.push(latin1(`${pick([size, size.toUpperCase(), `00${size}`, `${size};a=b`])}\r\n`), piece, latin1("\r\n"));
    }
    return Buffer.concat([...parts, latin1(pick(["0\r\n\r\n", "0\r\n\r\n", "0\r\nX-Sum: 1\r\n\r\n"]))]);
  }

  /** A way to send any bytes: at once, or split with pauses, often within the head or the last few bytes. */
  function someSplit() {
    const cuts = Array.from({ length: pick([0, 0, 1, 3, 8]) }, () => [
      pick(["start", "end", "any"]),
      random(),
      below(4),
    ]);
    return (bytes) => {
      const place = ([where, share]) =>
        Math.floor({ start: share * 120, end: bytes.length - share * 8, any: share * bytes.length }[where]);
      let from = 0;
      const pieces = cuts
        .toSorted((a, b) => place(a) - place(b))
        .flatMap((cut) => {
          const piece = bytes.subarray(from, Math.max(from, place(cut)));
          from += piece.length;
          return piece.length ? [piece, cut[2]] : [];
        });
      return from < bytes.length ? [...pieces, bytes.subarray(from)] : pieces;
    };
  }

  const method = pick(METHODS);
  const upload = ["GET", "HEAD"].includes(method) ? Buffer.alloc(0) : content();
  const twists = ["none", "none", "none", "none", "slow reader", "cut reply"];
  const twist = pick(upload.length ? [...twists, "early answer", "early answer", "refusal", "cut request"] : twists);
  const status = { "early answer": pick([200, 202, 204, 303]), refusal: pick([401, 413]) }[twist] ?? pick(STATUSES);
  const bodiless = method === "HEAD" || status === 204 || status === 304;
  // Only a reset could show that a body with no framing was cut, and not every transport has one.
  const framing = pick(["length", "chunked", "chunked", ...(twist === "cut reply" ? [] : ["close"])]);
  const download = twist === "refusal" ? content().subarray(0, 2000) : content();
  const [target, requestFields] = [pick(TARGETS), [["X-Seed", seed], ...someFields()]];
  const placeholder = `${method} BASE${target} HTTP/1.1`;
  const hops = [["Host", "localhost"], ...pick([[], [["Connection", "close"]]])];
  const request = encode(
    placeholder,
    [...hops, ...requestFields],
    upload,
    upload.length && pick(["length", "chunked"]),
  );
  const responseFields = someFields(COOKIES);
  const closes = framing === "close" || twist === "refusal" || random() < 0.2;
  const interim = pick(["", "", "", "HTTP/1.1 100 Continue\r\n\r\n", "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"]);
  const response = encode(
    `${interim}HTTP/1.${framing === "close" ? below(2) : 1} ${status}${pick([" OK", " ", " Tr\xe8s bien"])}`,
    [...responseFields, ...(closes ? [["Connection", "close"]] : [])],
    download,
    status === 204 ? "none" : framing,
    bodiless,
  );
  const [splitRequest, splitResponse, kept] = [someSplit(), someSplit(), random()];
  const missing = pick([1, 2, 5, Math.ceil(kept * upload.length)]);
  const cutAt = pick([response.length - 1, response.length - 5, below(response.length)]);
  return {
    seed,
    twist,
    closes,
    /** The service's side of a connection ends with its reply, while it still reads. */
    unframed: framing === "close" && !bodiless,
    reset: random() < 0.5,
    request: { method, target, fields: requestFields, bytes: upload },
    response: { status, fields: responseFields, bytes: bodiless ? Buffer.alloc(0) : download },
    requestPieces(base) {
      const bytes = Buffer.concat([latin1(`${method} ${base}`), request.subarray(`${method} BASE`.length)]);
      return splitRequest(twist === "cut request" ? bytes.subarray(0, -Math.min(missing, upload.length)) : bytes);
    },
    responsePieces: splitResponse(twist === "cut reply" ? response.subarray(0, cutAt) : response),
  };
}
