import { jest } from "bun:test";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { Access } from "../../src/access/access.ts";
import { outboxRoutes } from "../../src/admin/outbox-routes.ts";
import { AdminTable } from "../../src/admin/table.ts";
import { textOf } from "../../src/event/body.ts";
import { BufferBudget } from "../../src/event/buffer-budget.ts";
import { FRONT, holderOf } from "../../src/event/callers.ts";
import { createEvent } from "../../src/event/create.ts";
import { ended, jsonReply, refusal } from "../../src/event/failure.ts";
import { Lifetime } from "../../src/event/lifetime.ts";
import { caught } from "../../src/event/route-table.ts";
import { Catalog } from "../../src/offers/catalog.ts";
import { Deferred } from "../../src/outbox/deferred.ts";
import { ClientFinder } from "../../src/routing/client-finder.ts";
import { PipeTable } from "../../src/routing/pipe-table.ts";
import { Router } from "../../src/routing/router.ts";
import { Journal } from "../../src/storage/journal.ts";

export const HOSTS = ["h1", "h2", "h3"];
export const SECONDS = { timeout: 20, keep: 30 };
const SETTINGS = { outboxQuota: 2 ** 26, outboxAttempts: 4, outboxKeep: SECONDS.keep, maxBody: 2 ** 20 };
const buffers = new BufferBudget({ ...SETTINGS, maxBuffered: 2 ** 30, wait: 0 });
const SERVER = { name: "server", address: "", role: "server" };
const NEVER = new Promise(() => {});

const journals = new Set();
const { write } = Journal.prototype;
Journal.prototype.write = function (...how) {
  journals.add(this);
  return write.apply(this, how);
};

/** Until nothing more happens without the clock moving. */
export async function quiet() {
  for (let still = 0; still < 6; still = journals.values().every(({ idle }) => idle) ? still + 1 : 0)
    await new Promise(setImmediate);
  journals.clear();
}

/** As kill -9 does: whatever the old process still wants to write goes nowhere. */
async function kill(deferred) {
  await quiet();
  // A real kill frees the lock of a database that was being opened. Here that must be open first, in order to be closed.
  for (const part of [deferred.outbox, deferred.inbox]) await Promise.allSettled([part.opening]);
  await quiet();
  deferred.stop();
  for (const part of [deferred.outbox.value?.store.db, deferred.inbox.value?.journal])
    if (part) part.write = () => NEVER;
  await deferred.close();
}

/** The real outbox, routing and inboxes, with a clock, pipes and handlers that the test moves by hand. */
export class World {
  /** Every start of a handler, oldest first. */
  runs = [];
  hosts = new Map();
  tokens = new Map();
  token = { name: "ci", id: "t0" };
  /** Called as a handler starts, before it is among the runs. */
  onStart = () => {};

  constructor(dir) {
    this.dir = dir;
    this.tokens.set("t0", { name: "ci", to: ["role=web"], handlers: ["*"], can: [], revoked: false });
    for (const name of HOSTS) this.hosts.set(name, { name, role: "client", revoked: false, labels: { role: "web" } });
    this.known = {
      get: (name) => this.hosts.get(name),
      all: () => [...this.hosts.values()],
      startOf: () => 0,
      facts: { revision: 0, of: () => ({}), versionOf() {} },
      tokens: this.tokens,
      labels: { revision: 0, of: (name) => this.hosts.get(name).labels },
    };
  }

  async start() {
    for (const name of HOSTS) this.startHost(name);
    await this.startHub();
    for (const name of HOSTS) this.connect(name);
  }

  async startHub() {
    this.pipes = new PipeTable(0);
    const finder = new ClientFinder(this.pipes, this.known, () => undefined, undefined);
    const catalog = new Catalog({ load: () => ({ listings: [], documents: {} }), save() {} });
    const access = new Access(this.known);
    const router = new Router(this.pipes, this.known, finder, access, undefined, buffers, catalog);
    this.hub = new Deferred({ ...SETTINGS, dir: this.dir, role: "server" }, buffers, router.fromFront, router);
    await this.hub.start();
  }

  startHost(name) {
    const dir = join(this.dir, name);
    mkdirSync(dir, { recursive: true });
    const deferred = new Deferred({ ...SETTINGS, dir, role: "client" }, buffers, () => NEVER, {});
    const route = deferred.receiving(SERVER, (event) => this.run(name, event));
    Object.assign(this.hosts.get(name), { deferred, route });
  }

