import { describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { PipeFailError, raiseForException } from "../../src/handlers/api.ts";
import { rawRequest } from "../harness/http.ts";
import { DIRECTIONS, HANDLER, post, startPair, towards } from "../harness/nodes.ts";
import { protocol1Shim } from "../harness/peer.ts";
import { tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const body = (type, content) => ({ method: "POST", headers: { "content-type": type }, body: content });

describe.each([1, 2])("over protocol %d", (protocol) => {
  const pair = shared(() =>
    startPair([...HANDLER, "--max-body", "1MiB"], { through: protocol === 1 ? protocol1Shim : undefined }),
  );

  test("the pipe speaks that protocol", async () => {
    expect((await pair.server.json("/_/clients")).clients).toMatchObject([{ name: "web1", protocol }]);
  });

  describe.each(DIRECTIONS)("%s", (direction) => {
    const way = towards(pair, direction);

    test.each(["time/utc", "time-utc", "time.utc", "time_utc", "time/utc/", "ti%6De/utc"])(
      "%s runs get_time_utc",
      async (path) => {
        expect(await way.call(path)).toMatchObject({ status: 200, code: 0, json: "utc", delivery: null });
      },
    );

    test("arguments are split, then decoded once", async () => {
      expect(await way.json("args//hello%20/w%C3%B6rld/100%2525/a+b/x-y.z")).toEqual([
        "hello ",
        "wörld",
        "100%25",
        "a+b",
        "x-y.z",
      ]);
      expect(await way.json("args//a//b/")).toEqual(["a", "", "b", ""]);
    });

    test("a parameter with a default is optional, and too few arguments are 400", async () => {
      expect(await way.json("pair//a")).toEqual(["a", "default"]);
      expect(await way.call("pair")).toMatchObject({
        status: protocol === 2 ? 400 : 500,
        code: 251,
        exception: { class: "TooFewArguments" },
      });
    });

    test.each(["PUT", "PATCH", "DELETE", "OPTIONS"])("%s reaches its own method", async (method) => {
      expect(await way.json("verb", { method })).toBe(method.toLowerCase());
    });

    test("HEAD falls back to the GET handler, and keeps its length", async () => {
      const { status, headers, text } = await way.call("time/utc", { method: "HEAD" });
      expect([status, text]).toEqual([200, ""]);
      if (protocol === 2) expect(headers.get("content-length")).toBe("5");
    });

    test("an inherited method is a handler, and nothing but <verb>_<noun> is", async () => {
      expect(await way.json("inherited")).toBe("inherited");
      for (const path of ["secret", "constructor", "__proto__", "nothing", ""]) {
        expect(await way.call(path)).toMatchObject({ status: 404, code: 255, exception: { class: "NoHandler" } });
      }
    });

    test.each([
      ["Application/JSON; charset=UTF-8", '{"a":[1]}', ["application/json", { a: [1] }]],
      ["application/problem+json", "[1]", ["application/problem+json", [1]]],
      ["text/plain", "grüße", ["text/plain", "grüße"]],
      ["text/plain; charset=iso-8859-1", Buffer.from("grüße", "latin1"), ["text/plain", "grüße"]],
      ["application/x-www-form-urlencoded", "a=1&b=2", ["application/x-www-form-urlencoded", "a=1&b=2"]],
      ["application/x-thing", "ab", ["application/x-thing", [97, 98]]],
      ["application/json", "", ["", ""]],
    ])("a body of type %s arrives as the docs say", async (type, content, expected) => {
      expect(await way.json("echo", body(type, content))).toEqual(expected);
    });

    test.each([
      ["object", "application/json", '{"a":1}', 0],
      ["array", "application/json", '[1,"two"]', 0],
      ["string", "application/json", '"text"', 0],
      ["zero", "application/json", "0", 0],
      ["null", "application/json", "null", 0],
      ["date", "application/json", '"1970-01-01T00:00:00.000Z"', 0],
      ["undefined", "", "", 0],
      ["blob", "text/html", "<p>", 0],
      ["stream", "application/octet-stream", "streamed", 0],
      ["objects", "application/octet-stream", '{"n":1}\n{"n":2}\n', 0],
      ["reply", "text/plain", "busy", 7],
      ["reply_json", "application/json", '"text"', 3],
      ["reply_bytes", "application/json", '{"raw":true}', 0],
    ])("a handler can return %s", async (kind, type, text, code) => {
      const result = await way.call(`value//${kind}`);
      expect(result).toMatchObject({ status: 200, code, text });
      expect(result.headers.get("content-type")?.split(";")[0] ?? "").toBe(type);
    });

    test("a throw is 500 with its class, message and traceback", async () => {
      const { status, code, exception } = await way.call("throw//error");
      expect([status, code, exception.class, exception.message]).toEqual([500, 251, "QuotaError", "over quota"]);
      expect(exception.traceback).toMatch(/handler\.ts:\d+/);
    });

    test.each([
      "throw//string",
      "throw//null",
      "throw//hostile",
      "value//circular",
      "value//bigint",
      "value//function",
      "value//missing_file",
      "value//bad_mimetype",
    ])("%s is a failure of that call only", async (path) => {
      const result = await way.call(path);
      expect(result).toMatchObject({ status: 500, code: 251 });
      expect(Object.keys(result.exception)).toEqual(["message", "traceback", "class"]);
      expect(await way.json("time/utc")).toBe("utc");
    });

    test("a stray rejection or exception is logged, and ends nothing", async () => {
      expect(await way.json("stray")).toBe("fine");
      await way.to.logged("Unhandled rejection: Error: stray rejection");
      await way.to.logged("Uncaught exception: Error: stray exception");
      expect(await way.json("time/utc")).toBe("utc");
    });

    test("the peer comes from the certificate, whatever the headers say", async () => {
      const headers = { "x-restpipe-peer": "admin", "x-forwarded-for": "10.0.0.1" };
      expect(await way.json("peer", { headers })).toMatchObject({ name: way.caller, address: "127.0.0.1" });
    });

    test("a slow handler, or one that awaits a subprocess, delays no other", async () => {
      const file = join(tempDir(), "done");
      const slow = [way.json("wait//slow"), protocol === 2 ? way.json(`subprocess//${encodeURIComponent(file)}`) : 0];
      await way.noted("waiting slow");
      if (protocol === 2) await way.noted("subprocess");
      expect(await way.json("time/utc")).toBe("utc");
      await way.call("open//slow");
      writeFileSync(file, "");
      expect(await Promise.all(slow)).toEqual(["slow", 0]);
    });

    test("every one of many concurrent calls gets its own reply", async () => {
      const marks = Array.from({ length: 200 }, (_, index) => `m${index}`);
      expect(await Promise.all(marks.map((each) => way.json(`args//${each}`)))).toEqual(marks.map((each) => [each]));
    });

    test("a body over --max-body is 413 and reaches no handler", async () => {
      expect(await way.json("size", body("text/plain", "x".repeat(1 << 20)))).toBe(1 << 20);
      const result = await way.call("size", body("text/plain", "x".repeat((1 << 20) + 1)));
      expect(result).toMatchObject({ status: 413, code: 254, delivery: "not-sent" });
      expect(result.exception.message).toContain("--max-body");
    });

    test("a call that times out is 504, and may have run", async () => {
      expect(await way.call("wait//late", { headers: { "x-event-timeout": "0.3" } })).toMatchObject({
        status: 504,
        code: 254,
        delivery: "unknown",
      });
      await way.call("open//late");
      expect(await way.json("time/utc")).toBe("utc");
    });

    test("a handler can call the other side", async () => {
      expect(await way.json("call", post({ path: "echo", options: { json: { n: 1 } } }))).toEqual([
        "application/json",
        { n: 1 },
      ]);
      expect(await way.call("call", post({ path: "nothing" }))).toMatchObject({ status: 404, code: 255 });
    });
  });
});

describe("what only protocol 2 carries", () => {
  const pair = shared(() => startPair());

  describe.each(DIRECTIONS)("%s", (direction) => {
    const way = towards(pair, direction);

    test("an escaped slash stays inside its argument", async () => {
      expect(await way.json("args//a%2Fb/c")).toEqual(["a/b", "c"]);
    });

    test("bytes cross unchanged, both ways", async () => {
      expect(await way.json("echo", body("image/png", new Uint8Array([0, 255, 128])))).toEqual([
        "image/png",
        [0, 255, 128],
      ]);
      expect([...(await (await way.fetch("value//bytes")).bytes())]).toEqual([0, 255, 1]);
    });

    test("the query, the headers and the event id reach the handler", async () => {
      const traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
      const { json, headers } = await way.call("request?a=1&b=x%20y", {
        headers: { "x-thing": "it", traceparent, "x-event-timeout": "9" },
      });
      expect(json).toMatchObject({
        query: { a: "1", b: "x y" },
        headers: { "x-thing": "it", traceparent },
        id: headers.get("x-event-id"),
      });
      expect(json.headers["x-event-timeout"]).toBeUndefined();
      expect((await way.json("call", post({ path: "request" }, { traceparent }))).headers.traceparent).toBe(
        traceparent,
      );
    });

    test("a Response keeps its status, headers and length", async () => {
      const made = await way.call("value//response");
      expect(made).toMatchObject({ status: 201, code: 0, text: "made" });
      expect([made.headers.getSetCookie(), made.headers.get("content-length")]).toEqual([["a=1", "b=2"], "4"]);
      expect(await way.call("value//response_code")).toMatchObject({ status: 409, code: 9 });
      expect((await way.call("peer", { method: "HEAD" })).headers.get("x-own-head")).toBe("yes");
    });

    test("a handler that ran cannot claim that the call was not sent", async () => {
      const result = await way.call("value//forged");
      expect(result).toMatchObject({ code: 254, delivery: "unknown" });
      expect(result.headers.get("x-event-id")).not.toBe("x");
    });

    test("a noun with other verbs is 405 with Allow", async () => {
      const result = await way.call("time/utc", { method: "POST" });
      expect([result.status, result.code, result.headers.get("allow")]).toEqual([405, 255, "GET, HEAD"]);
    });

    test.each([
      ["application/json", "{oops"],
      ["application/json", `${"[".repeat(600)}${"]".repeat(600)}`],
      ["text/plain", Buffer.from([0xff, 0xfd])],
      ["text/plain; charset=nonsense", "x"],
    ])("a malformed %s body is 400", async (type, content) => {
      expect(await way.call("echo", body(type, content))).toMatchObject({
        status: 400,
        code: 251,
        exception: { class: "MalformedBody" },
      });
    });

    test("currentContext() finds each call's own context", async () => {
      const numbers = Array.from({ length: 30 }, (_, index) => String(index));
      expect(await Promise.all(numbers.map((n) => way.json(`deep?n=${n}`)))).toEqual(numbers);
    });

    test("bad input gets a refusal that names its cause", async () => {
      const refusals = [
        [await way.call("args//%zz"), /percent-escape/],
        [await way.call("time/utc", { headers: { "x-event-timeout": "soon" } }), /X-Event-Timeout takes seconds/],
      ];
      for (const [result, cause] of refusals)
        expect(result).toMatchObject({
          status: 400,
          code: 254,
          delivery: "not-sent",
          exception: { message: expect.stringMatching(cause) },
        });
      const withBody = await rawRequest(way.from.http, `${way.prefix}time/utc`, {
        headers: ["Host: localhost", "Content-Length: 2"],
        body: "hi",
      });
      expect(withBody.text).toMatch(/^HTTP\/1.1 400.*cannot have a body/s);
      expect((await way.from.call("/elsewhere")).status).toBe(404);
      expect((await way.call("time/utc", { method: "PROPFIND" })).status).toBe(501);
    });
  });

  test("raiseForException throws for failures, and leaves other responses unread", async () => {
    const way = towards(pair, DIRECTIONS[0]);
    expect(await (await raiseForException(await way.fetch("value//reply"))).text()).toBe("busy");
    const error = await raiseForException(await way.fetch("throw//error")).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(PipeFailError);
    expect({ ...error, message: error.message }).toMatchObject({
      message: "over quota",
      class: "QuotaError",
      status: 500,
      code: 251,
    });
    const unknown = await raiseForException(await pair.server.fetch("/client/nobody/time")).catch((thrown) => thrown);
    expect(unknown.delivery).toBe("not-sent");
  });
});

test("--status-codes legacy gives 200 to every answer, and --no-traceback keeps the stack at home", async () => {
  const { server } = await startPair([...HANDLER, "--status-codes", "legacy", "--no-traceback"]);
  expect(await server.call("/client/web1/nothing")).toMatchObject({ status: 200, code: 255 });
  expect(await server.call("/client/web1/throw//error")).toMatchObject({
    status: 200,
    code: 251,
    exception: { traceback: "" },
  });
  expect(await server.call("/client/web1/value//response")).toMatchObject({ status: 200, code: 0 });
  expect(await server.call("/client/nobody/time")).toMatchObject({ status: 404, code: 254 });
});
