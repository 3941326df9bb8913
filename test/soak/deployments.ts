import { join } from "node:path";
import { project, versioned } from "../harness/deploy.ts";
import { eventually, restpipe, startRestpipe, tempDir } from "../harness/process.ts";

/** Every third revision fails its check. */
const isBad = (version) => version % 3 === 2;

const PACE = ["--batch", "3", "--max-failures", "2", "--settle", "0.2"];
const VALUES = "export const get_values = () => [process.env.VALUE, process.env.SECRET];";

/** Deploys revision after revision until the deadline, and watches which one each host answers with. */
export async function keepDeploying(world, { random, pick }, deadline, counts) {
  const { servers, rollout } = world;
  const hosts = world.clients.filter(({ deployed }) => deployed);
  const statusOf = (server) =>
    server.json("/_/deployments/soak", { signal: AbortSignal.timeout(5000) }).catch(() => undefined);

  async function deploy() {
    const [server, version] = [pick(servers), ++rollout.last];
    const code = versioned(version, `export const check_hook = () => ${!isBad(version)};\n${VALUES}`);
    const flags = ["--to", "deployed=yes", ...PACE, "--dir", server.dir];
    const command = startRestpipe(["deploy", "soak", project(code), "--sign", world.key.file, ...flags]);
    const isTaken = async () => command.stdout.includes(`Revision ${(await statusOf(server))?.revision} `);
    await eventually(async () => !command.running || (await isTaken()) || Bun.sleep(200), "", 60_000).catch(() => {});
    await Promise.race([command.exited, Bun.sleep(random() * 4000)]);
    const taken = await isTaken();
    await command.kill();
    if (taken) counts["deploy a revision"] = (counts["deploy a revision"] ?? 0) + 1;
    return taken && !isBad(version);
  }

  async function watch({ name }) {
    while (performance.now() < deadline) {
      const { status, json: version } = await pick(servers)
        .call(`/client/${name}/version`)
        .catch(() => ({}));
      const before = rollout.seen.get(name) ?? 0;
      if (status === 200 && version < before)
        rollout.violations.push(["a host ran an older revision after a newer", `${name}: ${before}, ${version}`]);
      if (status === 200 && isBad(version))
        rollout.violations.push(["a revision that failed its check took calls", `${name}: ${version}`]);
      if (status === 200) rollout.seen.set(name, version);
      const [value, secret] = await pick(servers)
        .json(`/client/${name}/values`)
        .then(Array.from, () => []);
      if (value && secret !== `secret ${value}`)
        rollout.violations.push(["a host had values of two statements", `${name}: ${value}, ${secret}`]);
      await Bun.sleep(random() * 400);
    }
  }

  /** A plain value and a secret change together, so a host must never have one without the other. */
  async function set() {
    const value = ++rollout.lastValue;
    const words = ["set", "soak", `VALUE=${value}`, "--secret", "SECRET", "--yes", ...PACE, "--dir", pick(servers).dir];
    const command = startRestpipe([...words, "--sign", world.key.file], { stdin: Buffer.from(`secret ${value}`) });
    await Promise.race([command.exited, Bun.sleep(1000 + random() * 3000)]);
    await command.kill();
    counts["set values"] = (counts["set values"] ?? 0) + 1;
  }

  async function keepSetting() {
    while (performance.now() < deadline - 3000) await set().then(() => Bun.sleep(random() * 2000));
  }

  const watchers = [...hosts.map(watch), keepSetting()];
  // The last is a good one, for the hosts to end on.
  for (let good = false; !good || performance.now() < deadline - 3000; ) good = await deploy();
  await Promise.all(watchers);
}

/** Waits until every host has the newest revision. Returns what was wrong, then or before. */
export async function checkDeployments({ server, clients, rollout, key }) {
  // A host that was revoked and let in again has a new key, and one that was killed thrice has given a statement up.
  const asOperator = (...words) =>
    restpipe([...words, "--yes", ...PACE, "--timeout", "20", "--dir", server.dir, "--sign", key.file]);
  const ending = `VALUE=${++rollout.lastValue}`;
  let behind = [];
  const hasSet = async () => {
    const words = [
      "set",
      "soak",
      ending,
      "--secret",
      `SECRET=@${join(tempDir({ value: `secret ${rollout.lastValue}` }), "value")}`,
    ];
    const { stdout } = await asOperator(...words);
    return /: \d+ current$/m.test(stdout);
  };
  await eventually(hasSet, "", 60_000).catch(() => {});
  const look = async ({ name }) => {
    const { text } = await server.call(`/client/${name}/version`);
    const values = (await server.call(`/client/${name}/values`)).text;
    const isCurrent = text === String(rollout.last) && values.startsWith(`["${rollout.lastValue}"`);
    return isCurrent ? [] : `${name}: ${text} ${values}`;
  };
  await eventually(
    async () => {
      behind = (await Promise.all(clients.filter(({ deployed }) => deployed).map(look))).flat();
      return !behind.length || Bun.sleep(300);
    },
    "",
    60_000,
  ).catch(() => {});
  const status = behind.length && (await server.call("/_/deployments/soak")).text;
  return [
    ...rollout.violations.splice(0),
    ...behind.map((what) => ["a host did not end on the newest good revision and values", `${what} ${status}`]),
  ];
}
