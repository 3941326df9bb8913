import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";

const ROOT = join(import.meta.dir, "../..");

/** The table in docs/architecture.md, top row first. */
const LAYERS = Array.from(
  readFileSync(join(ROOT, "docs/architecture.md"), "utf8").matchAll(/^\| (`\w+`[^|]*)\|/gm),
  ([, cell]) => cell.match(/(?<=`)\w+(?=`)/g),
);
const depthOf = (folder) => LAYERS.findIndex((layer) => layer.includes(folder));

const sources = Array.from(new Bun.Glob("*/**/*.ts").scanSync(join(ROOT, "src")), (path) => ({
  path,
  folder: path.split("/")[0],
  text: readFileSync(join(ROOT, "src", path), "utf8"),
})).filter(({ path }) => !path.includes("/generated/"));

const allImports = sources.flatMap(({ path, folder, text }) =>
  Array.from(text.matchAll(/(?:from |import\()"(\.[^"]+)"/g), ([, target]) => ({
    path,
    folder,
    target: join(dirname(path), target),
    to: join(dirname(path), target).split("/")[0],
  })),
);
const imports = allImports.filter(({ to, folder }) => to !== folder && to !== "..");

test("the layers are the design's, and hold every folder", () => {
  expect(LAYERS.map((layer) => layer.join(" "))).toEqual([
    "cli",
    "host",
    "app",
    "admin",
    "rotation",
    "front expose routing handlers mounts identity outbox deploy audit logs cluster",
    "pipe offers access inventory",
    "transport wire storage",
    "telemetry",
    "event config",
    "runtime",
    "base",
  ]);
  expect(new Set(sources.map(({ folder }) => folder))).toEqual(new Set(LAYERS.flat()));
});

test("imports, of types too, point down the layers: never up, and never along a row", () => {
  expect(imports.length).toBeGreaterThan(300);
  expect(imports.filter(({ folder, to }) => depthOf(to) <= depthOf(folder))).toEqual([]);
});

test("a pipe knows no sockets", () => {
  const inPipe = ({ folder }) => folder === "pipe";
  expect(
    sources.filter(inPipe).filter(({ text }) => /"(bun|node:(net|tls))"|Bun\.(connect|listen)/.test(text)),
  ).toEqual([]);
  expect(
    imports
      .filter(inPipe)
      .filter(({ target }) => /^transport\/(tls\/(dial|listener)|proxy|websocket|unix)/.test(target)),
  ).toEqual([]);
});

test("no files import each other in a circle, not even for types", () => {
  const targets = Map.groupBy(allImports, ({ path }) => path);
  const done = new Set();
  const visit = (path, way) => {
    if (way.includes(path)) return [[...way.slice(way.indexOf(path)), path].join(" → ")];
    if (done.has(path)) return [];
    const circles = (targets.get(path) ?? []).flatMap(({ target }) => visit(target, [...way, path]));
    done.add(path);
    return circles;
  };
  expect(sources.flatMap(({ path }) => visit(path, []))).toEqual([]);
});

test("no two types share a name, but for the public API's own Peer", () => {
  const names = sources.flatMap(
    ({ text }) => text.match(/(?<=^(export )?(abstract )?(class|interface|type) )\w+/gm) ?? [],
  );
  expect(names.filter((name, at) => names.indexOf(name) < at)).toEqual(["Peer"]);
});

test("only runtime leans on the insides of Bun and libc", () => {
  const inside = /"bun:(ffi|jsc)"|_http_common|Bun\.gc|require\.cache|Reflect\.set\(Bun|type: "direct"/;
  expect(new Set(sources.flatMap(({ folder, text }) => (inside.test(text) ? folder : [])))).toEqual(
    new Set(["runtime"]),
  );
});

test("wire does no I/O", () => {
  expect(sources.filter(({ folder, text }) => folder === "wire" && /"node:|\bBun\./.test(text))).toEqual([]);
});

test("a plain server loads no code for NATS, metrics, certificates' signing, the outbox or deployments", () => {
  const transpiler = new Bun.Transpiler({ loader: "ts" });
  const loaded = new Set([join(ROOT, "src/app/server.ts")]);
  for (const path of loaded) {
    if (!path.endsWith(".ts")) continue;
    for (const { kind, path: target } of transpiler.scanImports(readFileSync(path, "utf8")))
      if (kind === "import-statement") loaded.add(target.startsWith(".") ? join(path, "..", target) : target);
  }
  expect(loaded).toContain("protobufjs/minimal.js");
  expect(
    [...loaded].filter((path) =>
      /nats|\/cluster\/|prom-client|peculiar|outbox\/outbox|deploy\/(hub|host|gather)/.test(path),
    ),
  ).toEqual([]);
});

test("variables are declared one at a time", () => {
  const packed = /\b(const|let) \[[^\]\n]*\] = \[[^\n]*\];$/m;
  expect(packed.test("const [a, b] = [x, y];")).toBe(true);
  expect(sources.filter(({ text }) => packed.test(text)).map(({ path }) => path)).toEqual([]);
});
