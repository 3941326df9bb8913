import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Authority } from "../../src/identity/ca/authority.ts";
import { readIssuer } from "../../src/identity/ca/files.ts";
import { defaultPaths } from "../../src/identity/identity.ts";
import { eventually, fixture, linesOf, mustRestpipe, spawn, tempDir } from "./process.ts";
import { openState } from "./state.ts";

export const label = (server, ...words) => mustRestpipe(["label", ...words, "--dir", server.dir]);

/** Waits until the server has seen the change. */
export async function labelled(server, name, ...words) {
  const wanted = (await label(server, name, ...words)).trim().split("\n").at(-1).split(/ +/)[1];
  await eventually(async () => {
    const { labels } = (await server.json(`/_/clients?clients=${name}`)).clients.at(-1);
    return (
      (Object.entries(labels)
        .map((pair) => pair.join("="))
        .join(",") || "-") === wanted
    );
  });
}

/**
 * Clients h000, h001… whose `post_deploy` writes "start NAME" and "end NAME" to one file. It does not end while a file
 * "hold" or "hold-NAME" is in `control`, and fails if "fail-NAME" is.
 */
export async function makeFleet(server, count) {
  const control = tempDir();
  const [log, state] = [join(control, "log"), await openState(server.dir)];
  const authority = new Authority(readIssuer(defaultPaths("server", server.dir)), state);
  const names = Array.from({ length: count }, (_, n) => `h${String(n).padStart(3, "0")}`);
  for (const name of names) {
    await authority.issue(name, "client", join(control, name), [server.address]);
    writeFileSync(
      join(control, name, "handler.ts"),
      `import { appendFileSync, existsSync } from "node:fs";
      export const get_name = () => "${name}";
      export async function post_deploy() {
        appendFileSync("${log}", "start ${name}\\n");
        do await Bun.sleep(10); while (existsSync("${control}/hold") || existsSync("${control}/hold-${name}"));
        appendFileSync("${log}", "end ${name}\\n");
        if (existsSync("${control}/fail-${name}")) throw new Error("the disk of ${name} is full");
        return "${name}";
      }`,
    );
  }
  state.ledger.close();
  const flagsOf = (name) => JSON.stringify({ dir: join(control, name), handler: join(control, name, "handler.ts") });
  return {
    names,
    set: (...files) => files.map((file) => writeFileSync(join(control, file), "")),
    clear: (...files) => files.map((file) => rmSync(join(control, file))),
    started: () => linesOf(log).flatMap((line) => (line.startsWith("start") ? line.slice(6) : [])),
    /** The most that ever ran at once. */
    peak() {
      let running = 0;
      return Math.max(...linesOf(log).map((line) => (line.startsWith("start") ? ++running : --running)));
    },
    dirOf: (name) => join(control, name),
    async start(some = names) {
      const child = spawn([process.execPath, fixture("many-clients.ts"), ...some.map(flagsOf)], { bare: true });
      await eventually(
        async () => new Set(await server.connected()).isSupersetOf(new Set(some)),
        () => `the clients:\n${child.stderr}`,
        60_000,
      );
      return child;
    },
  };
}
