import { expect, test } from "bun:test";
import { laterBuild, NEXT } from "../harness/builds.ts";
import { BINARY } from "../harness/process.ts";
import { startUpgradable, VERSION } from "../harness/upgrade.ts";

test("an upgrade has a canary too: a host that leaves it goes back, also one that was off when it ended, and a pin holds", async () => {
  const { ops, clients, upgrade, runs, reaches } = await startUpgradable(["w1", "w2"]);
  const change = (...words) => ops.command("upgrade", "--settle", "0", ...words);
  const canary = [laterBuild(NEXT), "--canary", "ring=first"];
  expect((await change(...canary)).stderr).toContain("Send the binary that the hosts run now");
  await upgrade(BINARY);
  await ops.command("label", "*", "ring=first");
  expect((await change(...canary)).code).toBe(0);
  await ops.command("label", "w1", "ring=later");
  await Promise.all([runs("w1", VERSION), runs("w2", NEXT)]);
  await reaches({ w1: "current" });

  await clients[1].kill("SIGTERM");
  expect((await change("--abort")).code).toBe(0);
  expect((await change("--pin", "w1")).code).toBe(0);
  await clients[1].start();
  await runs("w2", VERSION);
  await reaches({ w2: "current" });
  expect((await upgrade(NEXT)).code).toBe(0);
  await Promise.all([runs("w1", VERSION), runs("w2", NEXT)]);
});
