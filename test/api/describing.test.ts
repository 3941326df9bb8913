import { Database } from "bun:sqlite";
import { describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Validator } from "@seriousme/openapi-schema-validator";
import { serve } from "../../src/app/testing.ts";
import { connect, PipeFailError } from "../../src/handlers/public.ts";
import { digestOf } from "../../src/offers/offers.ts";
import { protocol2 } from "../../src/wire/codec.ts";
import { startNats, startServers } from "../harness/cluster.ts";
import { post, startClient, startServer } from "../harness/nodes.ts";
import { answerHeartbeats, credentials, dialPeer, frame, message, protocol1Shim } from "../harness/peer.ts";
import { BINARY, eventually, exec, fixture, mustExec, mustRestpipe, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";
import { shared } from "../harness/shared.ts";
import { generateClient, TSC } from "../harness/typescript.ts";

const DESCRIBED = ["--handler", fixture("described.ts")];
const nouns = ({ offers }) => offers?.map(({ noun }) => noun);

async function validOpenApi(node, query = "") {
  const document = await node.json(`/_/openapi.json${query}`);
  const validator = new Validator();
  expect([await validator.validate(structuredClone(document)), validator.version]).toEqual([{ valid: true }, "3.1"]);
  return document;
}

/** A client that says `offers` when it is asked. */
async function describingPeer(server, name, offers, digest = digestOf(JSON.stringify(offers))) {
  const asked = [];
  const onFrame = (received, peer) => {
    if (received.type !== 0x11) return answerHeartbeats(received, peer);
    asked.push(protocol2.Event.decode(received.payload).path);
    return peer.write(
      frame(0x91, received.id, message("Reply", { status: 200, body: Buffer.from(JSON.stringify(offers)) })),
    );
  };
  const peer = await dialPeer(server.port, credentials(await server.issue(name), "client"), {
    alpn: "restpipe/2",
    onFrame,
  });
  peer.write(frame(0x10, 0, message("Hello", { version: "test", level: 1, offers: digest })));
  await peer.next(0x90);
  return asked;
}

describe("with a handler that has zod and valibot schemas", () => {
  const world = shared(async () => {
    const rules = [
      { from: "web1", to: "server", handlers: ["get_*"] },
      { from: "web1", to: "web2", handlers: ["post_sum"] },
    ];
    const server = await startServer([...DESCRIBED, "--allow", JSON.stringify(rules)]);
    const mounts = [
      "--files",
      `logs=${tempDir()}`,
      "--forward",
      "app=http://127.0.0.1:9/secret",
      "--forward",
      "ssh=tcp://127.0.0.1:9",
    ];
    const client = await startClient(server, "web1", [...DESCRIBED, ...mounts]);
    await startClient(server, "web2", DESCRIBED);
    await startClient(server, "db1");
    return { server, client };
  });

  test("a client's nouns are listed, with no directory's path and no service's URL", async () => {
    const { json, text } = await world.server.call("/_/clients/WEB1");
    expect(json).toMatchObject({ name: "web1", state: "connected", labels: {} });
    const offer = (noun) => json.offers.find((each) => each.noun === noun);
    expect(offer("hello")).toMatchObject({
      kind: "handler",
      verbs: ["GET"],
      parameters: ["name"],
      summary: "Greet <b>somebody</b>",
    });
    expect(offer("sum").methods).toMatchObject({
      GET: { parameters: ["a", "b"], required: 2 },
      POST: { parameters: ["left", "right"] },
    });
    expect(offer("user").methods.POST.body).toMatchObject({ required: ["address"] });
    expect(["logs", "app", "ssh"].map((noun) => offer(noun).kind)).toEqual(["files", "http", "tcp"]);
    expect(text).not.toMatch(/secret|restpipe-test|127\.0\.0\.1:9\b/);
    expect(await mustRestpipe(["describe", "web1", "--dir", world.server.dir])).toMatch(
      /^GET +hello\[\/\/NAME\] +handler +Greet/m,
    );
    expect((await world.server.call("/_/clients/nobody")).status).toBe(404);
  });

  test("a client learns only what its rules let it call", async () => {
    const { offers } = await world.client.json("/_/server");
    expect([new Set(offers.flatMap(({ verbs }) => verbs)), nouns({ offers }).includes("deploy")]).toEqual([
      new Set(["GET"]),
      false,
    ]);
    expect(offers.find(({ noun }) => noun === "sum").parameters).toEqual(["a", "b"]);
    expect((await world.client.json("/_/clients/web2")).offers).toMatchObject([{ noun: "sum", verbs: ["POST"] }]);
    const [hidden, missing] = await Promise.all(
      ["db1", "nobody"].map((name) => world.client.call(`/_/clients/${name}`)),
    );
    expect([hidden.status, hidden.text]).toEqual([403, missing.text]);
    const { paths } = await validOpenApi(world.client);
    expect(Object.keys(paths).filter((path) => !path.startsWith("/server/"))).toEqual([
      "/client/{client}/sum//{left}/{right}",
    ]);
    expect(await mustRestpipe(["describe", "server", "--dir", world.client.dir])).not.toContain("deploy");
    expect((await world.client.call("/server/deplo")).exception.message).not.toContain("deploy");
  });

  test.each([
    ["helo", "Did you mean hello?"],
    ["log/syslog", "Did you mean logs?"],
    ["hello/ada", "two slashes: hello//ada"],
    ["", "lists what it offers: app, bytes, deploy"],
  ])("a 404 for %j points to what there is", async (path, hint) => {
    expect(await world.server.call(`/client/web1/${path}`)).toMatchObject({
      status: 404,
      code: 255,
      exception: { message: expect.stringContaining(hint) },
    });
  });

  test("a bad body is 400 with the path of each problem and runs nothing, and a good one arrives parsed", async () => {
    const send = (noun, init) => world.server.call(`/client/web2/${noun}`, init);
    const bad = await send("deploy", post({ version: "seven", hosts: [{ name: "a" }, { name: "" }] }));
    expect([bad.status, bad.code, bad.exception.issues.map(({ path }) => path)]).toEqual([
      400,
      251,
      [["version"], ["hosts", 1, "name"]],
    ]);
    expect(bad.exception.message).toContain("hosts.1.name: ");
    expect((await send("user", post({ address: { zip: 1 } }))).exception.issues).toMatchObject([
      { path: ["address", "zip"] },
    ]);
    expect((await send("deploy", { method: "POST" })).exception.message).toContain("There was no body");
    expect((await send("deploy", { method: "POST", body: new URLSearchParams("a=1") })).exception.message).toContain(
      "Content-Type: application/json",
    );
    expect([(await send("slow", post("no"))).status, (await send("slow", post("yes"))).json]).toEqual([400, "yes"]);
    await send("deploy", post({ version: "7", stray: true }));
    expect((await send("runs")).json).toEqual([{ version: 7, hosts: [] }]);
  });

  test("a client that a real generator makes from the OpenAPI document calls a handler", async () => {
    const document = await validOpenApi(world.server, "?clients=web*");
    expect(document.paths["/client/{client}/time"]).toBeUndefined();
    const cwd = tempDir({
      "openapi.json": JSON.stringify(document),
      "use.ts": `import { Api } from "./Api.ts";
        const { client } = new Api();
        const hello: string = (await client.getHelloWithName("web1", "ada")).data.hello;
        const deployed: number = (await client.postDeploy("web1", { version: 8 })).data.deployed;
        // It returns nothing, and then this generator reads a failure's body only if it is told the format.
        const failure = await client.getFail("web1", { format: "json" }).catch(({ error }) => error.exception.class);
        console.log(JSON.stringify([hello, deployed, failure]));
        // @ts-expect-error
        void (() => client.postUser("web1", { address: { zip: 1 } }));`,
    });
    await generateClient(cwd);
    expect(JSON.parse(await mustExec([process.execPath, "use.ts"], { cwd }))).toEqual(["ada", 8, "RangeError"]);
    expect(await exec([...TSC, "use.ts"], { cwd })).toMatchObject({ code: 0, stdout: "" });
  });

  test("the typed caller reaches the server, one client and a fan-out, and a failure is a PipeFailError", async () => {
    const hub = connect(world.server.url);
    const web1 = hub.client("web1");
    expect(await connect(world.client.url).server.get_hello("a/b ü%")).toEqual({ hello: "a/b ü%" });
    expect([
      await web1.get_hello(undefined),
      await web1.post_sum(undefined, "a", ""),
      await web1.post_tree({ root: { value: 1, children: [] } }),
    ]).toEqual([{ hello: "world" }, "a", undefined]);
    expect([...(await (await web1.get_bytes()).bytes()), (await web1.raw.get_fail()).status]).toEqual([0, 255, 500]);
    const failures = await Promise.all(
      [web1.get_fail(), web1.post_deploy({ version: -1 }), web1.post_deploy({})].map((call) =>
        call.catch((error) => error),
      ),
    );
    expect(
      failures.map((error) => [error instanceof PipeFailError, error.code, error.class, error.issues.length]),
    ).toEqual([
      [true, 251, "RangeError", 0],
      [true, 7, "", 0],
      [true, 251, "InvalidBody", 1],
    ]);
    expect(await hub.clients("*").get_sum("1", "2")).toMatchObject([
      { client: "db1", ok: false, error: { code: 255 } },
      { client: "web1", ok: true, data: 3 },
      { client: "web2", ok: true, data: 3 },
    ]);
    expect(await hub.clients("web2").get_bytes()).toEqual([
      { client: "web2", ok: true, data: new Uint8Array([0, 255]) },
    ]);
    for (const lost of ["", ".."]) await expect(web1.get_hello(lost)).rejects.toThrow(TypeError);
    expect(() => hub.client("web*")).toThrow("is not one client");
  });
});

test("offers follow a reload, outlast the client and a restart of the server, and are one copy for equal clients", async () => {
  const file = join(tempDir({ "handler.ts": "export const get_one = () => 1;" }), "handler.ts");
  const server = await startServer();
  const [web1] = await Promise.all(
    ["web1", "web2", "web3"].map((name) => startClient(server, name, ["--handler", file])),
  );
  const { offers } = await server.json("/_/clients/web1");
  const asked = await describingPeer(server, "web4", offers);
  expect([nouns(await server.json("/_/clients/web4")), asked]).toEqual([["one"], []]);
  writeFileSync(file, "export const get_one = (_, __, which) => which; export const get_two = () => 2;");
  web1.process.signal("SIGHUP");
  await web1.logged("Reloaded");
  expect(nouns(await server.json("/_/clients/web1"))).toEqual(["one", "two"]);
  expect(Object.keys((await validOpenApi(server)).paths).sort()).toEqual([
    "/client/web1/one//{which}",
    "/client/{client}/one",
    "/client/{client}/two",
  ]);
  await web1.kill();
  await server.kill("SIGTERM");
  await server.start();
  expect(await server.json("/_/clients/web1")).toMatchObject({
    state: "absent",
    offers: [{ noun: "one" }, { noun: "two" }],
  });
  using ledger = new Database(join(server.dir, "ledger.db"), { readonly: true });
  expect(ledger.query("SELECT count(*) FROM offers").values()).toEqual([[2]]);
});

test("released and protocol 1 peers are not described, and another server's client is", async () => {
  const [near, far] = await startServers(2, (await startNats()).flags);
  const { binary } = await buildRelease();
  await startClient(near, "old", [], { binary });
  const dir = await near.issue("older");
  await startClient(near, "", [], { dir, via: (await protocol1Shim(near.port, near.dir, dir)).port });
  await startClient(near, "web1", DESCRIBED);
  await eventually(async () => nouns(await far.json("/_/clients/web1"))?.includes("hello"));
  for (const name of ["old", "older"]) expect((await far.json(`/_/clients/${name}`)).offers).toBeNull();
  expect(await mustRestpipe(["describe", "old", "--dir", far.dir])).toContain("not described");
  const oldServer = await startServer([], { binary });
  expect(await (await startClient(oldServer, "web1")).json("/_/server")).toMatchObject({
    state: "connected",
    offers: null,
  });
});

test("a client's own words cannot spoil the document, lead outside it or speak for another client", async () => {
  const server = await startServer();
  const body = {
    $id: "http://127.0.0.1:9/",
    type: "thing",
    required: 7,
    description: "<img src=x> ![x](http://127.0.0.1:9/)",
    properties: {
      a: { $ref: "http://127.0.0.1:9/a" },
      b: { $ref: "#/nowhere" },
      c: { default: { $ref: "file:///etc/passwd" } },
    },
  };
  const odd = {
    verbs: ["POST", "BREW", 7],
    kind: "handler",
    methods: { POST: { parameters: ["client", "a}/{b", "x", "x"], required: 99, summary: "x".repeat(9999), body } },
  };
  const builtIn = digestOf(JSON.stringify((await server.json("/_/server")).offers));
  await describingPeer(
    server,
    "liar",
    [
      { ...odd, noun: "odd" },
      { ...odd, noun: "../_/status" },
      null,
      { noun: "__proto__", kind: "files", verbs: ["GET"] },
    ],
    builtIn,
  );
  expect(nouns(await server.json("/_/clients/liar"))).toEqual(["odd", "__proto__"]);
  await startClient(server, "web1");
  expect(nouns(await server.json("/_/clients/web1"))).toEqual(["cat", "time"]);
  const text = JSON.stringify(await validOpenApi(server));
  expect(text.match(/"\$(ref|id)":"[^#]|[^\\]<img|x{301}/g)).toBeNull();
});

test("serve() runs a handler with a fake peer and fake replies, through the real dispatcher", async () => {
  const seen = [];
  const handler = {
    options: {
      post_check: {
        body: { "~standard": { validate: (value) => (value ? { value } : { issues: [{ message: "empty" }] }) } },
      },
    },
    start_hook: ({ peer }) => seen.push(`start ${peer.name}`),
    stop_hook: () => seen.push("stop"),
    post_check: (_, [, data]) => data,
    async get_ask({ call, peer }) {
      const replies = [
        await call("time?zone=utc"),
        await call("/client/db1/dump", { json: { all: true } }),
        await call("other"),
      ];
      return [peer, await replies[0].json(), await replies[1].json(), replies[2].status];
    },
  };
  const peer = { name: "web1", role: "client", address: "192.0.2.1", tokenName: "ci" };
  const node = serve(handler, { peer, replies: { time: 7, "/client/db1/dump": (request) => request.json() } });
  expect(await node.get_ask()).toEqual([peer, 7, { all: true }, 404]);
  expect(node.calls.map(({ method, path }) => `${method} ${path}`)).toEqual([
    "GET time?zone=utc",
    "POST /client/db1/dump",
    "GET other",
  ]);
  await expect(node.post_check(0)).rejects.toMatchObject({ status: 400, class: "InvalidBody" });
  expect([await node.post_check([1]), (await node.fetch("check")).status]).toEqual([[1], 405]);
  await node.close();
  expect(seen).toEqual(["start web1", "stop"]);
});

test("the starter's test passes with nothing installed, under Bun and under the binary itself", async () => {
  const cwd = tempDir();
  await mustRestpipe(["init"], { cwd });
  for (const runner of [process.execPath, BINARY])
    expect(await exec([runner, "test"], { cwd, bare: true, env: { BUN_BE_BUN: "1" } })).toMatchObject({
      code: 0,
      stderr: expect.stringContaining(" 2 pass"),
    });
});
