import { symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ndjson } from "./http.ts";
import { startClient, startServer } from "./nodes.ts";
import { eventually, linesOf, mustRestpipe, ROOT, restpipe, tempDir } from "./process.ts";

export async function makeKey() {
  const file = join(tempDir(), "ops.key");
  const publicKey = (await mustRestpipe(["keygen", file])).trim();
  return { file, publicKey, trust: ["--trust", publicKey] };
}

/** A handler whose `get_version` gives this, with more code after it. */
export const versioned = (version, more = "") =>
  `export const get_version = () => ${JSON.stringify(version)};\n${more}`;

/** A folder with these files, and with `packages` this repository's own. Returns the path of its handler.ts. */
export function project(files, packages = false) {
  const dir = tempDir(typeof files === "string" ? { "handler.ts": files } : files);
  if (packages) symlinkSync(join(ROOT, "node_modules"), join(dir, "node_modules"));
  return join(dir, "handler.ts");
}

/** The commands of someone who holds `key`, against one server. */
export function operator(server, key) {
  const command = (...words) =>
    restpipe([words[0], "--dir", server.dir, ...words.slice(1)], { env: { RP_SIGN: key.file } });
  const self = {
    command,
    /** `code` is a handler's text or its path. It settles at once unless the flags say otherwise. */
    attempt: (name, code, ...flags) =>
      command("deploy", name, code.startsWith("/") ? code : project(code), "--settle", "0", ...flags),
    async deploy(...words) {
      const result = await self.attempt(...words);
      if (result.code) throw new Error(`deploy exited ${result.code}:\n${result.stdout}${result.stderr}`);
      return result;
    },
    async run(code, ...flags) {
      const result = await command("run", code.startsWith("/") ? code : project(code), ...flags);
      return { ...result, lines: result.stdout ? ndjson(result.stdout) : [] };
    },
    status: (name) => server.json(`/_/deployments/${name}`),
    states: async (name) =>
      Object.fromEntries((await self.status(name)).hosts.map(({ client, state }) => [client, state])),
    host: async (name, client) => (await self.status(name)).hosts.find((host) => host.client === client),
    /** Waits until these hosts are in these states. */
    async reaches(name, wanted) {
      let last;
      await eventually(
        async () => {
          last = await self.status(name);
          return Object.entries(wanted).every(([client, state]) =>
            last.hosts.some((host) => host.client === client && host.state === state),
          );
        },
        () => `${JSON.stringify(wanted)} in ${JSON.stringify(last)}`,
      );
      return last;
    },
    version: (client) => server.json(`/client/${client}/version`),
  };
  return self;
}

/** A hub, and hosts that trust one key. */
export async function startTrusting(names = ["web1"], { serverFlags = [], clientFlags = [] } = {}) {
  const [server, key] = await Promise.all([startServer(serverFlags), makeKey()]);
  const add = (name, flags = [], options = {}) =>
    startClient(server, name, [...key.trust, ...clientFlags, ...flags], options);
  const clients = [];
  for (const name of names) clients.push(await add(name));
  return { server, key, clients, add, ops: operator(server, key) };
}

/** A `check_hook` that notes its host, waits until the gate is open, and fails on the hosts that are to. */
export function gated() {
  const dir = tempDir();
  const log = join(dir, "log");
  const tried = () => linesOf(log).flatMap((line) => (line.startsWith("in ") ? line.slice(3) : []));
  return {
    code: `export async function check_hook() {
      const { appendFileSync, existsSync } = require("node:fs");
      const host = process.cwd().split("/").at(-4);
      appendFileSync("${log}", "in " + host + "\\n");
      do await Bun.sleep(20); while (!existsSync("${dir}/open"));
      appendFileSync("${log}", "out " + host + "\\n");
      if (existsSync("${dir}/fail-" + host)) throw new Error("not on " + host);
    }`,
    tried,
    arrivals: (count) => eventually(() => tried().length >= count),
    open: () => writeFileSync(join(dir, "open"), ""),
    fail: (...hosts) => hosts.map((host) => writeFileSync(join(dir, `fail-${host}`), "")),
    /** The most of these hosts that were in the check at once. */
    peak(hosts) {
      const inside = new Set();
      const steps = linesOf(log)
        .map((line) => line.split(" "))
        .filter(([, host]) => hosts.includes(host));
      return Math.max(...steps.map(([way, host]) => inside[way === "in" ? "add" : "delete"](host) && inside.size));
    },
  };
}
