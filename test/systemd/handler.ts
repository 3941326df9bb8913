import { appendFileSync, closeSync, existsSync, fsyncSync, openSync } from "node:fs";

/** The runtime ignores the option `flush`. */
function appendForGood(path, text) {
  const file = openSync(path, "a");
  appendFileSync(file, text);
  fsyncSync(file);
  closeSync(file);
}

export default {
  get_version: () => 1,
  get_spin() {
    for (;;);
  },
  get_pid: () => process.pid,
  get_exit: () => process.exit(0),
  async get_leak() {
    for (const kept = []; ; await Bun.sleep(20)) kept.push(Buffer.alloc(2 ** 23, 1));
  },
  get_throw() {
    throw new Error("on purpose");
  },
  get_glutton: () => Bun.spawn(["tail", "/dev/zero"]).exited,
  /** The first time that it gets the 30th, it waits for the power to be cut. */
  async post_note(_, __, n) {
    appendForGood("notes", `ran ${n}\n`);
    if (n !== "30" || existsSync("held")) return;
    appendForGood("held", "");
    // Only now is `held` sure to outlast the cut.
    appendFileSync("holding", "");
    await Bun.sleep(50_000);
  },
  async *get_endless() {
    for (;;) yield await Bun.sleep(500).then(() => "more\n");
  },
};
