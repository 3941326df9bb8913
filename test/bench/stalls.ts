import { cpSync } from "node:fs";
import { join } from "node:path";
import { AuditStore } from "../../src/audit/store.ts";
import { digestOf, readOffers } from "../../src/offers/offers.ts";
import { makeKey, project, versioned } from "../harness/deploy.ts";
import { later, post, startClient, startServer } from "../harness/nodes.ts";
import { BINARY, defer, eventually, mustRestpipe, restpipe, tempDir } from "../harness/process.ts";
import { openState } from "../harness/state.ts";
import { withWatchedSyncs } from "../harness/syncs.ts";
import { figure, goal } from "./measure.ts";

const LONGEST_MS = 50;
const REVOCATION_MS = 2000;
/** A client is revoked beside each operation that is still running after this long. */
const SLOW_MS = 300;
const labels = (value) => Array.from({ length: 32 }, (_, n) => `key${n}=${value}${n}`);

/** A state directory with this many labelled and described names, four queued events for each, and a hundred audit entries. */
export async function populate(count, flags) {
  const server = await startServer(flags);
  const own = await server.issue("web1");
  await server.kill("SIGTERM");
  const names = Array.from({ length: count }, (_, n) => `n${String(n).padStart(5, "0")}`);
  const state = await openState(server.dir);
  state.names.merge(names.map((name) => ({ name, role: "client", generation: 0, granted: 0 })));
  for (const name of names) {
    state.sightings.record(name, "192.0.2.1", Date.now() + 1e10);
    state.facts.hear(name, { digest: "", facts: { os: "linux", arch: "x64", hostname: name } });
  }
  state.labels.change(names, new Map(labels("old").map((each) => each.split("="))));
  const offers = readOffers(
    Array.from({ length: 20 }, (_, n) => ({ noun: `noun${n}`, kind: "handler", verbs: ["GET", "POST"] })),
  );
  const digest = digestOf(JSON.stringify(offers));
  state.offers.save({ listings: names.map((name) => [name, digest, Date.now()]), documents: { [digest]: offers } });
  state.ledger.close();
  const trail = await AuditStore.open(join(server.dir, "audit.db"));
  for (const action of ["label", "connect", "job-outcome", "call"])
    for (let round = 0; round < 25; round++)
      await trail.add(
        names.map((client, n) => ({
          at: Date.now(),
          action,
          client,
          by: `token:t${n % 7}`,
          detail: "POST noun1: 200",
        })),
        false,
      );
  await trail.db.close();
  await server.start();
  const jobs = [];
  for (let n = 0; n < 4; n++) jobs.push((await server.json(`/client/n*/noun${n}`, later())).job.id);
  const [{ id: event }] = (await server.json("/_/events?limit=1")).events;
  await server.kill("SIGTERM");
  return { dir: server.dir, own, jobs, event };
}

