// These are the folders that deployments have in a node's state directory.

/** A client's deployments, each with `state.json`, `revisions` and `data`. */
export const DEPLOYMENTS_FOLDER = "deployments";
/** A client's record of the scripts that it has started, and their files while they run. */
export const RUNS_FOLDER = "runs";
/** A server's blocks, each deflated, under its hash. */
export const BLOCKS_FOLDER = "blocks";
/** A client's upgrade: `state.json`, and under `binaries` what has come through the pipe. */
export const UPGRADE_FOLDER = "upgrade";
/** What the fleet has set on a client. It is a file, and not a folder. */
export const NODE_SETTINGS_FILE = "restpipe.client.settings.json";
