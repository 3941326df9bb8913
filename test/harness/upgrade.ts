import { readFileSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { laterBuild } from "./builds.ts";
import { startTrusting } from "./deploy.ts";
import { eventually, mustRestpipe } from "./process.ts";

export const VERSION = (await import("../../package.json")).version;
export const QUICK = ["--heartbeat", "0.5", "--heartbeat-timeout", "2"];

export const childrenOf = (pid) =>
  readFileSync(`/proc/${pid}/task/${pid}/children`, "utf8").split(" ").filter(Boolean).map(Number);

/** The process that runs a client's node, which its watcher may have started. */
export const nodePid = (client) => JSON.parse(readFileSync(join(client.dir, "restpipe.client.node.json"), "utf8")).pid;
export const binaryOf = (client) => readlinkSync(`/proc/${nodePid(client)}/exe`);

/** A fleet whose operator can upgrade it. `to` is the version of a later build, or a file. */
export async function startUpgradable(names, options) {
  const fleet = await startTrusting(names, options);
  const { ops, server } = fleet;
  const rowOf = async (name) => (await server.json("/_/clients")).clients.find((each) => each.name === name);
  return {
    ...fleet,
    rowOf,
    upgrade: (to, ...flags) =>
      ops.command("upgrade", to.startsWith("/") ? to : laterBuild(to), "--to", "*", "--settle", "0", ...flags),
    reaches: (wanted) => ops.reaches("restpipe", wanted),
    host: (name) => ops.host("restpipe", name),
    /** Waits until the host is connected with this version. */
    async runs(name, version) {
      let row;
      await eventually(
        async () => {
          row = await rowOf(name);
          return row?.state === "connected" && row.version === version;
        },
        () => `${version} in ${JSON.stringify(row)}`,
      );
    },
    listing: () => mustRestpipe(["clients", "--dir", server.dir]),
  };
}