/** Everything that an operator can ask of a hub, in an order in which each finds what it needs. */
function operations(server, { jobs, event }, key, binary) {
  const scratch = tempDir();
  const command = async (...words) => {
    const [first, ...rest] = words;
    const { code, stderr, stdout } = await restpipe(
      [first, ...rest, ...(first === "keygen" ? [] : ["--dir", server.dir])],
      { binary, env: { RP_SIGN: key.file } },
    );
    if (code) throw new Error(`${words.join(" ")} exited ${code}: ${stderr}${stdout.slice(-500)}`);
    return stdout;
  };
  let adminToken;
  const remote = async (...words) => {
    const env = { RP_HTTP: `127.0.0.1:${server.http}`, RP_HTTP_TOKEN: adminToken };
    const { code, stderr } = await restpipe(words, { binary, env });
    if (code) throw new Error(`${words.join(" ")} exited ${code}: ${stderr}`);
  };
  const remoteCommands = [
    ["label", "n*", ...labels("far")],
    ["label", "n*"],
    ["ca", "list"],
    ["ca", "issue", "extra2", "--out", join(scratch, "extra2")],
    ["ca", "invite", "till-*", "--server", server.address],
    ["ca", "invites"],
    ["ca", "revoke", "n00005"],
    ["ca", "forget", "n00006"],
    ["ca", "move", "--server", server.address],
    ["token", "create", "ci2", "--grant", "n*:get_*"],
    ["token", "list"],
    ["token", "revoke", "ci2"],
    ["backup", join(scratch, "fetched.tar.gz")],
  ];
  const route = async (path, init) => {
    const response = await server.fetch(path, init);
    const bytes = await response.bytes();
    if (!response.ok) throw new Error(`${path} answered ${response.status}: ${Buffer.from(bytes)}`);
    return bytes;
  };
  const commands = [
    ["label", "n*", ...labels("new")],
    ["label", "n00001"],
    ["ca", "list"],
    ["ca", "issue", "extra", "--out", join(scratch, "extra")],
    ["ca", "invite", "pos-*", "--server", server.address],
    ["ca", "invites"],
    ["identity", "show"],
    ["ca", "revoke", "n00002"],
    ["ca", "forget", "n00003"],
    ["ca", "move", "--server", server.address],
    ["token", "create", "ci", "--to", "key1=new1"],
    ["token", "list"],
    ["token", "revoke", "ci"],
    ["clients"],
    ["describe", "n00004"],
    ["events", "--limit", "10000"],
    ["events", "--state", "failed"],
    ["events", "--release"],
    ["jobs"],
    ["jobs", jobs[0]],
    ["jobs", jobs[0], "--cancel"],
    ["jobs", jobs[0], "--retry"],
    ["call", "/client/*/small"],
    ["call", "--defer", "/client/web1/small"],
    ["call", "--defer", "--batch", "10", "-X", "POST", "/client/key1=new1/noun5"],
    ["call", "-o", `${scratch}/pulled/`, "/client/web*/small"],
    ["deploy", "shop", project(versioned(1)), "--to", "*", "--settle", "0"],
    ["deployments"],
    ["deployments", "shop"],
    ["run", project("export default () => 1"), "--to", "*"],
    ["upgrade", BINARY, "--to", "n*"],
    ["undeploy", "shop"],
    ["audit"],
    ["audit", "--since", "1d", "--limit", "20000"],
    ["audit", "--client", "n00004", "--by", "t1"],
    ["backup", join(scratch, "hub.tar.gz")],
    ...["reload", "health", "doctor"].map((name) => [name]),
    ["config", "server"],
  ];
  const routes = [
    "",
    "health",
    "status",
    "history",
    "metrics",
    "metrics/clients",
    "clients",
    "clients?search=key3=ne&limit=200",
    "clients/n00004",
    "server",
    "openapi.json",
    "targets?noun=noun1",
    "matches/client/*/noun1",
    `jobs/${jobs[1]}?limit=200`,
    `events/${event}`,
    "events?target=n00004",
    "audit?by=nobody",
    "audit?action=revoke",
    "audit?action=!connect,!disconnect&limit=200",
    "deployments?limit=1",
    "scripts",
  ];
  const short = (text) =>
    text
      .replace(/ key0=.*/, " (32 labels)")
      .replace(/ \/(?!client)\S+| 127\S+/g, " …")
      .replace(/[\da-f]{32}/, "ID");
  return [
    ...commands.map((words) => [short(words.join(" ")), () => command(...words)]),
    ...routes.map((path) => [short(`GET _/${path}`), () => route(`/_/${path}`)]),
    [
      "a job that stops, and jobs --resume",
      async () => {
        const { id } = (await server.json("/client/*/missing", later({ headers: { "x-event-max-failures": "0" } })))
          .job;
        await eventually(async () => (await server.json(`/_/jobs/${id}?events=none`)).state === "stopped");
        await command("jobs", id, "--resume");
      },
    ],
    [
      "POST _/invites, and a join",
      async () => {
        const token = (await command("token", "create", "inviter", "--can", "invite")).trim();
        const invite = await server.json(
          "/_/invites",
          post({ name: "joiner", server: server.address }, { "x-restpipe-token": token }),
        );
        await (await startClient(server, "", ["--join", invite.token], { dir: tempDir(), via: null })).kill();
      },
    ],
    [
      "ca approve, and a join",
      async () => {
        const token = await command("ca", "invite", "new-*", "--approve", "--server", server.address);
        const flags = ["--join", token.trim(), "--name", "new-1"];
        const client = await startClient(server, "", flags, { dir: tempDir(), via: null, connect: false });
        await eventually(async () => (await server.metric("pending_hosts")) === 1);
        await command("ca", "approve", "new-1");
        await client.healthy();
        await client.kill();
      },
    ],
    [
      "token create --can admin",
      async () => {
        adminToken = (await command("token", "create", "laptop", "--can", "admin")).trim();
      },
    ],
    ...remoteCommands.map((words) => [`remote ${short(words.join(" "))}`, () => remote(...words)]),
    ["nothing, for 12 s", () => Bun.sleep(12_000)],
  ];
}

