import { expect, test } from "bun:test";
import { selectorOf } from "../../src/access/selection.ts";
import { FRONT, permits, RESTPIPE, VISITOR } from "../../src/event/callers.ts";
import { eventIn, headOf } from "../../src/pipe/protocol2/event-head.ts";
import { protocol2 } from "../../src/wire/codec.ts";
import { client, fleet, token } from "./fleet.ts";

const RULES = [
  { from: "web*", to: "server", handlers: "get_*" },
  { from: "role=db", to: "role=web", handlers: ["post_deploy", "get_logs"] },
];

test.each([
  ["the front", FRONT, "db1", "delete", "all", "all"],
  ["a visitor of the server's site", VISITOR, "db1", "get", "app/x", "all"],
  ["restpipe itself", RESTPIPE, "db1", "get", "time", undefined],
  ["a token", token("ci"), "web1", "get", "logs/a", ["get_logs", "get_logs_a"]],
  ["a token, out of scope by verb", token("ci"), "web1", "post", "deploy", undefined],
  ["a token, out of scope by label", token("ci"), "db1", "get", "time", undefined],
  ["a revoked token", token("old"), "web1", "get", "time", undefined],
  ["an unknown token", token("other"), "web1", "get", "time", undefined],
  ["a client with a rule", client("db1"), "web1", "get", "logs/a", ["get_logs"]],
  ["a client with none", client("web2"), "web1", "get", "time", undefined],
  ["a visitor of a client's site", { ...client("web2"), kind: "visitor" }, "web1", "get", "logs", undefined],
  ["a malformed path", token("ci"), "web1", "get", "%", undefined],
])("the permit of %s", (_, caller, target, verb, path, permit) => {
  expect(fleet(RULES).access.toClient(target, { caller, verb, path })?.permit).toEqual(permit);
});

test("with no rules a client may call the server and no other client, and with any only what is listed", () => {
  const call = (name, verb = "get") => ({ caller: client(name), verb, path: "time" });
  expect([fleet().access.toServer(call("db1")).permit, fleet().access.toClient("web1", call("db1"))]).toEqual([
    "all",
    undefined,
  ]);
  const { access } = fleet(RULES);
  expect([call("web1"), call("web1", "post"), call("db1")].map((each) => access.toServer(each)?.permit)).toEqual([
    ["get_time"],
    undefined,
    undefined,
  ]);
});

test("a view holds nothing of a client that its caller may not call", async () => {
  const { access } = fleet(RULES);
  const view = access.viewOf(token("ci"));
  expect([view.clients().map(({ name }) => name), view.labelsOf("db1"), (await view.select("db1")).names]).toEqual([
    ["web1", "web2", "web3"],
    {},
    [],
  ]);
  expect(await access.viewOf(FRONT).matches(selectorOf("*"))).toEqual(["db1", "web1", "web2", "web3"]);
  expect(await access.viewOf(token("ci"), { verb: "post", path: "deploy" }).matches(selectorOf("*"))).toEqual([]);
  expect(access.viewOf(token("old")).clients()).toEqual([]);
});

test("a caller crosses the wire from a server, and from a client it is that client with no permit", () => {
  const [server, web1] = [{ name: "server", role: "server" }, client("web1").peer];
  const cross = (caller, from) => {
    const event = { verb: "get", path: "a", target: "", caller, plan: {}, lifetime: { remainingMs: 1 } };
    return eventIn(protocol2.Event.decode(protocol2.Event.encode(headOf(event, server)).finish()), from).caller;
  };
  const bound = [client("db1"), token("ci"), { ...client("db1"), kind: "visitor" }];
  for (const caller of [FRONT, VISITOR, ...bound.map((each) => ({ ...each, permit: ["get_a"] }))]) {
    expect(cross(caller, server)).toEqual(caller);
    expect([cross(caller, web1).peer, permits(cross(caller, web1), "get_a")]).toEqual([web1, false]);
  }
  expect(cross(RESTPIPE, web1)).toBe(RESTPIPE);
});
