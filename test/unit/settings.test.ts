import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { maskerOf } from "../../src/base/secrets.ts";
import { parseEnvFile } from "../../src/config/env-file.ts";
import { heldValuesOf } from "../../src/deploy/host/held-values.ts";
import { newSeed, publicKeyOf, seal, unseal } from "../../src/deploy/settings/sealing.ts";
import { SettingsSheet } from "../../src/deploy/settings/sheet.ts";

const parsed = (text) => Object.fromEntries(parseEnvFile(text, ".env"));

test.each([
  ["A=1\n\n  # a comment\nexport B = two words # so\n", { A: "1", B: "two words" }],
  ["A=\nB=''\nC= # nothing\nD=#fff\nE=a#b", { A: "", B: "", C: "", D: "#fff", E: "a#b" }],
  ['A="x\\ny \\"z\\" \\$ #" # so', { A: 'x\ny "z" $ #' }],
  ["A='x\\ny \"z\"'\nB='it'\\''s'\nC=`both ' and \"`", { A: 'x\\ny "z"', B: "it's", C: "both ' and \"" }],
  ['KEY="-----BEGIN\nB=not a key\n-----END"\nC=3', { KEY: "-----BEGIN\nB=not a key\n-----END", C: "3" }],
  ['URL=a://b?c=d&e="f"\nJSON={"a": 1}\nexport=1\nURL=later', { URL: "later", JSON: '{"a": 1}', export: "1" }],
  ["DIR=C:\\new\\table", { DIR: "C:\\new\\table" }],
])("a .env file is read as people write it: %j", (text, variables) => {
  expect(parsed(text)).toEqual(variables);
});

test.each([
  ["A=1\nhunter2\n", "line 2: expected NAME=VALUE"],
  ['A=1\n\nB="hunter2\nC=3', "line 3: the quote that opens B is never closed"],
  ['B="hunter2\nC="3"', "line 1: something follows the quote that closes B"],
  ["B=\u201chunter2\u201d", "B has a curly quote"],
  ["B: hunter2", "line 1: expected NAME=VALUE"],
])("no line of a .env file is passed over, or shown: %j", (text, message) => {
  expect(() => parsed(text)).toThrow(message);
  expect(() => parsed(text)).not.toThrow("hunter2");
});

const entry = (id, key, to) => ({ id, key, to, value: id });
const hostNamed = (name) => ({ name: () => name });

test("a host gets the entries that win for it, and can verify them with no other", async () => {
  const selectors = fc.constantFrom(undefined, "w1", "w2", "w*", "role=till", "role=till,w2", "role!=till", "w1|w2");
  const pairs = fc.uniqueArray(fc.tuple(fc.constantFrom("A", "B", "C"), selectors), { selector: String });
  await fc.assert(
    fc.asyncProperty(pairs, async (given) => {
      const entries = given.map(([key, to], at) => entry(`e${at}`, key, to));
      const sheet = await SettingsSheet.of(entries, new Map());
      const { places } = sheet.chooser.chosenFor({ name: "w1", labels: { role: "till" }, factOf() {} });
      const grant = { tree: sheet.tree.prunedTo(places), seals: {} };
      const held = await heldValuesOf({ entries: sheet.summary(), grant }, hostNamed("w1"));
      const own = entries.filter(({ to }) => ["w1", "w*", "role=till", "w1|w2"].includes(to));
      const winners = new Map([...entries.filter(({ to }) => !to), ...own].map(({ key, id }) => [key, id]));
      expect(new Map(held.entries.map(({ key, id }) => [key, id]))).toEqual(winners);
      expect(JSON.stringify(grant).match(/"value"/g) ?? []).toHaveLength(winners.size);
    }),
  );
});

test("a server can neither alter an entry, nor leave out a common one, nor give a host another's", async () => {
  const sheet = await SettingsSheet.of(
    [entry("all", "A"), entry("mine", "A", "w1"), entry("theirs", "B", "w2")],
    new Map(),
  );
  const given = (tree) => heldValuesOf({ entries: sheet.summary(), grant: { tree, seals: {} } }, hostNamed("w1"));
  const altered = JSON.parse(JSON.stringify(sheet.tree.prunedTo([1])).replace('"value":"mine"', '"value":"evil"'));
  await expect(given(altered)).rejects.toThrow("not the ones that were signed");
  await expect(given(sheet.tree.prunedTo([]))).rejects.toThrow("has left out A");
  await expect(given(sheet.tree.prunedTo([0, 1]))).rejects.toThrow("two entries for one key");
  await expect(given(sheet.tree.prunedTo([1, 2]))).rejects.toThrow("that was set for w2");
});

test("what is sealed opens only with its key, and for its entry", async () => {
  const seed = newSeed();
  const sealed = await seal("é€", await publicKeyOf(seed), "id");
  expect(await unseal(sealed, seed, "id")).toBe("é€");
  await expect(unseal(sealed, newSeed(), "id")).rejects.toThrow();
  await expect(unseal(sealed, seed, "other")).rejects.toThrow();
});

test("a secret is masked as it is, in JSON, in a URL and a line at a time", () => {
  const mask = maskerOf(['a "b" c/d', "postgres://u:p4ssw0rd@db/x", "first line\nsecond line", "abc"]);
  const texts = [
    'a "b" c/d',
    'a \\"b\\" c/d',
    "a%20%22b%22%20c%2Fd",
    "a+%22b%22+c%2Fd",
    "a%20%22b%22%20c/d",
    "p4ssw0rd",
    "second line",
  ];
  expect(texts.map(mask)).toEqual(texts.map(() => "********"));
  expect(mask("abc")).toBe("abc");
});
