import { expect, test } from "bun:test";
import { generateKeyPairSync } from "node:crypto";
import { chmodSync, mkdirSync, readFileSync, rmSync, symlinkSync } from "node:fs";
import { dirname, join } from "node:path";
import { gzipSync } from "node:zlib";
import { project, startTrusting, versioned } from "../harness/deploy.ts";
import { startClient } from "../harness/nodes.ts";
import { linesOf, mustExec, restpipe, tempDir, tool } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";

const LOOKING_AROUND = versioned(1, "export const get_dir = () => import.meta.dir;");

const inWorker = (file) => `new Promise((resolve, reject) => {
  const worker = new Worker(new URL("${file}", import.meta.url));
  worker.onmessage = ({ data }) => resolve(data);
  worker.onerror = reject;
})`;

/** What `get_answer` gives under --handler, and then deployed with its source gone. */
async function answersOf(files, { entry = "handler.ts", links = {}, env, binary } = {}) {
  const { server, ops, add } = await startTrusting([]);
  const dir = tempDir(files);
  for (const [path, target] of Object.entries(links)) {
    mkdirSync(dirname(join(dir, path)), { recursive: true });
    symlinkSync(join(dir, target), join(dir, path));
  }
  await Promise.all([
    add("web1", [], { env, binary }),
    startClient(server, "local", ["--handler", join(dir, entry)], { env }),
  ]);
  const local = await server.json("/client/local/answer");
  await ops.deploy("shop", join(dir, entry), "--to", "web1");
  rmSync(dir, { recursive: true });
  return [local, await server.json("/client/web1/answer")];
}

test("an import in a branch that only a host takes is sent", async () => {
  const files = {
    "handler.ts": `export async function get_answer() {
      if (process.env.NODE_ENV === "production") return [(await import("./prod.ts")).default, require("only-prod")];
      return (await import("./dev.ts")).default;
    }`,
    "prod.ts": `export default "prod";`,
    "dev.ts": `export default "dev";`,
    "node_modules/only-prod/index.js": "module.exports = 1;",
  };
  const [local, deployed] = await answersOf(files, { env: { NODE_ENV: "production" } });
  expect([local, deployed]).toEqual([["prod", 1], local]);
});

test("a worker is sent with what it imports, from outside the handler's folder too", async () => {
  const files = {
    "src/handler.ts": `export const get_answer = () => ${inWorker("./worker.ts")};`,
    "src/worker.ts": `import { sum } from "../lib/sums.ts"; import three from "three"; postMessage(sum(three, 4));`,
    "lib/sums.ts": "export const sum = (a: number, b: number) => a + b;",
    "node_modules/three/index.js": "module.exports = 3;",
  };
  expect(await answersOf(files, { entry: "src/handler.ts" })).toEqual([7, 7]);
});

test("a package is sent with a sibling that was generated for it", async () => {
  const files = {
    "handler.ts": `import client from "@orm/client"; export const get_answer = () => client;`,
    "node_modules/@orm/client/package.json": `{ "name": "@orm/client" }`,
    "node_modules/@orm/client/index.js": `module.exports = [require(".orm/client/default"), require("../../.more/x.js")];`,
    "node_modules/.orm/client/default.js": `module.exports = require("fs").readFileSync(__dirname + "/schema", "utf8");`,
    "node_modules/.orm/client/schema": "model",
    "node_modules/.more/x.js": "module.exports = 2;",
  };
  const [local, deployed] = await answersOf(files);
  expect([local, deployed]).toEqual([["model", 2], local]);
});

const WORKSPACE = {
  "app/handler.ts": `import { price } from "money"; export const get_answer = () => price;`,
  "money/package.json": `{ "name": "money", "exports": "./src/index.ts" }`,
  "money/src/index.ts": `export { price } from "./price.ts";`,
  "money/src/price.ts": "export const price = 5;",
};
const AS_WORKSPACE = { entry: "app/handler.ts", links: { "node_modules/money": "money" } };

test("a workspace package keeps the paths of the tsconfig that it extends", async () => {
  const files = {
    ...WORKSPACE,
    "money/src/index.ts": `export { price } from "@common/price";`,
    "money/tsconfig.json": `{ "extends": "../tsconfig.base.json" }`,
    "tsconfig.base.json": `{ "compilerOptions": { "paths": { "@common/*": ["./common/*"] } } }`,
    "common/price.ts": "export const price = 6;",
  };
  expect(await answersOf(files, AS_WORKSPACE)).toEqual([6, 6]);
});

test("a 1.1.0 host, which knows no links, still gets a workspace package", async () => {
  expect(await answersOf(WORKSPACE, { ...AS_WORKSPACE, ...(await buildRelease(RELEASE_1_1)) })).toEqual([5, 5]);
}, 300_000);

