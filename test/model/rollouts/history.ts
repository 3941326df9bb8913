import { APP, INSTALLED, KEYS, UPGRADE } from "./code.ts";
import { Judge } from "./judge.ts";
import { GRACE_MS } from "./server.ts";
import { kindOfValue, sendSettings, standingEntries, valueDueTo, valueOn } from "./settings.ts";
import { World } from "./world.ts";

const MOST_HOSTS = 7;
const SELECTORS = { [APP]: ["*", "role=web", "@stage=old"], [UPGRADE]: ["*", "role=web", "@version=1.1.*"] };
const KINDS = {
  [APP]: ["good", "good", "good", "fails", "patchy", "kills", "crashes"],
  [UPGRADE]: ["good", "good", "good", "fails", "hangs", "kills", "crashes"],
};

const pacing = ({ pick }) => ({ batch: pick([1, 1, 2, 3]), maxFailures: pick([0, 0, 0, 1, 5]) });
const anyName = ({ pick }) => pick([APP, APP, UPGRADE]);
const namesakes = (world, name) => world.hosts.filter((host) => host.name === name);

async function sendNew(world, name) {
  const revision = world.newRevision(name, world.pick(world.theme.kinds ?? KINDS[name]));
  const how = { ...pacing(world), to: world.pick(world.theme.selectors ?? SELECTORS[name]) };
  await world.send(name, revision, how);
  return `${revision.number}, which ${revision.kind}, ${JSON.stringify(how)}`;
}

/** Changes a name in the ledger, which takes a server with room on its disk. */
function changeName(world, name, changes) {
  if (!world.server.process || world.server.full) return false;
  world.judge.callsOff(name);
  for (const host of namesakes(world, name)) host.keepsApp = false;
  world.server.setName(name, changes);
  return true;
}

function shutOut(world, name, changes) {
  if (!world.server.process || world.server.full) return;
  for (const host of namesakes(world, name)) {
    host.shutOut = true;
    host.node?.pipe?.close();
  }
  world.server.setName(name, changes);
}

