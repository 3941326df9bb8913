import { framed, pack } from "../../../src/deploy/blocks.ts";
import { RevisionBuilder } from "../../../src/deploy/gather/build.ts";
import { NodeSettingsRecord } from "../../../src/deploy/settings/node-record.ts";
import { ENTRIES_FILE, SettingsSheet } from "../../../src/deploy/settings/sheet.ts";
import { nextSequence, settingsNameOf, signStatement } from "../../../src/deploy/statement.ts";
import { APP } from "./code.ts";

// Settings in a history. There is one key, and its value says what it does to whatever runs with it.

export const kindOfValue = (value) => value?.split(" ")[0];

/** The entries that stand on the server's disk. */
export function standingEntries(world, deployment) {
  const { newest } = JSON.parse(world.server.disk.settings.get(settingsNameOf(deployment))?.value ?? "{}");
  return world.sheets.get(newest?.content);
}

/** The value that a host is to have, worked out with none of the product's code. */
export function valueDueTo(world, deployment, host) {
  const { role } = world.server.disk.names.get(host)?.labels ?? {};
  const entries = standingEntries(world, deployment) ?? [];
  const own = entries.findLast(({ to }) => to === host || to === `role=${role}`);
  return (own ?? entries.find(({ to }) => !to))?.value;
}

export function valueOn(host, deployment) {
  return deployment === APP ? host?.node?.slots.get(APP)?.serving?.value : host?.node?.value;
}

/** What `set` does, with `--yes`. With no `kind` it removes the entry, and with `fresh` all others. */
export function sendSettings(world, deployment, { kind, to, fresh, ...pacing }) {
  return world.ask(async (_, hub) => {
    const operations = new world.server.logic.SettingsOperations(hub);
    const plan = await operations.plan(deployment, to);
    const id = String(world.sheets.size);
    const others = fresh ? [] : (standingEntries(world, deployment) ?? []).filter((entry) => entry.to !== to);
    const entries = [...others, ...(kind ? [{ id, key: "K", to, value: `${kind} ${id}` }] : [])];
    const sheet = await SettingsSheet.of(entries, new Map());
    const builder = new RevisionBuilder({ entry: ENTRIES_FILE, files: new Map(), addons: [], links: {} });
    builder.addTexts(sheet.files(id));
    const { content, hashes, read } = builder.build();
    world.sheets.set(content, entries);
    await hub.revisions.receive(content, Buffer.concat(hashes.map((hash) => framed(pack(read(hash))))));
    const name = settingsNameOf(deployment);
    const statement = { kind: "settings", fleet: plan.fleet, name, content, sequence: nextSequence(plan.sequence) };
    const signed = signStatement({ ...statement, entries: sheet.summary() }, world.key);
    world.judge.stopped.delete(name);
    await operations.set(
      deployment,
      { signed, ...pacing, settle: 0.5, base: plan.kept[0]?.signed.signature ?? null },
      "front",
    );
  });
}

/** What a client's process does with the fleet's settings as it starts. Returns nothing if they take the host down. */
export function startWithSettings(host, node, files) {
  const valueIn = (held) => held?.entries[0]?.value;
  const record = new NodeSettingsRecord("/state", files);
  record.read(true);
  let trial = !node.onTrial && record.countStart();
  if (kindOfValue(valueIn(trial?.held)) === "kills") return void host.powerOff();
  if (kindOfValue(valueIn(trial?.held)) === "fails") trial = record.endTrial("It did not connect.");
  node.value = valueIn(trial ? trial.held : record.state.held);
  const restart = () => setTimeout(node.end, 100, { again: true });
  return {
    record,
    isOnTrial: !!trial,
    isSetAside: () => false,
    async check(held) {
      if (valueIn(held) === node.value) return "nothing";
      return host.world.chance(0.5) || kindOfValue(valueIn(held)) === "kills" ? "restart" : "reload";
    },
    async tryOut(held) {
      node.value = valueIn(held);
      if (kindOfValue(node.value) === "fails") throw new Error("It did not reload.");
    },
    undo: async () => Object.assign(node, { value: valueIn(record.state.held) }),
    async keep(held) {
      node.value = valueIn(held);
      host.world.judge.keepsValue(host, node.value);
    },
    restart,
    accepted() {},
    fail: (cause) => record.endTrial(cause) ?? restart(),
  };
}
