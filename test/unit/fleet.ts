import { Access } from "../../src/access/access.ts";
import { rules } from "../../src/config/rules.ts";
import { textOf } from "../../src/event/body.ts";
import { BufferBudget } from "../../src/event/buffer-budget.ts";
import { FRONT, holderOf } from "../../src/event/callers.ts";
import { createEvent } from "../../src/event/create.ts";
import { jsonReply } from "../../src/event/failure.ts";
import { Lifetime } from "../../src/event/lifetime.ts";
import { collect } from "../../src/event/whole-body.ts";
import { Catalog } from "../../src/offers/catalog.ts";
import { ClientFinder } from "../../src/routing/client-finder.ts";
import { PipeTable } from "../../src/routing/pipe-table.ts";
import { Router } from "../../src/routing/router.ts";
import { configureLog } from "../../src/telemetry/log.ts";

configureLog({ logLevel: "error" });

export const buffers = new BufferBudget({ maxBody: 2 ** 20, maxBuffered: 2 ** 30, wait: 0 });
export const client = (name) => ({ kind: "client", peer: { name, address: "10.0.0.1", role: "client" }, permit: [] });
export const token = (id) => holderOf({ name: id, id });

/** Sends an event down a route, and reads the whole reply. */
export async function ask(route, fields) {
  const lifetime = new Lifetime(5000);
  const reply = await route(createEvent({ verb: "get", path: "time", caller: FRONT, ...fields, lifetime }));
  const text = textOf(await collect(reply, 2 ** 20, lifetime));
  lifetime.end("done");
  const values = text.split("\n").flatMap((line) => (line ? [JSON.parse(line)] : []));
  return { ...reply, json: values[0], lines: values };
}

/** A server's routing with no sockets. web1, web2 and db1 are connected, web3 is absent, and gone is revoked. */
export function fleet(allow = [], answer = (name, { caller }) => jsonReply({ name, permit: caller.permit })) {
  const labels = { web1: { role: "web" }, web2: { role: "web" }, web3: { role: "web" }, db1: { role: "db" }, gone: {} };
  const names = Object.keys(labels).map((name) => ({ name, role: "client", revoked: name === "gone" }));
  const scope = { to: ["role=web"], handlers: ["get_*"], grants: [] };
  const known = {
    get: (name) => names.find((each) => each.name === name),
    all: () => names,
    invited: () => new Map(),
    inviteOf() {},
    pending: () => [],
    startOf: () => 0,
    facts: { revision: 0, of: () => ({}), versionOf() {} },
    labels: { revision: 0, of: (name) => labels[name] ?? {} },
    tokens: new Map([
      ["ci", { ...scope, can: [], name: "ci", revoked: false }],
      ["old", { ...scope, can: [], name: "old", revoked: true }],
    ]),
  };
  const [pipes, access] = [new PipeTable(0), new Access(known, async () => new Set(pipes.names()))];
  access.use(rules.parse(allow));
  for (const [name, address] of Object.entries({ web1: "10.0.0.1", web2: "10.0.0.1", db1: "10.0.0.2" })) {
    const call = async (event) => answer(name, event);
    const peer = { name, address, role: "client" };
    pipes.add({ peer, state: "open", inflight: 0, since: 0, traffic: {}, call }, () => {});
  }
  const finder = new ClientFinder(pipes, known, () => ({ lookup: () => [] }), undefined);
  const catalog = new Catalog({ load: () => ({ listings: [], documents: {} }), save() {} });
  return { pipes, access, router: new Router(pipes, known, finder, access, undefined, buffers, catalog) };
}