/** Each returns what it has done, for the story of a history that fails. */
const STEPS = {
  deploy: (world) => sendNew(world, APP),
  upgrade: (world) => sendNew(world, UPGRADE),
  "sign anew": (world, _, name) => world.send(name, "again", pacing(world)).then(() => name),
  "roll back": (world, _, name) => world.send(name, "rollback", pacing(world)).then(() => name),
  async "change tracks"(world, host, name) {
    if (!world.server.logic.SettingsOperations) return false;
    const action = world.pick(["canary", "canary", "canary", "pin", "pin", "promote", "abort", "unpin"]);
    const kind = { canary: "canary", pin: "pinned" }[action];
    const track = kind && { kind, to: world.pick(["role=web", "role=db", host.name]) };
    const what = action === "canary" ? world.newRevision(name, world.pick(KINDS[name])) : action;
    await world.send(name, what, { track, ...pacing(world) });
    return `${name} ${action} ${track?.to ?? ""} ${what.number ?? ""} ${what.kind ?? ""}`;
  },
  async resume(world, _, name) {
    world.judge.countsAnew(name);
    await world.ask((operations) => operations.resume(name, "front"));
    return name;
  },
  async undeploy(world, _, name) {
    world.judge.stopped.delete(name);
    for (const host of world.hosts) world.judge.personDecides(host, name);
    const { dropped = [] } = (await world.ask((operations) => operations.remove(name, "front"))) ?? {};
    const alone = name === APP ? dropped.filter((each) => namesakes(world, each).length === 1) : [];
    for (const host of alone.flatMap((each) => namesakes(world, each)))
      if (host.processes.length) world.judge.fault("removed", `${host.name} is said to have dropped it`);
    return name;
  },
  async set(world, host, name) {
    if (!world.server.logic.SettingsOperations) return false;
    const kind = world.pick(["good", "good", "good", "fails", "kills", undefined]);
    const how = { kind, to: world.pick([undefined, undefined, "role=web", "role=db", host.name]), ...pacing(world) };
    await sendSettings(world, name, how);
    return `${name} ${JSON.stringify(how)}`;
  },
  label(world, { name }) {
    const role = world.pick(["web", "db"]);
    return world.server.disk.names.has(name) && changeName(world, name, { labels: { role } }) && `${name} ${role}`;
  },
  join(world) {
    if (world.hosts.length >= MOST_HOSTS) return false;
    const host = world.addHost(`${world.pick(["a", "z"])}${world.hosts.length}`);
    host.broken = world.chance(0.35);
    host.powerOn();
    return `${host.name}${host.broken ? ", which is broken" : ""}`;
  },
  clone(world, original) {
    if (world.hosts.length >= MOST_HOSTS || original.shutOut) return false;
    const host = world.addHost(world.pick([original.name, `c${world.hosts.length}`]), original.files);
    Object.assign(host, { trust: original.trust, installed: original.installed, copied: true });
    world.judge.callsOff(original.name);
    for (const each of namesakes(world, host.name)) each.keepsApp = false;
    host.powerOn();
    return `${original.name} as ${host.name}`;
  },
  revoke: (world, { name }) => shutOut(world, name, { revoked: true }) ?? name,
  forget: (world, { name }) => shutOut(world, name, undefined) ?? name,
  /** An ephemeral host that is away is forgotten, and joins again under its name if it comes back. */
  lapse(world) {
    const { process, full, disk } = world.server;
    const isOverdue = ({ name, awaySince }) =>
      !world.counted(name) &&
      Date.now() - awaySince > (process.hub.leaveOf?.(name) ?? 0) &&
      !disk.names.get(name)?.revoked;
    const host = process && !full && world.hosts.findLast(isOverdue);
    if (host) world.server.setName(host.name, undefined);
    for (const each of host ? namesakes(world, host.name) : []) each.keepsApp = false;
    return host?.name;
  },
  "change keys"(world, host) {
    world.key = world.pick(KEYS);
    host.trust = world.pick([[KEYS[0]], [KEYS[1]], KEYS]).map(({ publicKey }) => publicKey);
    Object.assign(host, { keysChangedAt: Date.now(), keepsApp: false, mayGoBack: true, sequence: 0 });
    world.judge.callsOff(host.name);
    host.node?.agent?.useTrust(host.trust);
    return `${host.name} to ${host.trust.map((key) => KEYS.findIndex((each) => each.publicKey === key))}, signer ${KEYS.indexOf(world.key)}`;
  },
  "install a package"(world, host) {
    host.powerOff();
    Object.assign(host, { installed: world.pick([INSTALLED, "1.2.0", "1.3.0"]), mayGoBack: true });
    world.judge.callsOff(host.name);
    host.powerOn();
    return `${host.installed} on ${host.name}`;
  },
  "crash a host"(world, host) {
    host.crashIn = world.pick([0, 1, 2, 3, 4, 5, 6]);
    if (!host.crashIn) host.powerOff();
    return `${host.name} at write ${host.crashIn}`;
  },
  "crash the server"({ server, pick }) {
    server.crashIn = pick([0, 1, 2, 3, 4, 5, 6]);
    if (!server.crashIn) server.kill();
    return `at write ${server.crashIn}`;
  },
  restart(world) {
    world.server.start();
    for (const host of world.hosts) if (world.chance(0.8)) host.powerOn();
  },
  "fill a disk"(world, host) {
    const which = world.pick([host, host, world.server]);
    which.full = !which.full;
    return `${which.name ?? "the server's"}: ${which.full}`;
  },
  "damage a file"(world, host) {
    if (host.full) return false;
    host.powerOff();
    const isSound = (path) =>
      !/\.json/.test(path) ||
      host.files.get(path.replace(/\.copy$/, "")) === host.files.get(path.replace(/(\.copy)?$/, ".copy"));
    const path = world.pick([...host.files.keys()].filter(isSound));
    if (path?.includes(".json") && world.chance(0.5)) host.files.set(path, "");
    else host.files.delete(path);
    host.mayGoBack ||= path?.includes("binaries");
    host.powerOn();
    return `${path} on ${host.name}`;
  },
  "cut a pipe"(world, host) {
    host.cutUntil = Date.now() + world.pick([0, 1000, 2 * GRACE_MS]);
    host.node?.pipe?.close();
    return `${host.name} for ${host.cutUntil - Date.now()} ms`;
  },
  "back up"(world) {
    const { server, hosts } = world;
    world.backup = { disk: server.copyOfDisk(), holders: hosts.filter((host) => server.disk.holding.has(host.name)) };
  },
  restore(world) {
    const { server, backup, judge } = world;
    if (!backup) return false;
    const statement = judge.standing(APP);
    for (const host of world.hosts) {
      const { labels } = server.disk.names.get(host.name) ?? {};
      const wanted = statement && (statement.to !== "role=web" || labels?.role === "web");
      const reported = backup.disk.holding.get(host.name)?.value ?? "";
      // A backup that has seen it take this very assignment may hold a person's word that it is to go.
      const seen = reported.includes(
        `"at":${host.node?.agent?.standing().holdings.find(({ name }) => name === APP)?.assignment?.at}`,
      );
      const explained =
        seen || /"busy"/.test(reported) || backup.disk.deployment.get(APP)?.value.includes(`["${host.name}"`);
      host.keepsApp =
        !!wanted && !!host.serving && !explained && !host.copied && namesakes(world, host.name).length === 1;
      host.mayGoBack ||= backup.disk.deployment.get(UPGRADE)?.value.includes("older");
    }
    server.kill();
    server.disk = server.copyOfDisk(backup.disk);
    server.start();
    for (const name of [APP, UPGRADE]) judge.countsAnew(name);
    judge.stopped.clear();
  },
  wait: (world) => world.pass(world.pick([125, 250, 500, 1000])),
  settle: (world) => world.pass(GRACE_MS + 2000),
};

