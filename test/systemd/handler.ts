import { appendFileSync } from "node:fs";

export default {
  get_version: () => 1,
  get_spin() {
    for (;;);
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
