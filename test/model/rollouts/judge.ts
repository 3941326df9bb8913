import { shortHash } from "../../../src/deploy/blocks.ts";
import { beginsStableRollout } from "../../../src/deploy/tracks.ts";
import { APP, UPGRADE } from "./code.ts";
import { kindOfValue, valueDueTo, valueOn } from "./settings.ts";
import { DRAIN_MS } from "./slot.ts";

export const PROMISES = {
  sound: "nothing throws by mistake",
  current: "`current` means that it runs",
  bounded: "no more hosts try a bad revision than the batch and the stop rule allow",
  stop: "only a person lifts a stop",
  forward: "no host goes back unasked",
  rollback: "a rollback is not to a revision that mostly failed",
  newcomer: "a new host gets the revision that the fleet runs",
  removed: "removed code is not running",
  values: "no host keeps settings that fail",
  arrives: "once the faults end, every host that matches runs what its track says, and stays",
};

const BAD_EVERYWHERE = ["fails", "kills", "hangs"];
const isNewer = (a, b) => Bun.semver.order(a, b) > 0;

/** Holds what the server says against what has really happened on the hosts. */
export class Judge {
  faults = [];
  /** Every statement that was sent, oldest first. */
  sent = [];
  /** The names of the steps so far. */
  steps = [];
  /** The deployments that were stopped at the last look. */
  stopped = new Set();
  counts = { trials: 0, adoptions: 0, stops: 0, upgrades: 0, drops: 0, values: 0, onTracks: 0 };

  fault(promise, detail) {
    this.faults.push({ promise, detail });
  }

  /** The statement that stands on the server's disk. */
  standing(name) {
    const { newest } = JSON.parse(this.world.server.disk.deployment.get(name)?.value ?? "{}");
    return this.sent.find(({ signed }) => signed.signature === newest?.signed.signature);
  }

  /** The revision that a host's track gives it, worked out with none of the product's code. */
  revisionFor(name, hostName) {
    const { revision, tracks } = this.standing(name);
    const { role } = this.world.server.disk.names.get(hostName)?.labels ?? {};
    const own = tracks.filter(({ to }) => to === hostName || to === `role=${role}`);
    return (own.findLast(({ kind }) => kind === "pinned") ?? own[0])?.revision ?? revision;
  }

  isAlone(host) {
    return this.world.hosts.every((each) => each === host || each.name !== host.name);
  }

  onlySince(step, ...allowed) {
    return this.steps.slice(step).every((each) => allowed.includes(each));
  }

  sends(statement) {
    const { revision, rollback } = statement;
    const before = this.standing(revision.name);
    const isCarried = !beginsStableRollout(statement.action);
    if (!isCarried) this.stopped.delete(revision.name);
    const first = this.sent.find((each) => each.revision === revision);
    const undisturbed = first && this.onlySince(first.step, "deploy", "roll back", "wait", "settle");
    const once = this.sent.filter((each) => each.revision === revision).length === 1;
    if (rollback && undisturbed && once && first.failedOn.size > first.ranOn.size)
      this.fault(
        "rollback",
        `revision ${revision.number} failed on ${[...first.failedOn]}, and ran on ${[...first.ranOn]}`,
      );
    const record = {
      tried: new Set(),
      calledOff: new Set(),
      failedOn: new Set(),
      ranOn: new Set(),
      spare: 0,
      step: this.steps.length,
    };
    // A change to another track calls off the trials that are under way, and the count goes on.
    const count = isCarried && { ...before, calledOff: new Set(before.tried), everywhere: undefined };
    this.sent.push({
      ...statement,
      ...record,
      ...count,
      signed: statement.signed,
      sequence: statement.sequence,
      tracks: statement.tracks,
      batch: Math.max(statement.batch, count.batch ?? 0),
    });
    for (const host of this.world.hosts) this.personDecides(host, revision.name, rollback);
  }

  /** A person has resumed it, or the server has lost its count. */
  countsAnew(name) {
    this.stopped.delete(name);
    // Those that are still trying it may come on top.
    for (const each of this.sent) if (each.revision.name === name) each.spare = each.tried.size;
    const isAboutToTry = ({ files }) => files.get("/state/upgrade/state.json.copy")?.includes('"trial":{');
    for (const host of name === UPGRADE ? this.world.hosts.filter(isAboutToTry) : []) this.callsOff(host.name);
  }

  /** From now on the host may lose the app, or with `back` go to an older binary. */
  personDecides(host, name, back) {
    if (name === APP) host.keepsApp = false;
    if (name === UPGRADE && back) host.mayGoBack = true;
  }

  /** Its trial may end with no verdict, so that another host takes its place. */
  callsOff(hostName) {
    for (const each of this.sent) each.calledOff.add(hostName);
  }

  trialBegins(host, revision, sequence) {
    this.counts.trials++;
    const statement = this.standing(revision.name);
    if (statement?.tracks.some((track) => track.revision === revision)) return;
    if (statement?.revision !== revision || (sequence && sequence !== statement.sequence)) return;
    const { tried, calledOff, batch, maxFailures, spare } = statement;
    // A copy of a host's disk may have a trial on it, and the server has one verdict for a name, whichever twin gives it.
    if (!host.copied && this.isAlone(host)) tried.add(host.name);
    if (revision.name === APP && this.world.failsOn(host, revision.content)) statement.failedOn.add(host.name);
    if (BAD_EVERYWHERE.includes(revision.kind) && tried.difference(calledOff).size > batch + maxFailures + spare)
      this.fault("bounded", `${[...tried]} tried ${revision.name} ${revision.number}, with a batch of ${batch}`);
  }

