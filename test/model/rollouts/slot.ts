import { UserError } from "../../../src/base/errors.ts";
import { unlessAborted } from "../../../src/base/wait.ts";

import { kindOfValue } from "./settings.ts";

export const DRAIN_MS = 500;
const LOAD_MS = 150;

/** A deployment's processes on one node. They do what the history says of their revision. */
export class Slot {
  trouble;
  /** Each has a `content`, and is `loading`, on `trial`, `serving` or `finishing`. */
  processes = new Set();
  starts = 0;
  figures = { calls: 0, errors: 0, restarts: 0 };

  constructor(node, hooks) {
    this.node = node;
    this.hooks = hooks;
  }

  get serving() {
    return this.processes.values().find(({ state }) => state === "serving");
  }

  get takesCalls() {
    return !!this.serving;
  }

  revisions() {
    return Array.from(this.processes, ({ content }) => content);
  }

  async resume({ revision, values }) {
    const start = ++this.starts;
    if (!(await this.hooks.prepare())) return;
    const value = (await values?.())?.plain.K;
    await Bun.sleep(LOAD_MS);
    if (start !== this.starts || !this.node.alive) return;
    this.serve(Object.assign(this.spawn(revision), { value }));
    this.hooks.changed();
  }

  async audition({ revision, values }, signal) {
    const { host } = this.node;
    const process = this.spawn(revision);
    const { kind } = host.world.trialBegins(host, revision);
    if (kind === "kills") host.powerOff();
    try {
      process.value = (await values?.())?.plain.K;
      if (kindOfValue(process.value) === "kills" && this.node.alive) host.powerOff();
      await unlessAborted(Bun.sleep(LOAD_MS), signal);
      const fails = host.world.failsOn(host, revision) || kindOfValue(process.value) === "fails";
      if (!this.node.alive || fails) throw new UserError("check_hook returned false.");
    } catch (error) {
      this.processes.delete(process);
      throw error;
    }
    return {
      methods: [],
      settle: (seconds) => Bun.sleep(seconds * 1000),
      discard: async () => void this.processes.delete(process),
      adopt: (commit) => {
        const before = this.serving;
        commit();
        host.world.adopts(host, revision, before?.content);
        host.world.judge.keepsValue(host, process.value);
        this.retire();
        this.serve(process);
        this.hooks.changed();
      },
    };
  }

  async vacate() {
    if (this.serving) this.node.host.world.drops(this.node.host);
    this.retire();
    this.hooks.changed();
  }

  spawn(content) {
    const process = { content, state: "trial" };
    this.processes.add(process);
    this.node.host.world.lastStartAt = Date.now();
    return process;
  }

  serve(process) {
    process.state = "serving";
    if (this.node.host.world.revisions.get(process.content).kind !== "crashes") return;
    setTimeout(() => {
      if (process.state !== "serving" || !this.node.alive) return;
      this.trouble = "It keeps crashing.";
      this.hooks.changed();
    }, 1500);
  }

  retire() {
    const old = this.serving;
    this.starts++;
    this.trouble = undefined;
    if (!old) return;
    old.state = "finishing";
    setTimeout(() => this.processes.delete(old) && this.node.alive && this.hooks.changed(), DRAIN_MS);
  }
}