/** Makes small calls to web1 without end. `longest` gives the longest since it was last asked, in ms. */
export function startProber(server) {
  const prober = Bun.spawn([process.execPath, join(import.meta.dir, "prober.ts"), `${server.url}/client/web1/small`], {
    stdin: "pipe",
  });
  defer(() => prober.kill());
  const answers = prober.stdout.getReader();
  const longest = async () => {
    prober.stdin.write("\n");
    const { value } = await answers.read();
    if (!value) throw new Error("A small call failed.");
    return Number(Buffer.from(value));
  };
  return { prober, longest };
}

export async function runAll(state, flags, binary, chosen = /./) {
  const [dir, own] = [state.dir, state.own].map((from) => {
    const copy = join(tempDir(), "copy");
    cpSync(from, copy, { recursive: true });
    return copy;
  });
  const [key, started] = [await makeKey(), performance.now()];
  const server = await startServer(flags, { dir, binary });
  const results = { "start-up": { ms: performance.now() - started, wait: 0, revocation: 0 } };
  const client = await startClient(server, "web1", [...flags, ...key.trust], { dir: own });
  const { prober, longest } = startProber(server);
  let victim = 500;
  /** From the start of the command until the server refuses the name. */
  const revokeNext = async () => {
    const name = `n00${victim++}`;
    const before = performance.now();
    await mustRestpipe(["ca", "revoke", name, "--dir", dir], { binary });
    if ((await server.json(`/_/clients/${name}`)).state !== "revoked") throw new Error(`${name} is not revoked.`);
    return performance.now() - before;
  };
  await eventually(async () => (await server.metric("pipes")) === 1);
  await Bun.sleep(2000);
  await longest();
  for (const [name, operation] of operations(server, state, key, binary)) {
    if (!chosen.test(name)) continue;
    const before = performance.now();
    const done = operation().then(() => performance.now() - before);
    const revocation = await Promise.race([done, Bun.sleep(SLOW_MS)]).then((ms) => (ms ? 0 : revokeNext()));
    const ms = await done;
    // What it has set off goes on after it has answered.
    await Bun.sleep(500);
    results[name] = { ms, revocation, wait: await longest() };
  }
  const memory = server.process.memory("VmHWM") / 1e6;
  prober.kill();
  await Promise.all([server.kill(), client.kill()]);
  return { results, memory };
}

/** The part of the benchmark that is about what holds a hub's thread. */
export const STALLS = {
  async stalls({ flags }) {
    console.log("\nThree hubs run every command. That takes over seven minutes, and the figures come at the end.");
    const [tenth, whole] = [await populate(1000, flags), await populate(10_000, flags)];
    const [small, large] = [await runAll(tenth, flags), await runAll(whole, flags)];
    const slow = await runAll(whole, flags, withWatchedSyncs(300).binary);
    console.log("\nA hub with 10,000 names, 40,000 queued events and a million audit entries, in ms");
    const line = (name, ...cells) =>
      console.log(`  ${name.slice(0, 58).padEnd(58)}${cells.map((cell) => cell.padStart(12)).join("")}`);
    line("", "it takes", "at a tenth", "call waits", "slow disk");
    const names = Object.keys(large.results);
    for (const name of names)
      line(
        name,
        ...[large.results[name].ms, small.results[name].ms, large.results[name].wait, slow.results[name].wait].map(
          figure,
        ),
      );
    const worst = (pick) => names.map((name) => [pick(name), name]).sort(([a], [b]) => b - a)[0];
    for (const [title, { results }] of [
      ["", large],
      [" with 300 ms added to each sync", slow],
    ]) {
      const [ms, name] = worst((each) => results[each].wait);
      goal(`the longest wait${title}, beside ${name}`, ms, "at most", LONGEST_MS);
      const [revocation, beside] = worst((each) => results[each].revocation);
      goal(`the longest revocation${title}, beside ${beside}`, revocation, "at most", REVOCATION_MS);
    }
    const [growth, name] = worst((each) => large.results[each].ms / small.results[each].ms);
    goal(`the most that a time grows from a tenth, for ${name}`, growth, "at most", 12);
    goal(`the growth of peak memory, to ${figure(large.memory)} MB`, large.memory / small.memory, "at most", 12);
  },
};