/** A history draws from the operator's steps and from a few kinds of accident, so that those meet often. */
function stepsOf(world) {
  const always = [world.pick(["deploy", "deploy", "upgrade"]), "wait", "wait", "settle", "deploy"];
  const some = Object.keys(STEPS).filter(() => world.chance(world.pick([0.1, 0.3, 0.6])));
  const crashes = some.some((step) => step.startsWith("crash"));
  return [
    ...always,
    ...some,
    ...(some.includes("restore") ? ["back up", "label"] : []),
    ...(some.includes("set") ? ["set", "set", "label"] : []),
    ...(some.includes("change tracks") ? ["change tracks", "change tracks", "label"] : []),
    ...(crashes ? ["restart"] : []),
  ];
}

/** The hosts whose real labels, facts and version fit a selector. */
function matching(world, to) {
  const fits = {
    "*": () => true,
    "role=web": ({ name }) => world.server.disk.names.get(name)?.labels?.role === "web",
    "@stage=old": () => true,
    "@version=1.1.*": ({ node }) => node?.version === INSTALLED,
  };
  return world.hosts.filter((host) => host.node?.pipe && fits[to](host));
}

async function cameToRest(world) {
  for (let seconds = 0; seconds < 120; seconds++) {
    for (const host of world.hosts) if (!host.retired) host.powerOn();
    await world.pass(1000);
    const { deployments, settings = [] } = await world.ask((operations) => operations.list());
    const isBusy = ({ state, trying, hosts, settings, tracks = [] }) =>
      state === "running" ||
      trying.length ||
      (![state, settings, ...tracks.map((track) => track.state)].includes("stopped") &&
        hosts.some((row) => row.state === "waiting"));
    if (![...deployments, ...settings].some(isBusy) && Date.now() - world.lastStartAt > 1500) return true;
  }
  return false;
}

async function hasBadTrack(world, name) {
  const { tracks = [] } = world.judge.standing(name) ?? {};
  const listed = tracks.length ? (await world.status(name)).tracks.slice(1) : [];
  return (
    tracks.some(({ revision }) => revision.kind !== "good") ||
    listed.some(({ state, counts }) => state === "stopped" || counts.failed)
  );
}

/** Returns whether the fleet came to rest each time. */
async function endedBadTracks(world, name) {
  for (let tries = 0; tries < 20 && (await hasBadTrack(world, name)); tries++) {
    const action = world.judge.standing(name).tracks[0].kind === "canary" ? "abort" : "unpin";
    await world.send(name, action, { batch: 3, maxFailures: 0 });
    if (!(await cameToRest(world))) return false;
  }
  return true;
}

/** Returns whether the fleet came to rest each time. */
async function mendedSettings(world) {
  for (const name of [UPGRADE, APP]) {
    const { state, hosts = [] } = (standingEntries(world, name) && (await world.status(`${name}.settings`))) ?? {};
    const { unknown } = await world.ask((operations) => operations.list());
    const isBad =
      standingEntries(world, name)?.some(({ value }) => kindOfValue(value) !== "good") ??
      unknown.includes(`${name}.settings`);
    if (!isBad && state !== "stopped" && !hosts.some((row) => row.state === "failed")) continue;
    await sendSettings(world, name, { kind: "good", fresh: true, batch: 3, maxFailures: 100 });
    if (!(await cameToRest(world))) return false;
  }
  return true;
}