  run(host, { id, lifetime }) {
    return new Promise((resolve) => {
      const run = { id, host, running: true };
      run.end = (reply) => {
        if (run.running && reply) resolve(reply);
        run.running = false;
      };
      this.onStart(run);
      this.runs.push(run);
      lifetime.onEnd(() => run.end(ended(lifetime, "unknown")));
    });
  }

  connect(name) {
    const host = this.hosts.get(name);
    if (host.pipe || host.revoked) return;
    const calls = new Map();
    const call = (event) =>
      new Promise((resolve) => {
        const lifetime = new Lifetime(event.lifetime.remainingMs);
        calls.set(lifetime, resolve);
        event.lifetime.onEnd(() => resolve(ended(event.lifetime, "unknown")));
        void host.route({ ...event, lifetime }).then((reply) => calls.delete(lifetime) && resolve(reply));
      });
    host.pipe = { peer: { name, address: name, role: "client" }, state: "open", inflight: 0, call, calls };
    this.pipes.add(host.pipe, () => {});
    this.hub.wake([name]);
  }

  /** With `silently`, the hub hears nothing, since it is the one that has died. */
  cut(name, silently = false) {
    const host = this.hosts.get(name);
    if (!host.pipe) return;
    const calls = [...host.pipe.calls];
    host.pipe.calls.clear();
    this.pipes.remove(host.pipe);
    host.pipe = undefined;
    for (const [lifetime, resolve] of calls) {
      lifetime.end("cancelled");
      if (!silently) resolve(refusal("PipeLost", "The pipe was lost.", "unknown"));
    }
  }

  finish(name, ok) {
    for (const run of this.runs.filter(({ host, running }) => running && host === name)) {
      run.answered = true;
      run.end(jsonReply(run.id, ok ? 200 : 500));
    }
  }

  async crashHub() {
    await quiet();
    for (const name of HOSTS) this.cut(name, true);
    await kill(this.hub);
    await this.startHub();
  }

  async crashHost(name) {
    await kill(this.hosts.get(name).deferred);
    for (const run of this.runs) if (run.host === name) run.end();
    this.cut(name);
    this.startHost(name);
  }

  revokeHost(name, revoked) {
    this.hosts.get(name).revoked = revoked;
    if (revoked) this.cut(name);
    this.hub.wake([name]);
  }

  revokeToken() {
    const scope = this.tokens.get(this.token.id);
    this.tokens.set(this.token.id, { ...scope, revoked: true });
    this.token = { name: "ci", id: `t${this.tokens.size}` };
    this.tokens.set(this.token.id, scope);
    this.hub.wake();
  }

  relabel(name, role) {
    this.hosts.get(name).labels = { role };
    this.known.labels.revision++;
    this.hub.wake([]);
  }

  async pass(seconds, step = 1) {
    for (let left = seconds; left > 0; left -= step) {
      jest.advanceTimersByTime(step * 1000);
      await quiet();
    }
  }

  async ask(route, fields) {
    const lifetime = new Lifetime(SECONDS.timeout * 1000);
    const reply = await caught(route)(createEvent({ caller: FRONT, ...fields, lifetime }));
    lifetime.end("done");
    return { ...reply, json: JSON.parse(textOf(reply.body)) };
  }

  defer(target, { ttl, rollout, token }) {
    const [caller, plan] = [token ? holderOf(token) : FRONT, { deferSeconds: ttl, rollout }];
    return this.ask(this.hub.send, { verb: "post", path: "deploy", target, caller, plan });
  }

  admin(verb, path) {
    return this.ask(new AdminTable(outboxRoutes(this.hub)).route, { verb, path });
  }

  /** In the outbox's tables. */
  rows() {
    const database = this.hub.outbox.value?.store.db.database;
    const count = (table) => database?.query(`SELECT count(*) FROM ${table}`).values()[0][0] ?? 0;
    return Object.fromEntries(["jobs", "events", "requests", "replies"].map((table) => [table, count(table)]));
  }

  async stop() {
    for (const deferred of [this.hub, ...Array.from(this.hosts.values(), (host) => host.deferred)])
      await kill(deferred);
  }
}
