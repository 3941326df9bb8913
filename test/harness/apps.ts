import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { makeKey, operator, project } from "./deploy.ts";
import { startClient, startServer } from "./nodes.ts";
import { eventually, linesOf, restpipe, tempDir } from "./process.ts";

/** The ways in which a host comes by an app. */
export const WAYS = ["--handler", "--isolate", "deployed"];

/** A folder that outlasts every revision. `code` gives a handler `dir`, `note(text)`, `has(file)` and `until(file)`. */
export function scratchpad() {
  const dir = tempDir();
  const notes = () => linesOf(join(dir, "notes"));
  return {
    dir,
    notes,
    noted: (note, times = 1) =>
      eventually(
        () => notes().filter((each) => each === note).length >= times,
        () => `"${note}" in ${JSON.stringify(notes())}`,
      ),
    touch: (name) => writeFileSync(join(dir, name), ""),
    code: `import * as fs from "node:fs";
      const dir = ${JSON.stringify(dir)};
      const note = (text) => fs.appendFileSync(dir + "/notes", text + "\\n");
      const has = (name) => fs.existsSync(dir + "/" + name);
      const until = async (name) => { while (!has(name)) await Bun.sleep(15); };\n`,
  };
}

/** A hub, and the host `web1` with this code as its app. `swap` resolves with the result of the command that replaces it. */
export async function startApp(way, code, { flags = [], serverFlags = [], env = {}, packages = false } = {}) {
  const server = await startServer(serverFlags);
  const app = { server, call: (path, init) => server.call(`/client/web1/${path}`, init) };
  const file = project(code, packages);
  if (way === "deployed") {
    const key = await makeKey();
    const ops = operator(server, key);
    const client = await startClient(server, "web1", [...key.trust, ...flags], { env });
    await ops.deploy("app", file, "--to", "web1");
    const swap = (next, ...more) => ops.attempt("app", project(next, packages), ...more);
    return { ...app, client, ops, swap };
  }
  const isolation = { ...env, RP_ISOLATE: String(way === "--isolate") };
  const client = await startClient(server, "web1", ["--handler", file, ...flags], { env: isolation });
  function swap(next) {
    writeFileSync(file, next);
    return restpipe(["reload", "--dir", client.dir]);
  }
  return { ...app, client, swap };
}

/** Calls without a pause until `stop`, which resolves with every reply. */
export function keepCalling(call, callers = 4) {
  const replies = [];
  let stopped = false;
  const loops = Array.from({ length: callers }, async () => {
    while (!stopped) {
      const started = performance.now();
      replies.push({ ...(await call()), ms: performance.now() - started });
      await Bun.sleep(2);
    }
  });
  return {
    replies,
    async stop() {
      stopped = true;
      await Promise.all(loops);
      return replies;
    },
  };
}
