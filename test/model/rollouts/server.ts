import { join } from "node:path";
import { unpackBlock } from "../../../src/deploy/blocks.ts";
import { AUTHORITY } from "./code.ts";

export const GRACE_MS = 4000;

/** A server's rollout logic from a source tree: today's, or a release's. */
export async function serverLogic(tree) {
  const load = (path) => import(join(tree, "src", path));
  const { log } = await load("telemetry/log.ts");
  const { DeployHub } = await load("deploy/hub/hub.ts");
  return {
    DeployHub,
    log,
    level: DeployHub.prototype.leaveOf ? 4 : 3,
    ...(await load("deploy/hub/operations.ts")),
    ...(DeployHub.prototype.heard && (await load("deploy/hub/settings-operations.ts"))),
    ...(await load("event/route-table.ts")),
  };
}

const unpacked = new Map();

/** The real rollout logic of a server, over a ledger and blocks that are maps. */
export class Server {
  /** All that outlives its process. */
  disk = { names: new Map(), deployment: new Map(), holding: new Map(), settings: new Map(), blocks: new Map() };
  full = false;
  /** It dies at the write with this number from now, which may or may not reach the disk. */
  crashIn = 0;
  /** Nothing while it is down. */
  process;

  constructor(world, logic) {
    this.world = world;
    this.logic = logic;
  }

  start() {
    if (this.process) return;
    const process = { pipes: [], listeners: { deployment: [], holding: [], settings: [] } };
    const { names } = this.disk;
    const hub = new this.logic.DeployHub(
      {
        known: {
          get: (name) => names.get(name),
          all: () => [...names.values()],
          labels: { of: (name) => names.get(name)?.labels ?? {} },
          facts: { of: (name) => names.get(name)?.facts ?? {}, versionOf: (name) => names.get(name)?.version },
        },
        pipes: {
          named: (name) => process.pipes.filter(({ peer }) => peer.name === name),
          names: () => [...new Set(process.pipes.map(({ peer }) => peer.name))],
        },
        deployments: this.register(process, "deployment"),
        holdings: this.register(process, "holding"),
        settings: this.register(process, "settings"),
        graceMs: GRACE_MS,
        audit() {},
        commit: async (_, change) => void change(),
        authorities: () => [AUTHORITY],
        offersOf: async () => [],
        caughtUp() {},
      },
      this.blockStore(process),
    );
    this.process = Object.assign(process, { hub, operations: new this.logic.DeployOperations(hub) });
    void hub.pacer.run();
    void hub.tend();
  }

  kill() {
    const { process } = this;
    this.process = undefined;
    this.crashIn = 0;
    process?.hub.stop();
    for (const pipe of [...(process?.pipes ?? [])]) pipe.close();
  }

  /** Throws if the write is refused, or is the server's last. */
  write(process, change) {
    if (process !== this.process) throw new Error("The server is dead.");
    if (this.full) throw new Error("The disk is full.");
    const dies = this.crashIn && !--this.crashIn;
    if (!dies || this.world.chance(0.5)) change();
    if (!dies) return;
    this.kill();
    throw new Error("The server is dead.");
  }

  /** The route for a host's own events. */
  routeFor(pipe) {
    const { routeTable, question } = this.logic;
    const { hub } = this.process;
    return routeTable({
      deployed: question((report) => hub.pacer.heard(pipe, report)),
      blocks: (event) => hub.blocks(pipe, event),
    });
  }

  /** Changes what the ledger has of a name. With no `changes`, it is forgotten. */
  setName(name, changes) {
    const { names, holding } = this.disk;
    if (changes) names.set(name, { name, role: "client", revoked: false, ...names.get(name), ...changes });
    else if (names.delete(name) && holding.delete(name))
      for (const listener of this.process?.listeners.holding ?? []) listener([{ name, value: null }]);
    this.process?.hub.pacer.wake();
  }

  register(process, kind) {
    const values = this.disk[kind];
    const listeners = process.listeners[kind];
    return {
      listeners,
      all: () => [...values.values()],
      get: (name) => values.get(name),
      ready: async () => {},
      change: (decide) => {
        const changed = Array.from(decide(), ([name, value]) => ({ name, value, stamp: Date.now() }));
        this.write(process, () => changed.map((each) => values.set(each.name, each)));
        for (const listener of listeners) listener(changed);
      },
    };
  }

  blockStore(process) {
    const { blocks } = this.disk;
    return {
      bytes: 0,
      has: (hash) => blocks.has(hash),
      hashes: () => [...blocks.keys()],
      async read(hash) {
        if (blocks.has(hash) && !unpacked.has(hash)) unpacked.set(hash, unpackBlock(blocks.get(hash)));
        return blocks.has(hash) ? unpacked.get(hash) : undefined;
      },
      write: async (given) => this.write(process, () => given.map(({ hash, packed }) => blocks.set(hash, packed))),
      remove: (hash) => process === this.process && blocks.delete(hash),
    };
  }

  copyOfDisk(disk = this.disk) {
    return Object.fromEntries(Object.entries(disk).map(([kind, values]) => [kind, new Map(values)]));
  }
}
