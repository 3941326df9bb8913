import { expect, test } from "bun:test";
import { join } from "node:path";
import { Validator } from "@seriousme/openapi-schema-validator";
import { z } from "zod";
import { breakingChanges } from "../../src/deploy/compatibility.ts";
import { methodsOf } from "../../src/handlers/load.ts";
import { returnsNothing } from "../../src/handlers/parameters.ts";
import { connect } from "../../src/handlers/public.ts";
import { later, post, startClient, startServer } from "../harness/nodes.ts";
import { defer, exec, fixture, mustExec, mustRestpipe, ROOT, tempDir } from "../harness/process.ts";
import { buildRelease } from "../harness/released.ts";
import { shared } from "../harness/shared.ts";
import { generateClient, TSC } from "../harness/typescript.ts";

const world = shared(async () => {
  const app = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: ({ url }) => new Response(new URL(url).pathname) });
  defer(() => void app.stop(true));
  const mounts = ["--files", `logs=${tempDir({ "a/b.txt": "deep", ".x/y": "" })}`, "--forward", `app=${app.url}`];
  const [server, handler] = [await startServer(), ["--handler", fixture("queries.ts")]];
  await startClient(server, "web1", [...handler, ...mounts]);
  const inbox = tempDir();
  const config = tempDir({ "config.json": JSON.stringify({ files: { inbox: { dir: inbox, writable: true } } }) });
  await startClient(server, "web2", [...handler, "--isolate", "--config", join(config, "config.json")]);
  await startClient(server, "old", mounts, { binary: (await buildRelease()).binary });
  return { server, inbox, document: await server.json("/_/openapi.json?clients=web*") };
});

test.each(["web1", "web2"])("on %s, a query arrives parsed, and one that does not fit runs nothing", async (name) => {
  const call = (path, init) => world.server.call(`/client/${name}/${path}`, init);
  expect((await call("find")).json).toEqual({ limit: 10, tag: [] });
  expect((await call("find?limit=5&tag=7&deep=false&name=007&n=1&n=2.5")).json).toEqual({
    limit: 5,
    tag: ["7"],
    deep: false,
    name: "007",
    n: [1, 2.5],
  });
  for (const bad of ["limit=", "limit=0x10", "limit=1&limit=2", "deep=maybe", "n=9007199254740993"])
    expect(await call(`find?${bad}`)).toMatchObject({
      status: 400,
      code: 251,
      exception: { class: "InvalidQuery", issues: [{ path: expect.arrayContaining([bad.split("=")[0]]) }] },
    });
  // A strict schema does not trip over an argument that came by its name.
  expect((await call("page?book=emma&number=3")).json).toEqual(["emma", { number: 3 }]);
  expect((await call("page//emma")).exception.message).toMatch(/^The query is not valid\. number: /);
  expect((await call("upload?size=x", { method: "PUT", body: new Uint8Array(1 << 20) })).status).toBe(400);
  expect([(await call("plain?a=1")).json, (await call("runs")).json]).toEqual([{}, 2]);
  const { id } = (await call("user?dry=true", later(post({ name: "ada" })))).json;
  await world.server.settled(id);
  expect(await world.server.json(`/_/events/${id}/reply`)).toEqual({ name: "ada (dry)" });
});

test("the typed caller takes the query after the body, and tsc checks it", async () => {
  const web1 = connect(world.server.url, { query: { limit: "3" } }).client("web1");
  expect([await web1.get_find({ tag: ["a", "b&c"], name: undefined }), await web1.get_find({ limit: 4 })]).toEqual([
    { limit: 3, tag: ["a", "b&c"] },
    { limit: 4, tag: [] },
  ]);
  const web2 = connect(world.server.url).client("web2");
  expect([await web2.get_page({ number: 2 }, "a/b"), await web2.post_user({ name: "bo" }, { dry: true })]).toEqual([
    ["a/b", { number: 2 }],
    { name: "bo (dry)" },
  ]);
  expect(() => connect("localhost:8234")).toThrow("starts with http://");
  const outcomes = await connect(world.server.url).clients("web*").get_find({ limit: "x" });
  expect(outcomes.map(({ error }) => error.issues[0].path)).toEqual([["limit"], ["limit"]]);
  const check = `import { connect } from "restpipe";
    import type Handler from "${fixture("queries.ts")}";
    const web = connect<typeof Handler>("").client("web1");
    const limit: number = (await web.get_find()).limit;
    await web.get_find({ limit, tag: ["a"] });
    await web.get_page({ number: 1 }, "emma");
    await web.post_user({ name: "ada" });
    await web.get_plain();
    // @ts-expect-error
    await web.get_find({ limit: "5" });
    await web.post_compact(undefined, { dry: true });
    // @ts-expect-error
    await web.post_compact({ dry: true });
    // @ts-expect-error
    await web.get_page({}, "emma");`;
  const paths = { restpipe: [join(ROOT, "src/handlers/generated/api.d.ts")] };
  const cwd = tempDir({ "check.ts": check, "tsconfig.json": JSON.stringify({ compilerOptions: { paths } }) });
  expect(await exec([...TSC, "--skipLibCheck"], { cwd })).toMatchObject({ code: 0, stdout: "" });
});

