import { expect, test } from "bun:test";
import { Replicator, stampedKind } from "../../src/cluster/replicator.ts";

test("a write over a revision that was purged unheard goes through at the next try", async () => {
  const state = { name: "web1", value: "new", stamp: 2 };
  const store = { listeners: [], get: () => state, all: () => [state], merge() {} };
  const replicator = new Replicator(stampedKind("label"), store, { refused() {}, failed() {} });
  replicator.read({ key: "label.web1", operation: "PUT", revision: 7, json: () => ({ ...state, stamp: 1 }) });
  const [tries, second] = [[], Promise.withResolvers()];
  replicator.open({
    get: async () => null,
    async put(_, __, { previousSeq }) {
      if (tries.push(previousSeq) === 2) second.resolve();
      if (previousSeq) throw new Error("wrong last sequence: 0");
      return 8;
    },
  });
  await second.promise;
  replicator.close();
  expect(tries).toEqual([7, 0]);
});
