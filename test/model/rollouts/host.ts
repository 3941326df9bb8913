import { dirname } from "node:path";
import { UserError } from "../../../src/base/errors.ts";
import { DeployAgent } from "../../../src/deploy/host/agent.ts";
import { afterFailure, chooseStart } from "../../../src/deploy/upgrade/startup.ts";
import { UpgradeRecord } from "../../../src/deploy/upgrade/state.ts";
import { APP, CHAIN, INSTALLED, KEYS } from "./code.ts";
import { startWithSettings } from "./settings.ts";
import { Slot } from "./slot.ts";

const DIR = "/state";
const HANG_MS = 3000;
const FULL = new UserError("The disk is full.", "disk-full");

/** A machine with the real agent on it, whose disk is a map and whose binaries do what the history says. */
export class Host {
  /** By path: a file's text, or the content that a folder holds. */
  files = new Map();
  full = false;
  /** It loses its power at the write with this number from now, which may be done, undone or torn. */
  crashIn = 0;
  /** No revision of the app passes its check here. */
  broken = false;
  trust = KEYS.map(({ publicKey }) => publicKey);
  installed = INSTALLED;
  /** It cannot reach the server until then. */
  cutUntil = 0;
  /** One for each time that it is switched on. Nothing while it is off. */
  power;
  /** The running client. Nothing while a binary starts or hangs. */
  node;

  constructor(world, name) {
    this.world = world;
    this.name = name;
  }

  get serving() {
    return this.node?.slots.get(APP)?.serving?.content;
  }

  get processes() {
    return [...(this.node?.slots.get(APP)?.processes ?? [])];
  }

  /** Its own handler gives a fact that the app replaces. */
  get facts() {
    return { stage: this.serving ? "new" : "old" };
  }

  powerOn() {
    if (this.power) return;
    this.power = {};
    void this.run(this.power);
  }

  powerOff() {
    this.power = undefined;
    this.crashIn = 0;
    this.node?.end({ stopped: true });
  }

  /** What the installed binary, the watcher and a service manager do between them. */
  async run(power) {
    while (this.power === power) {
      let own = { version: this.installed, installed: undefined };
      let record = this.openRecord(power);
      const faultOf = async ({ content, signed }) => {
        if (!this.trust.includes(signed.key)) return "It is not signed by a key that this host trusts.";
        return this.files.has(record.folderOf(content)) ? undefined : "It is missing.";
      };
      let choice = await chooseStart(record, own, faultOf);
      const running = choice.action === "become" ? choice.binary : undefined;
      if (running) {
        own = { version: running.release, installed: this.installed };
        record = this.openRecord(power);
        choice = await chooseStart(record, own, faultOf);
      }
      let outcome = { failed: "" };
      for (let again = choice.action === "watch"; again && this.power === power; ) {
        const started = Date.now();
        const child = this.openRecord(power);
        outcome = await this.runNode(power, choice.binary, child, child.state.trial);
        if (this.power !== power) return;
        record.read();
        again = "failed" in outcome && afterFailure(record, own, choice, outcome.failed, Date.now() - started);
      }
      if ("failed" in outcome && this.power === power) await this.runNode(power, running, record, undefined);
      await Bun.sleep(100);
    }
  }

  openRecord(power) {
    const record = new UpgradeRecord(DIR, this.diskFor(() => this.power === power).files);
    record.read(true);
    return record;
  }