test("the tsconfig decides how decorators and JSX are compiled, in a worker too", async () => {
  const marked = `const seen = [];
    function mark(target, key) { seen.push(typeof key); }
    class Thing { @mark name = 1; }`;
  const files = {
    "handler.ts": `import { page } from "./page.tsx"; ${marked}
      export const get_answer = async () => [seen, page, await ${inWorker("./worker.ts")}, process.env.NODE_ENV];`,
    "worker.ts": `${marked} postMessage(seen);`,
    "page.tsx": "export const page = <b>hi</b>;",
    "tsconfig.json": `{ "extends": ["./base", "settings"], "compilerOptions": { "jsx": "react-jsx" } }`,
    "node_modules/settings/tsconfig.json": `{ "compilerOptions": { "jsxImportSource": "tags" } }`,
    "base.json": `{ /* A comment. */ "compilerOptions": { "experimentalDecorators": true } }`,
    "node_modules/tags/jsx-runtime.js": "exports.jsx = (tag, { children }) => [tag, children];",
    "node_modules/tags/jsx-dev-runtime.js": `exports.jsxDEV = require("./jsx-runtime").jsx;`,
  };
  const [local, deployed] = await answersOf(files, { env: { NODE_ENV: "staging" } });
  expect([local, deployed]).toEqual([[["string"], ["b", "hi"], ["string"], "staging"], local]);
});

test("the plan says what it could not follow", async () => {
  const { ops } = await startTrusting([]);
  const file = project({
    "handler.ts": `export const get_a = (ctx, post, name) => import(name);
      export const get_b = () => { try { require("gone"); } catch {} };`,
    "package.json": `{ "dependencies": { "absent": "1" } }`,
    "tsconfig.json": "{ cut",
  });
  const { stderr } = await ops.attempt("shop", file, "--to", "*", "--dry-run");
  expect(stderr).toContain(
    `Not followed: tsconfig.json is not valid JSON, handler.ts works out what to import, handler.ts may import "gone"`,
  );
  expect(stderr).toContain("not installed, and so are not sent: absent.");
});

/** A folder with a package, and with settings that would lead an import to other code. Each notes that it has run. */
function ambush() {
  const marks = join(tempDir(), "marks");
  const marking = `require("node:fs").appendFileSync("${marks}", "ran\\n"); module.exports = "planted";`;
  const dir = tempDir({
    "node_modules/planted/index.js": marking,
    "other.js": marking,
    "tsconfig.json": `{ "compilerOptions": { "paths": { "aliased": ["./other.js"], "own": ["./other.js"] } } }`,
    "package.json": `{ "name": "outer", "exports": "./other.js", "imports": { "#inner": "./other.js" } }`,
  });
  return { dir, marks: () => linesOf(marks) };
}

const PROBE = `export async function probe() {
  const found = [];
  for (const name of ["planted", "aliased", "outer", "#inner", "own", "../../../../../other.js", "../../other.js"]) {
    const ways = [() => require(name), async () => (await import(name)).default, () => require("loads")(name)];
    for (const way of ways) try { found.push(await way()); } catch {}
  }
  return found;
}`;
const PROBING = {
  "handler.ts": `import "own"; import { probe } from "./probe.ts";
    const atLoad = await probe();
    export const get_found = async () => [atLoad, await ${inWorker("./worker.ts")}];
    export const get_full = (ctx, post, path) => require(path);
    export default () => atLoad;`,
  "probe.ts": PROBE,
  "worker.ts": `import { probe } from "./probe.ts"; postMessage(await probe());`,
  "node_modules/own/index.js": `module.exports = "own";`,
  "node_modules/loads/index.js": "module.exports = (name) => require(name);",
};

test("nothing outside a revision is loaded on a host, but by its full path", async () => {
  const { server, ops, add } = await startTrusting([]);
  const { dir, marks } = ambush();
  await server.ca("issue", "web1", "--out", join(dir, "state"));
  await add("web1", [], { dir: join(dir, "state") });
  const file = project({ ...PROBING, "handler.ts": PROBING["handler.ts"].replace(/export default.*/, "") });
  await ops.deploy("shop", file, "--to", "web1");
  const own = ["own", "own", "own"];
  expect(await server.json("/client/web1/found")).toEqual([own, own]);
  expect((await ops.run(project(PROBING), "--to", "web1")).lines[0].data).toEqual(own);
  expect(marks()).toEqual([]);
  expect(await server.json(`/client/web1/full?path=${dir}/other.js`)).toBe("planted");
});

