import { jest } from "bun:test";
import { tracksAfter } from "../../../src/cli/deploy/track-plan.ts";
import { signTracks } from "../../../src/deploy/signer/tracks-choice.ts";
import { nextSequence, openStatement } from "../../../src/deploy/statement.ts";
import { beginsStableRollout } from "../../../src/deploy/tracks.ts";
import { refusal } from "../../../src/event/failure.ts";
import { question, routeTable } from "../../../src/event/route-table.ts";
import { KEYS, revision, UPGRADE } from "./code.ts";
import { Host } from "./host.ts";
import { Server } from "./server.ts";

const TICK_MS = 125;
const LOST = refusal("PipeLost", "The pipe was lost.", "unknown");

/** mulberry32, since a history draws thousands of numbers. */
function randomFrom(seed) {
  let state = Math.imul(seed, 0x9e3779b1);
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), 1 | state);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
}

/** A server, its hosts and an operator, with a clock and pipes that a history moves. `judge` is told what really happens. */
export class World {
  hosts = [];
  /** By content: the revision, and the `kind` that says how it behaves. */
  revisions = new Map();
  /** By content: the entries of each sheet of settings. */
  sheets = new Map();
  key = KEYS[0];
  /** Messages that are on their way. */
  inFlight = 0;
  lastStartAt = 0;

  constructor(seed, logic, judge) {
    this.random = randomFrom(seed);
    this.server = new Server(this, logic);
    this.judge = judge;
  }

  chance = (share) => this.random() < share;
  pick = (items) => items[Math.floor(this.random() * items.length)];

  trialBegins(host, content, sequence) {
    this.judge.trialBegins(host, this.revisions.get(content), sequence);
    return this.revisions.get(content);
  }

  failsOn(host, content) {
    const { kind, failsOn } = this.revisions.get(content);
    return host.broken || kind === "fails" || (kind === "patchy" && failsOn.includes(host.name));
  }

  adopts = (host, content, before) => this.judge.adopts(host, this.revisions.get(content), before);
  drops = (host) => this.judge.drops(host);
  runs = (host, version) => this.judge.runs(host, version);

  /** With `files`, it is a copy of another. */
  addHost(name, files) {
    const host = new Host(this, name);
    if (files) host.files = new Map(files);
    this.hosts.push(host);
    if (!this.server.disk.names.has(name)) this.server.setName(name, { labels: { role: "web" } });
    return host;
  }

  /** The one that calls for the name reach. */
  counted(name) {
    return this.server.process?.pipes.findLast(({ peer }) => peer.name === name)?.host;
  }

  connect(host) {
    const { server } = this;
    const { node, name } = host;
    const { process } = server;
    if (!node?.agent || node.pipe || !process || host.shutOut || host.cutUntil > Date.now()) return;
    if (server.disk.names.get(name)?.revoked) return;
    const waiting = new Set();
    // Each way keeps its order, as a real pipe does.
    const latencyMs = this.pick([0, 0, 0, 50]);
    const carry = (route) => (event) =>
      new Promise((resolve) => {
        if (node.pipe !== pipe) return resolve(LOST);
        waiting.add(resolve);
        this.after(latencyMs, async () => {
          const reply = waiting.has(resolve) && (await route(event));
          this.after(latencyMs, () => waiting.delete(resolve) && resolve(reply));
        });
      });
    const pipe = {
      host,
      peer: { name },
      peerLevel: 4,
      version: node.version,
      call: carry(routeTable({ deploy: question((orders) => node.agent.obey(orders)) })),
      tellFacts: () => server.disk.names.has(name) && server.setName(name, { facts: host.facts }),
      close() {
        if (node.pipe !== pipe) return;
        node.pipe = undefined;
        host.awaySince = Date.now();
        process.pipes.splice(process.pipes.indexOf(pipe), 1);
        const successor = process.pipes.findLast(({ peer }) => peer.name === name);
        if (successor && server.disk.names.has(name)) server.setName(name, { version: successor.version });
        process.hub.pacer.forget(name);
        for (const resolve of waiting) resolve(LOST);
        waiting.clear();
      },
    };
    pipe.hostEnd = { peerLevel: server.logic.level, call: carry(server.routeFor(pipe)), drain: pipe.close };
    node.pipe = pipe;
    process.pipes.push(pipe);
    server.setName(name, { version: node.version, facts: host.facts });
    process.hub.pacer.forget(name);
    void node.agent.report();
  }

