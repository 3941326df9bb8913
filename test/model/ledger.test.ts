import { heapStats } from "bun:jsc";
import { expect, test } from "bun:test";
import { statSync } from "node:fs";
import { join } from "node:path";
import { EPHEMERAL_MARK, serialFor } from "../../src/transport/tls/serials.ts";
import { defer, tempDir } from "../harness/scratch.ts";
import { openState } from "../harness/state.ts";

async function open(dir = tempDir()) {
  const state = await openState(dir);
  defer(() => state.ledger.close());
  const invite = (hash, terms) =>
    state.invites.add({
      hash,
      name: "ci-*",
      uses: 1e6,
      used: 0,
      generation: 0,
      expires: 8e15,
      labels: { role: "ci" },
      ...terms,
    });
  let keys = 0;
  const admit = (hash, wish = {}) => {
    const { name, generation, ephemeral } = state.joining.decide(hash, `key${keys++}`, wish);
    return { name, serial: serialFor(generation, (ephemeral ? EPHEMERAL_MARK : "").padEnd(24, "0")) };
  };
  const lapse = async (names) => {
    state.ledger.write(() => names.map((name) => state.names.forget(name, true)));
    state.ledger.tidy();
    state.names.deletePassing(0);
    state.ledger.tidy();
    await state.auditEntries.remove(state.auditEntries.waiting(-1));
  };
  return { dir, state, invite, admit, lapse };
}

const JOINS = Number(process.env.JOINS ?? 6000);

test(`${JOINS} ephemeral joins leave the ledger and its memory as the first thousand did`, async () => {
  const { dir, state, invite, admit, lapse } = await open();
  invite("e", { ephemeral: 1 });
  const sizes = [];
  let first;
  for (let joined = 0; joined < JOINS; joined += 1000) {
    const hosts = Array.from({ length: 1000 }, () => admit("e"));
    for (const { name } of hosts) {
      state.sightings.record(name, "10.0.0.1", 1);
      state.facts.connected(name, "1.1.0", true);
    }
    state.ledger.flush();
    state.deploy.holdings.change(() => hosts.map(({ name }) => [name, "{}"]));
    state.offers.save({ listings: hosts.map(({ name }) => [name, "", Date.now()]), documents: {} });
    first ??= hosts[0];
    expect(state.names.revokes(hosts[0].name, hosts[0].serial)).toBe(false);
    await lapse(hosts.map(({ name }) => name));
    Bun.gc(true);
    sizes.push({ file: statSync(join(dir, "ledger.db")).size, objects: heapStats().objectCount });
  }
  expect([
    state.names.shared.all(),
    state.offers.load().listings,
    state.ledger.registers.flatMap((each) => each.all()).length,
  ]).toEqual([[], [], 1]);
  expect(sizes.at(-1).file).toBeLessThan(1.5 * sizes[1].file);
  expect(sizes.at(-1).objects - sizes[1].objects).toBeLessThan(2000);
  expect([state.names.hasLapsed(first.name, first.serial), state.invites.find("e").used]).toEqual([true, JOINS]);
}, 600_000);

test("another process hears of changes after rows have been deleted", async () => {
  const { dir, invite, admit, lapse } = await open();
  const { state: other } = await open(dir);
  invite("e", { ephemeral: 1 });
  const gone = [admit("e"), admit("e")];
  expect(other.names.all()).toHaveLength(2);
  await lapse(gone.map(({ name }) => name));
  const { name } = admit("e");
  expect([other.names.get(name)?.name, other.labels.of(name)]).toEqual([name, { role: "ci" }]);
});

test("a certificate that was forgotten stays refused, though its name is taken by an ephemeral host and lapses", async () => {
  const { state, invite, admit, lapse } = await open();
  invite("plain", {});
  invite("e", { ephemeral: 1 });
  const old = admit("plain", { name: "ci-1" });
  state.names.forget("ci-1");
  const passing = admit("e", { name: "ci-1" });
  await lapse(["ci-1"]);
  const reissued = admit("e", { name: "ci-2" });
  const byHand = { name: "ci-2", serial: serialFor(state.names.grant("ci-2", "client"), "0".repeat(24)) };
  await lapse(["ci-2"]);
  expect([old, passing, reissued, byHand].map(({ name, serial }) => state.names.revokes(name, serial))).toEqual([
    true,
    true,
    true,
    true,
  ]);
  expect(state.names.all()).toEqual([]);
});

test("a change that fails half-way leaves nothing, on the disk or in memory", async () => {
  const { state, invite, admit } = await open();
  invite("bad", { labels: Object.fromEntries(Array.from({ length: 33 }, (_, n) => [`k${n}`, "v"])) });
  expect(() => admit("bad", { name: "ci-1" })).toThrow("32 is the most");
  expect([state.names.all(), state.invites.find("bad").used, state.joining.inviteOf("ci-1")]).toEqual([
    [],
    0,
    undefined,
  ]);
});

test.each(["saved", "unsaved"])(
  "a name that is granted straight after it is forgotten keeps no %s sighting",
  async (kind) => {
    const { dir, state } = await open();
    const { state: command } = await open(dir);
    state.names.grant("web1", "client");
    state.sightings.record("web1", "10.0.0.1", 1);
    if (kind === "saved") state.ledger.flush();
    command.names.forget("web1");
    command.names.grant("web1", "client");
    state.ledger.flush();
    state.ledger.refresh();
    state.ledger.tidy();
    for (const each of [state, (await open(dir)).state])
      expect(each.names.get("web1")).toMatchObject({ lastSeen: null, address: null, expires: null });
  },
);
