import { heapStats } from "bun:jsc";
import { expect, test } from "bun:test";
import { statSync } from "node:fs";
import { join } from "node:path";
import { Joining } from "../../src/identity/joining.ts";
import { Ledger } from "../../src/identity/ledger.ts";
import { EPHEMERAL_MARK, serialFor } from "../../src/transport/tls/serials.ts";
import { defer, tempDir } from "../harness/scratch.ts";

async function open(dir = tempDir()) {
  const ledger = await Ledger.open(dir);
  defer(() => ledger.close());
  const invite = (hash, terms) =>
    ledger.invites.add({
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
    const { name, generation, ephemeral } = new Joining(ledger).decide(hash, `key${keys++}`, wish);
    return { name, serial: serialFor(generation, (ephemeral ? EPHEMERAL_MARK : "").padEnd(24, "0")) };
  };
  const lapse = (names) => {
    ledger.forget(names, true);
    for (const _ of [1, 2]) ledger.tidy(0);
  };
  return { dir, ledger, invite, admit, lapse };
}

const JOINS = Number(process.env.JOINS ?? 6000);

test(`${JOINS} ephemeral joins leave the ledger and its memory as the first thousand did`, async () => {
  const { dir, ledger, invite, admit, lapse } = await open();
  invite("e", { ephemeral: 1 });
  const sizes = [];
  let first;
  for (let joined = 0; joined < JOINS; joined += 1000) {
    const hosts = Array.from({ length: 1000 }, () => admit("e"));
    for (const { name } of hosts) {
      ledger.seen(name, "10.0.0.1", 1);
      ledger.facts.connected(name, "1.1.0", true);
    }
    ledger.flush();
    ledger.holdings.change(() => hosts.map(({ name }) => [name, "{}"]));
    ledger.offers.save({ listings: hosts.map(({ name }) => [name, "", Date.now()]), documents: {} });
    first ??= hosts[0];
    expect(ledger.revokes(hosts[0].name, hosts[0].serial)).toBe(false);
    lapse(hosts.map(({ name }) => name));
    Bun.gc(true);
    sizes.push({ file: statSync(join(dir, "ledger.db")).size, objects: heapStats().objectCount });
  }
  expect([
    ledger.names.all(),
    ledger.offers.load().listings,
    ledger.registers.flatMap((each) => each.all()).length,
  ]).toEqual([[], [], 1]);
  expect(sizes.at(-1).file).toBeLessThan(1.5 * sizes[1].file);
  expect(sizes.at(-1).objects - sizes[1].objects).toBeLessThan(2000);
  expect([ledger.hasLapsed(first.name, first.serial), ledger.invites.find("e").used]).toEqual([true, JOINS]);
}, 600_000);

test("another process hears of changes after rows have been deleted", async () => {
  const { dir, invite, admit, lapse } = await open();
  const { ledger: other } = await open(dir);
  invite("e", { ephemeral: 1 });
  const gone = [admit("e"), admit("e")];
  expect(other.all()).toHaveLength(2);
  lapse(gone.map(({ name }) => name));
  const { name } = admit("e");
  expect([other.get(name)?.name, other.labels.of(name)]).toEqual([name, { role: "ci" }]);
});

test("a certificate that was forgotten stays refused, though its name is taken by an ephemeral host and lapses", async () => {
  const { ledger, invite, admit, lapse } = await open();
  invite("plain", {});
  invite("e", { ephemeral: 1 });
  const old = admit("plain", { name: "ci-1" });
  ledger.forget(["ci-1"]);
  const passing = admit("e", { name: "ci-1" });
  lapse(["ci-1"]);
  const reissued = admit("e", { name: "ci-2" });
  const byHand = { name: "ci-2", serial: serialFor(ledger.grant("ci-2", "client"), "0".repeat(24)) };
  lapse(["ci-2"]);
  expect([old, passing, reissued, byHand].map(({ name, serial }) => ledger.revokes(name, serial))).toEqual([
    true,
    true,
    true,
    true,
  ]);
  expect(ledger.all()).toEqual([]);
});

test("a change that fails half-way leaves nothing, on the disk or in memory", async () => {
  const { ledger, invite, admit } = await open();
  invite("bad", { labels: Object.fromEntries(Array.from({ length: 33 }, (_, n) => [`k${n}`, "v"])) });
  expect(() => admit("bad", { name: "ci-1" })).toThrow("32 is the most");
  expect([ledger.all(), ledger.invites.find("bad").used, ledger.inviteOf("ci-1")]).toEqual([[], 0, undefined]);
});

test.each(["saved", "unsaved"])(
  "a name that is granted straight after it is forgotten keeps no %s sighting",
  async (kind) => {
    const { dir, ledger } = await open();
    const { ledger: command } = await open(dir);
    ledger.grant("web1", "client");
    ledger.seen("web1", "10.0.0.1", 1);
    if (kind === "saved") ledger.flush();
    command.forget(["web1"]);
    command.grant("web1", "client");
    ledger.flush();
    ledger.refresh();
    ledger.tidy();
    for (const each of [ledger, (await open(dir)).ledger])
      expect(each.get("web1")).toMatchObject({ lastSeen: null, address: null, expires: null });
  },
);