  after(ms, work) {
    if (!ms) return void work();
    this.inFlight++;
    setTimeout(() => {
      this.inFlight--;
      void work();
    }, ms);
  }

  /** Until nothing more happens without the clock moving. */
  async quiet() {
    for (let turns = 0; turns < 3; turns++) await new Promise(setImmediate);
  }

  async tick(ms = TICK_MS) {
    for (const host of this.hosts) this.connect(host);
    jest.advanceTimersByTime(ms);
    await this.quiet();
  }

  async pass(ms) {
    for (let left = ms; left > 0; left -= TICK_MS) await this.tick();
  }

  /** Lets time pass while the server works on it. Nothing if the server is down, refuses it or dies. */
  async ask(work) {
    const { process } = this.server;
    if (!process) return undefined;
    let answer;
    const settled = (value) => {
      answer = { value };
    };
    work(process.operations, process.hub).then(settled, (error) => {
      if (error instanceof TypeError || error instanceof ReferenceError) this.judge.fault("sound", error.stack);
      settled(undefined);
    });
    for (await this.quiet(); !answer && process === this.server.process; ) await this.tick();
    return process === this.server.process ? answer.value : undefined;
  }

  status(name) {
    return this.ask((operations) => operations.status(name));
  }

  newRevision(name, kind) {
    const next = revision(name, [...this.revisions.values()].filter((each) => each.name === name).length + 1);
    const failsOn = this.hosts.map((host) => host.name).filter(() => this.chance(0.6));
    return this.revisions.set(next.content, { ...next, kind, failsOn }).get(next.content);
  }

  /**
   * What `deploy` and `upgrade` do, with `--yes`. `what` is a new revision or an action. With a `track`, the revision is
   * for that, and `pin` holds the stable one.
   */
  send(name, what, { to, track, batch, maxFailures }) {
    return this.ask(async (operations, hub) => {
      const plan = await operations.plan(name, to);
      const opened = (all = []) =>
        all.map(({ signed }) => openStatement(signed, name === UPGRADE ? "upgrade" : "deploy"));
      const kept = opened(plan.kept);
      const had = opened(plan.tracks).map(({ track, content, older }) => ({ ...track, content, older }));
      const action = what.content ? (track?.kind ?? "deploy") : what;
      const rollback = action === "rollback";
      const ended = had.find(({ kind }) => kind === { promote: "canary", abort: "canary", unpin: "pinned" }[action]);
      const own = { deploy: what, rollback: kept.find(({ content }) => content !== kept[0].content), promote: ended };
      const { content } = (action in own ? own[action] : kept[0]) ?? {};
      if (!content || plan.to === null || (["abort", "unpin"].includes(action) && !ended)) return undefined;
      if (what.content) await (hub.revisions ?? hub.library).receive(what.content, what.upload);
      const begun = track && {
        ...track,
        content: what.content ?? content,
        older: name === UPGRADE && action === "pin",
      };
      const tracks = tracksAfter(had, ended, begun);
      const stable = { content, older: name === UPGRADE && (beginsStableRollout(action) ? rollback : kept[0].older) };
      const sequence = nextSequence(plan.sequence);
      const replaces = [...had.map((each) => each.content), ...(kept[0]?.replaces ?? [])];
      const [signed, ...others] = signTracks({ fleet: plan.fleet, name, sequence }, stable, tracks, replaces, this.key);
      const change = {
        action,
        tracks: others,
        subject: begun && tracks.indexOf(begun),
        base: plan.kept[0]?.signed.signature ?? null,
      };
      const request = { signed, to: plan.to, batch, maxFailures, settle: 0.5, rollback, ...change };
      const withRevision = (each) => ({ ...each, revision: this.revisions.get(each.content) });
      this.judge.sends({ ...request, sequence, ...withRevision(stable), tracks: tracks.map(withRevision) });
      await operations.deploy(name, request, "front");
      return this.revisions.get(content);
    });
  }

  async stop() {
    for (const host of this.hosts) host.powerOff();
    this.server.kill();
    // The timer that all young calls share must have fired, or later calls would wait for it.
    for (const ms of [20_000, 100, 100]) await this.tick(ms);
    jest.clearAllTimers();
  }
}