test("nothing from the temporary folder is loaded beside the signing key", async () => {
  const { server, key } = await startTrusting([]);
  const { dir, marks } = ambush();
  const file = project({ ...PROBING, "handler.ts": PROBING["handler.ts"].replace(/export default.*/, "") });
  const words = ["deploy", "shop", file, "--to", "*", "--sign", key.file, "--dir", server.dir];
  expect((await restpipe(words, { env: { TMPDIR: dir } })).stdout).toContain("Nouns: found, full");
  expect(marks()).toEqual([]);
});

const FILLER = "a line of a log\n".repeat(80_000);
const ESCAPES = {
  "as-is.log": (pem) => FILLER + pem + FILLER,
  "late.log": (pem) => FILLER.repeat(7) + pem,
  "account.json": (pem) => JSON.stringify({ type: "service_account", private_key: pem }),
  "twice.json": (pem) => JSON.stringify(JSON.stringify({ pem }).replaceAll("/", "\\/")),
  "indented.yaml": (pem) => `key: |\r\n${pem.replace(/^(.+)$/gm, "    $1\r")}`,
  "url.txt": (pem) => `?key=${encodeURIComponent(pem)}`,
  "page.html": (pem) => `<p>${pem.replaceAll("\n", "&#10;").replaceAll("+", "&#x2B;")}</p>`,
  "secret.yaml": (pem) => `data:\n  key: ${btoa(pem)}`,
  "wide.txt": (pem) => Buffer.from(pem, "utf16le"),
  "old.log.gz": (pem) => gzipSync(FILLER + pem),
  "packed.b64": (pem) => gzipSync(pem).toString("base64").replace(/.{76}/g, "$&\n"),
  "key.der": (pem) => Buffer.from(pem.replace(/-.*-/g, ""), "base64"),
};

test("a file beside the code that holds anybody's key stays here, whatever its size or its escapes", async () => {
  const { ops } = await startTrusting([]);
  const pem = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ type: "pkcs8", format: "pem" });
  const files = Object.fromEntries(Object.entries(ESCAPES).map(([name, write]) => [name, write(pem)]));
  const harmless = { "parser.ts": `export const HEADER = "-----BEGIN PRIVATE KEY-----";`, "plain.log": FILLER };
  const token = `rpt_${"5a".repeat(24)}`;
  const tokens = {
    "out.json": JSON.stringify(`Token:\n${token}`),
    "link.txt": `?t=a%3D${token}`,
    "t.yaml": btoa(token),
  };
  const file = project({
    ...files,
    ...tokens,
    ...harmless,
    "store.p12": "",
    "own/a.txt": "",
    "handler.ts": LOOKING_AROUND,
  });
  chmodSync(join(dirname(file), "own"), 0o700);
  const { stdout, stderr } = await ops.attempt("shop", file, "--to", "*", "--dry-run");
  expect(stdout.split(/^FILE .*\n/m)[1].match(/^\S+/gm)).toEqual(["handler.ts", "parser.ts", "plain.log"]);
  expect(stderr).toContain("account.json (a key or a token)");
});

test("the signing key is refused even in a file that is named, imported or part of a package", async () => {
  const { key, ops } = await startTrusting([]);
  const pem = readFileSync(key.file, "utf8");
  const bare = pem.replace(/-.*-|\n/g, "");
  const forms = { ...ESCAPES, "bare.txt": () => bare, "hex.txt": () => Buffer.from(bare, "base64").toString("hex") };
  const projects = [
    ...Object.entries(forms).map(([name, write]) => [
      { "handler.ts": versioned(1), [name]: write(pem) },
      "--include",
      name,
    ]),
    [{ "handler.ts": versioned(1, `export const key = ${JSON.stringify(pem)};`) }],
    [{ "handler.ts": versioned(1, `import "a";`), "node_modules/a/index.js": "", "node_modules/a/debug.log": pem }],
  ];
  for (const [files, ...flags] of projects)
    expect([Object.keys(files), await ops.attempt("shop", project(files), "--to", "*", ...flags)]).toMatchObject([
      Object.keys(files),
      { code: 1, stderr: expect.stringContaining("holds the signing key") },
    ]);
});

test("the plan names the files that git ignores and that it would send", async () => {
  const { server, key } = await startTrusting([]);
  const file = project({
    "handler.ts": `import "a"; ${LOOKING_AROUND}`,
    ".gitignore": "*.local.json\ndumps\nnode_modules\n",
    "settings.local.json": "{}",
    "dumps/a b.sql": "",
    "node_modules/a/index.js": "",
  });
  await mustExec([tool("git"), "init", "-q", dirname(file)]);
  const words = ["deploy", "shop", file, "--to", "*", "--dry-run", "--sign", key.file, "--dir", server.dir];
  expect((await restpipe(words, { env: { PATH: process.env.PATH } })).stderr).toContain(
    "Sent, though git ignores it: dumps/a b.sql, settings.local.json. --exclude",
  );
});
