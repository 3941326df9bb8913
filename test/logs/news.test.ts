import { expect, test } from "bun:test";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { startTrusting } from "../harness/deploy.ts";
import { later, startClient, startServer } from "../harness/nodes.ts";
import { eventually, linesOf, mustRestpipe, tempDir } from "../harness/process.ts";

const entriesOf = async (server, action) =>
  (await server.json("/_/audit?limit=2000")).entries.filter((each) => each.action === action);

/** A server's handler whose `audit_hook` writes each entry down, and throws while the file `down` is there. */
function listener() {
  const dir = tempDir({
    "handler.ts": `import { appendFileSync, existsSync } from "node:fs";
      export function audit_hook(entry) {
        if (existsSync(import.meta.dir + "/down")) throw new Error("the webhook is down");
        appendFileSync(import.meta.dir + "/heard", JSON.stringify(entry) + "\\n");
      }`,
  });
  const heard = () => linesOf(join(dir, "heard")).map((line) => JSON.parse(line));
  return {
    flags: ["--handler", join(dir, "handler.ts")],
    heard,
    hears: (action) => eventually(() => heard().find((entry) => entry.action === action), `an entry of ${action}`),
    setDown: (down) => (down ? writeFileSync(join(dir, "down"), "") : rmSync(join(dir, "down"))),
  };
}

test("events that expire while the line is down are logged, counted, and one entry at the hub, also after a restart", async () => {
  const server = await startServer();
  const client = await startClient(server, "till");
  await server.kill();
  for (let n = 0; n < 5; n++) await client.call("/server/sales", later({ method: "POST" }, { "x-event-ttl": "1" }));
  await eventually(async () => (await client.metric("outbox_lost_total")) === 5);
  expect(client.process.stderr.match(/A deferred event has expired: \w+, POST sales to server/g)).toHaveLength(5);
  await client.kill("SIGTERM");
  await Promise.all([server.start(), client.start()]);
  await eventually(async () => (await server.metric("client_events_lost_total")) === 5);
  const first = {
    client: "till",
    outcome: "failed",
    detail: expect.stringMatching(/^5 deferred event.s.: 5 expired, 0 failed/),
  };
  expect(await entriesOf(server, "events-lost")).toMatchObject([first]);

  await client.call("/server/nothing", later());
  await eventually(async () => (await entriesOf(server, "events-lost")).length === 2);
  expect(await entriesOf(server, "events-lost")).toMatchObject([
    first,
    { detail: expect.stringContaining("0 expired, 1 failed") },
  ]);
});

test.each([[[]], [["--isolate"]]])(
  "audit_hook gets every entry in order, through its failures and a restart %j",
  async (more) => {
    const hook = listener();
    const { server, ops, clients } = await startTrusting(["w1"], { serverFlags: [...hook.flags, ...more] });
    await hook.hears("connect");
    hook.setDown(true);
    await ops.attempt("shop", "export const check_hook = () => false;", "--to", "w1");
    await eventually(async () => (await server.json("/_/status")).degraded.join().includes("the webhook is down"));
    await server.kill("SIGTERM");
    hook.setDown(false);
    await server.start();
    expect(await hook.hears("deploy-stop")).toMatchObject({
      outcome: "failed",
      detail: expect.stringMatching(/^shop /),
    });

    await clients[0].healthy();
    await clients[0].kill();
    const everything = async () =>
      (await server.json("/_/audit")).entries.map(({ action, at }) => `${at} ${action}`).sort();
    await eventually(async () =>
      Bun.deepEquals(
        hook
          .heard()
          .map(({ action, at }) => `${at} ${action}`)
          .sort(),
        await everything(),
      ),
    );
    await eventually(() => hook.heard().at(-1).action === "disconnect");
  },
);

test("entries that age out before the hook has taken them are reported as a gap", async () => {
  const hook = listener();
  const server = await startServer([...hook.flags, "--audit-keep", "1"]);
  await hook.hears("start");
  hook.setDown(true);
  for (const name of ["a", "b", "c"]) await mustRestpipe(["token", "create", name, "--dir", server.dir]);
  await eventually(async () => !(await server.json("/_/audit")).entries.length);
  hook.setDown(false);
  const gap = () => hook.heard().find(({ action }) => action === "gap");
  await eventually(async () => gap() || void (await server.issue(`n${Date.now()}`)));
  expect(Number.parseInt(gap().detail, 10)).toBeGreaterThanOrEqual(3);
});
