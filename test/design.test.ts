import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./harness/process.ts";

const LAYERS = [
  ["cli"],
  ["app"],
  ["front", "routing", "handlers", "mounts", "identity", "telemetry", "outbox", "cluster"],
  ["pipe"],
  ["wire"],
  ["event", "config"],
];
const depthOf = (folder) => LAYERS.findIndex((layer) => layer.includes(folder));

const sources = Array.from(new Bun.Glob("*/*.ts").scanSync(join(ROOT, "src")), (path) => ({
  path,
  folder: path.split("/")[0],
  text: readFileSync(join(ROOT, "src", path), "utf8"),
}));

test("imports, of types too, point down the layers and never up", () => {
  const imports = sources.flatMap(({ path, folder, text }) =>
    Array.from(text.matchAll(/(?:from |import\()"\.\.\/(\w+)\//g), ([, to]) => ({ path, folder, to })),
  );
  expect(imports.length).toBeGreaterThan(300);
  expect(imports.filter(({ folder, to }) => depthOf(folder) < 0 || depthOf(to) < depthOf(folder))).toEqual([]);
});

test("wire does no I/O", () => {
  expect(sources.filter(({ folder, text }) => folder === "wire" && /"node:|\bBun\./.test(text))).toEqual([]);
});

test("a plain server loads no code for NATS, metrics, certificates' signing or the outbox", () => {
  const transpiler = new Bun.Transpiler({ loader: "ts" });
  const loaded = new Set([join(ROOT, "src/app/server.ts")]);
  for (const path of loaded) {
    if (!path.endsWith(".ts")) continue;
    for (const { kind, path: target } of transpiler.scanImports(readFileSync(path, "utf8")))
      if (kind === "import-statement") loaded.add(target.startsWith(".") ? join(path, "..", target) : target);
  }
  expect(loaded).toContain("protobufjs/minimal.js");
  expect([...loaded].filter((path) => /nats|\/cluster\/|prom-client|peculiar|outbox\/outbox/.test(path))).toEqual([]);
});
