import { appendFileSync } from "node:fs";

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
  post_note: (_, __, n) => appendFileSync("notes", `ran ${n}\n`),
  async *get_endless() {
    for (;;) yield await Bun.sleep(500).then(() => "more\n");
  },
};