/** The faults end, and the operator does what the listing asks of them. */
async function finish(world, judge) {
  const { server } = world;
  const everyKey = KEYS.map(({ publicKey }) => publicKey);
  Object.assign(server, { full: false, crashIn: 0 });
  server.start();
  for (const host of world.hosts) {
    Object.assign(host, { full: false, crashIn: 0, broken: false, cutUntil: 0, trust: everyKey });
    host.retired = host !== namesakes(world, host.name)[0];
    if (host.retired) host.powerOff();
    else host.node?.agent?.useTrust(everyKey);
  }
  judge.steps.push("finish");
  if (!(await cameToRest(world))) return judge.fault("arrives", "it does not come to rest");
  await judge.look();
  if (!(await mendedSettings(world))) return judge.fault("arrives", "the settings do not come to rest");
  for (const name of [UPGRADE, APP]) {
    if (!(await endedBadTracks(world, name)))
      return judge.fault("arrives", `the tracks of ${name} do not come to rest`);
    const statement = judge.standing(name);
    const status = statement && (await world.status(name));
    const needsPerson =
      status?.state === "stopped" || status?.unmatched?.length || status?.hosts.some((row) => row.state === "failed");
    if (statement && (needsPerson || statement.revision.kind !== "good"))
      await world.send(name, world.newRevision(name, "good"), { batch: 3, maxFailures: 100 });
    const { unknown } = await world.ask((operations) => operations.list());
    if (unknown.includes(name)) await STEPS.undeploy(world, undefined, name);
    if ((needsPerson || statement?.revision.kind !== "good") && !(await cameToRest(world)))
      return judge.fault("arrives", `${name} does not come to rest`);
    // A track's failure may show only now that its host is no longer held up.
    if (!(await endedBadTracks(world, name)))
      return judge.fault("arrives", `the tracks of ${name} do not come to rest`);
  }
  // Settings may have failed on a host only because of the revision that it had.
  if (!(await mendedSettings(world))) return judge.fault("arrives", "the settings do not come to rest");
  await judge.look();
  for (const name of [UPGRADE, APP]) {
    const { to } = judge.standing(name) ?? {};
    const members = to ? matching(world, to) : [];
    for (const host of members)
      if (!judge.isRunning(host, judge.revisionFor(name, host.name)))
        judge.fault("arrives", `${host.name} lacks ${name}`);
    for (const host of standingEntries(world, name) ? (name === APP ? members : matching(world, "*")) : [])
      if (valueOn(host, name) !== valueDueTo(world, name, host.name))
        judge.fault("arrives", `${host.name} has "${valueOn(host, name)}" in the settings of ${name}`);
    const others = name === APP ? matching(world, "*").filter((host) => !members.includes(host)) : [];
    for (const host of others) if (host.processes.length) judge.fault("removed", `${host.name} still runs it`);
  }
}

/**
 * Plays the history of one seed. A `theme` narrows its `steps`, `kinds` and `selectors`. Returns what went wrong in it,
 * its story, and counts of what it came to.
 */
export async function play(seed, logic, theme = {}) {
  const judge = new Judge();
  const world = new World(seed, logic, judge);
  judge.world = world;
  world.theme = theme;
  const story = [];
  try {
    world.server.start();
    for (const name of ["h1", "h2", "h3", "h4"].slice(0, world.pick([1, 2, 3, 3, 4]))) world.addHost(name).powerOn();
    await world.pass(250);
    const steps = theme.steps ?? stepsOf(world);
    for (let left = world.pick([8, 16, 24]); left > 0 && !judge.faults.length; left--) {
      const step = world.pick(steps);
      judge.steps.push(step);
      story.push(`${step} ${(await STEPS[step](world, world.pick(world.hosts), anyName(world))) ?? ""}`);
      await world.pass(world.pick([0, 125, 250, 500]));
      await judge.look();
    }
    if (!judge.faults.length) await finish(world, judge);
  } finally {
    await world.stop();
  }
  return { faults: judge.faults, story, counts: judge.counts };
}