  /** Resolves with how it ended. With no `binary`, it is the installed one. */
  async runNode(power, binary, record, trial) {
    const { world } = this;
    const { kind } =
      (binary &&
        (trial ? world.trialBegins(this, binary.content, trial.sequence) : world.revisions.get(binary.content))) ??
      {};
    world.lastStartAt = Date.now();
    if (kind === "kills") this.powerOff();
    if (kind === "hangs") await Bun.sleep(HANG_MS);
    if (this.power !== power || kind === "fails" || kind === "hangs") return { failed: "It did not work." };
    const { promise, resolve } = Promise.withResolvers();
    const node = {
      host: this,
      alive: true,
      slots: new Map(),
      version: binary?.release ?? this.installed,
      onTrial: !!trial,
    };
    node.end = (outcome) => {
      if (!node.alive) return;
      node.alive = false;
      node.agent?.stop();
      node.pipe?.close();
      this.node = undefined;
      resolve(outcome);
    };
    this.node = node;
    const upgrade = {
      version: node.version,
      installed: binary && this.installed,
      record,
      trial,
      formats: {},
      binaries: this.binariesFor(node, record, binary),
      restart: () => setTimeout(node.end, 100, { again: true }),
      fail: (failed) => node.end({ failed }),
      accepted: () => {
        node.onTrial = false;
        world.runs(this, node.version);
      },
    };
    const settingsProcess = startWithSettings(this, node, this.diskFor(() => node.alive).files);
    node.agent = new DeployAgent(
      { dir: DIR, trust: this.trust },
      { ...this.clientFor(node), upgrade, settingsProcess },
    );
    if (!node.alive) node.agent.stop();
    if (!trial) world.runs(this, node.version);
    if (kind === "crashes") setTimeout(node.end, 3500, { failed: "It crashed." });
    return promise;
  }

  clientFor(node) {
    return {
      runner: { slot: (name, hooks) => node.slots.set(name, new Slot(node, hooks)).get(name) },
      disk: this.diskFor(() => node.alive),
      sealing: { prepare() {} },
      name: () => this.name,
      factsFor: async () => ({ all: this.facts, given: [] }),
      health: () => new Map(),
      chain: () => CHAIN,
      pipe: () => node.pipe?.hostEnd,
      announce: async () => node.pipe?.tellFacts(),
    };
  }

  binariesFor(node, record, running) {
    const { unpackRevision, revisionsIn, removeRevision } = this.diskFor(() => node.alive);
    return {
      obstacle() {},
      isRunning: ({ content }) => content === running?.content,
      rehearse: (content, source) => Array.fromAsync(source([content])),
      async keepOnly(contents) {
        const kept = contents.map((content) => content && record.folderOf(content));
        for (const folder of revisionsIn(record.binaries)) if (!kept.includes(folder)) await removeRevision(folder);
      },
      fetch: async ({ content, older, source }) => {
        const { release } = this.world.revisions.get(content);
        const order = Bun.semver.order(release, node.version);
        await Array.fromAsync(source([content]));
        if (order === 0 || (order < 0 && !older)) return { release };
        await unpackRevision(content, record.folderOf(content), [], source);
        return { release, platform: "main" };
      },
    };
  }

  diskFor(isAlive) {
    const { files } = this;
    const write = (path, text, torn) => {
      if (!isAlive()) throw new Error("The process is dead.");
      const dies = this.crashIn && !--this.crashIn;
      if (!dies || this.world.chance(0.5)) files.set(path, text);
      else if (torn) files.set(path, torn);
      if (!dies) return;
      this.powerOff();
      throw new Error("The process is dead.");
    };
    const under = (dir) => [...files.keys()].filter((path) => path.startsWith(`${dir}/`));
    return {
      files: {
        read: (path) => files.get(path),
        replace: (path, text) => {
          if (this.full) throw FULL;
          write(path, text.trimEnd());
        },
        overwrite: (path, text) => write(path, text, text.slice(0, text.length >> 1)),
      },
      namesIn: (dir) => [...new Set(under(dir).map((path) => path.slice(dir.length + 1).split("/")[0]))],
      ensureDir() {},
      revisionsIn: (dir) => under(dir).filter((path) => dirname(path) === dir),
      removeRevision: async (folder) => void (isAlive() && files.delete(folder)),
      damageIn: async (folder) => (files.has(folder) ? undefined : { file: "main" }),
      unpackRevision: async (content, folder, _, source) => {
        if (!files.has(folder)) {
          await Array.fromAsync(source([content]));
          if (this.full) throw FULL;
          write(folder, content);
        }
        return { root: { entry: "main", addons: [] } };
      },
    };
  }
}