test("OpenAPI has the query, a named schema once, and no body for a method that returns nothing", async () => {
  const { paths, components } = world.document;
  expect(await new Validator().validate(structuredClone(world.document))).toEqual({ valid: true });
  expect(
    Object.keys(components.schemas)
      .filter((name) => /user|node/i.test(name))
      .sort(),
  ).toEqual(["Node", "User", "get_users_result"]);
  expect(paths["/client/{client}/page//{book}"].get.parameters.at(-1)).toMatchObject({
    name: "number",
    in: "query",
    required: true,
    schema: { type: "integer" },
  });
  const content = (noun) => paths[`/client/{client}/${noun}`].post.responses[200].content;
  expect([content("nothing"), content("void"), content("user")]).toEqual([undefined, undefined, expect.any(Object)]);
  expect(await mustRestpipe(["describe", "web2", "--dir", world.server.dir])).toContain("page//BOOK?number=");
});

test("a path with slashes reaches a directory and a service as a generated client encodes it", async () => {
  const text = async (template, client, path) =>
    (await world.server.call(template.replace("{client}", client).replace("{path}", encodeURIComponent(path)))).text;
  const [app, logs] = ["app", "logs"].map((noun) =>
    Object.keys(world.document.paths).find((each) => each.includes(`${noun}/`)),
  );
  expect([
    await text(logs, "web1", "a/b.txt"),
    await text(app, "web1", "a/b c"),
    await text(app, "old", "a/b"),
  ]).toEqual(["deep", "/a/b%20c", "/a/b"]);
  expect([await text(logs, "web1", "a/../.x/y"), await text(app, "web1", "a/../../b")]).toEqual(
    ["no such file", "cannot hold"].map(expect.stringContaining),
  );
  expect((await world.server.call("/client/web1/app/a%2Fb")).text).toBe("/a%2Fb");
});

test("a generated client sends a query and a file, and has one type for a named schema", async () => {
  const cwd = tempDir({
    "openapi.json": JSON.stringify(world.document),
    "use.ts": `import { Api, type User } from "./Api.ts";
      const { client } = new Api();
      const user: User = (await client.postUser("web1", { name: "ada" }, { dry: true })).data;
      const found = await client.getFind("web1", { limit: 2, tag: ["x", "y"] });
      await client.putInbox("web2", "a.conf", "x=1\\n");
      // @ts-expect-error: this generator would send it as {}
      void (() => client.putInbox("web2", "a.conf", new File([], "a")));
      console.log(JSON.stringify([user, found.data, (await client.postNothing("web1", {})).error]));`,
  });
  await generateClient(cwd);
  expect(JSON.parse(await mustExec([process.execPath, "use.ts"], { cwd }))).toEqual([
    { name: "ada (dry)" },
    { limit: 2, tag: ["x", "y"] },
    null,
  ]);
  expect(await Bun.file(join(world.inbox, "a.conf")).text()).toBe("x=1\n");
  expect(await exec([...TSC, "use.ts"], { cwd })).toMatchObject({ code: 0, stdout: "" });
});

test("a deployment's plan names a query parameter that is newly required", async () => {
  const { offers } = await world.server.json("/_/clients/web2");
  const before = JSON.parse(JSON.stringify(offers, (key, value) => (key === "query" ? undefined : value)));
  expect(breakingChanges(before, offers).filter((line) => line.includes("requires"))).toEqual([
    "get_page now requires the query parameter number",
    "put_upload now requires the query parameter size",
  ]);
});

test("a query schema that no query could fit stops the handler from loading", () => {
  const load = (query) => () => methodsOf({ options: { get_a: { query } }, get_a() {} }, "h.ts");
  const inner = z.object({ a: z.string() });
  expect(load(z.string())).toThrow("must describe an object");
  for (const f of [inner, inner.nullish(), z.array(inner)]) expect(load(z.object({ f }))).toThrow("has an object in f");
  for (const f of [
    z.coerce.date(),
    z.any(),
    z.union([z.string(), inner]),
    z.string().transform(JSON.parse).pipe(inner),
  ])
    expect(load(z.object({ f }))).not.toThrow();
  expect(load(z.union([inner, z.object({ b: z.int() })]))).not.toThrow();
});

test.each([
  ["function () {}", true],
  ["async (a = () => {}) => { if (a) return; await a(); }", true],
  ["function () { return 1; }", false],
  ["() => ({})", false],
  ["(a) => a", false],
  ["a => f(a)", false],
  ["function* () { yield 1; }", false],
  ["function* () {}", false],
  ["(() => 1).bind(null)", false],
])("%s is certain to return nothing: %p", (source, empty) => {
  expect(returnsNothing(new Function(`return ${source}`)())).toBe(empty);
});