  adopts(host, revision, before) {
    this.counts.adoptions++;
    const { taken } = JSON.parse(host.files.get(`/state/deployments/${APP}/state.json`));
    if (taken.sequence < (host.sequence ?? 0)) this.fault("forward", `${host.name} took an older statement`);
    host.sequence = taken.sequence;
    const statement = this.standing(APP);
    if (statement?.sequence === taken.sequence) {
      statement.ranOn.add(host.name);
      // Its selector may stop fitting now, and no step but a person's is to take it away.
      host.keepsApp = statement.to.includes("@") && this.isAlone(host);
    }
    const { everywhere, ranOn } = statement ?? {};
    const broken = this.world.hosts.filter((each) => each.broken).length;
    const settled = everywhere && this.onlySince(everywhere, "join", "wait", "settle") && ranOn.size >= broken;
    if (
      settled &&
      !before &&
      !statement.tracks.length &&
      statement.revision.kind === "good" &&
      revision !== statement.revision
    )
      this.fault("newcomer", `${host.name} got revision ${revision.number}, not ${statement.revision.number}`);
  }

  keepsValue(host, value) {
    if (value) this.counts.values++;
    if (value && kindOfValue(value) !== "good") this.fault("values", `${host.name} has kept "${value}"`);
  }

  drops(host) {
    this.counts.drops++;
    if (host.keepsApp) this.fault("forward", `${host.name} was told to drop its app`);
  }

  /** It has accepted this version, or has started it with no trial. */
  runs(host, version) {
    const { version: before = version } = host;
    const givenUp = this.sent
      .flatMap((each) => [each, ...each.tracks])
      .some(({ revision }) => revision.release === before && revision.kind === "crashes");
    const wasOnTrack = this.sent.some(({ tracks }) => tracks.some(({ revision }) => revision.release));
    if (isNewer(before, version) && !host.mayGoBack && !wasOnTrack && !givenUp)
      this.fault("forward", `${host.name} went back from ${before} to ${version}`);
    if (isNewer(version, before)) this.counts.upgrades++;
    host.version = version;
  }

  isRunning(host, revision) {
    if (revision.name === APP) return host?.serving === revision.content;
    return !!host?.node && !host.node.onTrial && !isNewer(revision.release, host.node.version);
  }

  /** After each step. */
  async look() {
    const { world } = this;
    await world.quiet();
    for (let ticks = 0; world.inFlight && ticks < 40; ticks++) await world.tick();
    for (const host of world.hosts) this.lookAtProcesses(host);
    const { deployments = [], settings = [] } = (await world.ask((operations) => operations.list())) ?? {};
    for (const status of deployments) this.lookAtStatus(status);
    for (const status of settings) this.lookAtSettings(status);
  }

  lookAtSettings({ name, state, hosts }) {
    const { world } = this;
    const deployment = name.split(".")[0];
    for (const { client } of world.inFlight ? [] : hosts.filter((row) => row.state === "current")) {
      const host = world.counted(client);
      const [has, due] = [valueOn(host, deployment), valueDueTo(world, deployment, client)];
      if (has !== due && (deployment !== APP || host.serving))
        this.fault("current", `${client} has "${has}" in ${name}, and not "${due}"`);
    }
    this.lookAtStop(name, state);
  }

  lookAtStop(name, state) {
    if (this.stopped.has(name) && state !== "stopped") this.fault("stop", `the stop of ${name} has lifted`);
    if (state === "stopped" && !this.stopped.has(name)) this.counts.stops++;
    if (state === "stopped") this.stopped.add(name);
  }

  lookAtProcesses(host) {
    const serving = host.processes.filter(({ state }) => state === "serving");
    if (serving.length > 1) this.fault("removed", `${host.name} serves two revisions`);
    if (Date.now() - (host.keysChangedAt ?? 0) <= DRAIN_MS) return;
    for (const { content, state } of host.processes) {
      const signers = this.sent
        .filter((each) => [each, ...each.tracks].some(({ revision }) => revision.content === content))
        .map(({ signed }) => signed.key);
      if (!signers.some((key) => host.trust.includes(key)))
        this.fault("removed", `${host.name} has a distrusted process that is ${state}`);
    }
  }

  lookAtStatus({ name, state, hosts, revision: shown }) {
    const statement = this.standing(name);
    const { revision } = statement;
    if (shown !== shortHash(revision.content)) this.fault("current", `${name} shows another revision than it has`);
    for (const { client, track } of this.world.inFlight ? [] : hosts.filter((row) => row.state === "current")) {
      const due = this.revisionFor(name, client);
      if (track !== "stable") this.counts.onTracks++;
      if (!this.isRunning(this.world.counted(client), due))
        this.fault("current", `${client} does not run ${name} ${due.number}`);
    }
    this.lookAtStop(name, state);
    const all = hosts.length > 0 && hosts.every((row) => row.state === "current");
    if (all && state === "done" && this.steps.at(-1) === "settle") statement.everywhere = this.steps.length;
  }
}
