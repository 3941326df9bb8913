import { expect, test } from "bun:test";
import { isRunning } from "../harness/accidents.ts";
import { scratchpad, startApp, WAYS } from "../harness/apps.ts";
import { eventually, freePort, seeded } from "../harness/process.ts";

const STEPS = Number(process.env.STEPS ?? 15);
const SEED = Number(process.env.SEED ?? 1);

/** How a version may fail, as the body of a hook. */
const FLAWS = [
  { open: 'throw new Error("no printer");' },
  { open: "process.exit(1);" },
  { check: "return false;" },
  { health: "return false;" },
];

/** Only one can listen on the port. Each notes it if it finds another there. */
const appOf = (pad, port, version, { open = "", check = "", health = "" } = {}) => `${pad.code}
  export default class {
    check_hook() { ${check} }
    open_hook() {
      try {
        this.listener = Bun.listen({ hostname: "127.0.0.1", port: ${port}, exclusive: true, socket: { data() {} } });
      } catch (error) {
        note("overlap");
        throw error;
      }
      ${open}
    }
    close_hook() { this.listener.stop(true); this.listener = undefined; }
    health_hook() { ${health} }
    async get_state() { await Bun.sleep(5); return { version: ${version}, pid: process.pid, open: !!this.listener }; }
  }`;

test.each(WAYS)("through a seeded history, one version is open, and it is the last that was taken: %s", async (way) => {
  const random = seeded(`${SEED} ${way}`);
  const pad = scratchpad();
  const port = freePort();
  const app = await startApp(way, appOf(pad, port, 0));
  const history = [];
  let taken = 0;
  // A --handler is read from its file at each start, so it is killed only while that file is sound.
  let fileIsSound = true;
  for (let version = 1; version <= STEPS; version++) {
    const roll = random();
    const before = taken;
    if (roll < 0.2 && (fileIsSound || app.ops)) {
      history.push("kill -9");
      const { pid } = (await app.call("state")).json;
      await app.client.kill();
      await eventually(() => !isRunning(pid));
      await app.client.start();
      await eventually(async () => (await app.call("state")).status === 200);
    } else {
      const flaw = roll > 0.6 ? FLAWS[Math.floor(random() * FLAWS.length)] : undefined;
      const isRestart = app.ops && roll < 0.35 && fileIsSound;
      history.push(isRestart ? "restart" : (flaw ?? version));
      const command = isRestart ? app.ops.command("restart", "app") : app.swap(appOf(pad, port, version, flaw));
      if (!flaw && !isRestart) taken = version;
      fileIsSound = !flaw;
      while (Bun.peek.status(command) === "pending") {
        const { json } = await app.call("state");
        expect({ history, json }).toMatchObject({ json: { open: true } });
        expect([before, taken]).toContain(json.version);
      }
      expect({ history, ...(await command) }).toMatchObject({ code: flaw ? 1 : 0 });
    }
    expect({ history, ...(await app.call("state")).json }).toMatchObject({ version: taken, open: true });
  }
  expect(pad.notes()).toEqual([]);
});
