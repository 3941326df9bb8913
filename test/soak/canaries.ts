import { project } from "../harness/deploy.ts";
import { eventually, startRestpipe } from "../harness/process.ts";

const PACE = ["--max-failures", "2", "--settle", "0.2", "--yes"];
const appOf = (version) =>
  project(`let count = 0;
    const run = crypto.randomUUID();
    export const get_trial = () => { console.log("answer", run, ++count); return ${version}; };`);

/** A second deployment on two hosts, of which one gets canaries that are promoted or aborted, while their logs are followed. */
export class Canaries {
  constructor(world) {
    this.world = world;
    this.hosts = world.clients
      .filter(({ deployed }) => deployed)
      .slice(0, 2)
      .map(({ name }) => name);
    this.last = 0;
    /** The versions that any host may have been given. A canary that is not among them is for the first host alone. */
    this.released = new Set();
    this.violations = [];
  }

  /** Each command is cut off if it takes long, as an operator might. */
  async command(server, patienceMs, ...words) {
    const command = startRestpipe([
      "deploy",
      "trial",
      ...words,
      ...PACE,
      "--dir",
      server.dir,
      "--sign",
      this.world.key.file,
    ]);
    await Promise.race([command.exited, Bun.sleep(patienceMs)]);
    await command.kill();
  }

  release(server, patienceMs) {
    this.released.add(++this.last);
    return this.command(server, patienceMs, appOf(this.last), "--to", this.hosts.join("|"));
  }

  async versionOn(server, host) {
    const { status, json } = await server.call(`/client/${host}/trial`).catch(() => ({}));
    return status === 200 ? json : undefined;
  }

  async keepTrying({ random, pick }, deadline, counts) {
    const { servers } = this.world;
    const [canary, other] = this.hosts;
    if (!other) return;
    const tally = (what, count = 1) => Object.assign(counts, { [what]: (counts[what] ?? 0) + count });
    const follower = startRestpipe([
      "logs",
      this.hosts.join("|"),
      "--deployment",
      "trial",
      "--follow",
      "--json",
      "--dir",
      pick(servers).dir,
    ]);
    const watch = async (host) => {
      for (; performance.now() < deadline; await Bun.sleep(random() * 400)) {
        const version = await this.versionOn(pick(servers), host);
        if (host === other && version && !this.released.has(version))
          this.violations.push(["a host outside a canary ran it", `${host}: ${version}`]);
      }
    };
    const watchers = this.hosts.map(watch);
    if (!this.last) await this.release(pick(servers), 4000);
    while (performance.now() < deadline - 4000) {
      const version = ++this.last;
      await this.command(pick(servers), 4000, appOf(version), "--canary", canary);
      const ending = pick(["--promote", "--abort"]);
      // If the last commands were cut off, an earlier canary may be the one that is promoted.
      const isSure = ending === "--abort" || (await this.versionOn(pick(servers), canary)) === version;
      if (isSure && ending === "--promote") this.released.add(version);
      await this.command(pick(servers), 4000, isSure ? ending : "--abort");
      tally(`end a canary with ${isSure ? ending : "--abort"}`);
      await Bun.sleep(random() * 2000);
    }
    await Promise.all(watchers);
    await follower.kill();
    tally("follow a line of a log", this.checkLines(follower.stdout));
  }

  /** Each process counts its answers, so its lines must come once each and in order. Returns how many there were. */
  checkLines(output) {
    const lines = Array.from(output.matchAll(/"answer (\S+) (\d+)"/g), ([, run, count]) => ({
      run,
      count: Number(count),
    }));
    for (const [run, own] of Map.groupBy(lines, (line) => line.run)) {
      const wrong = own.find(({ count }, at) => at && count <= own[at - 1].count);
      if (wrong) this.violations.push(["a followed log repeated a line", `${run}: ${wrong.count}`]);
    }
    return lines.length;
  }

  /** With the faults healed, both hosts must come to one stable revision. */
  async check() {
    const { server } = this.world;
    let versions;
    const areOnStable = async () => {
      await this.command(server, 10_000, "--abort");
      await this.release(server, 20_000);
      versions = await Promise.all(this.hosts.map((host) => this.versionOn(server, host)));
      return versions.every((version) => version === this.last);
    };
    if (this.hosts.length > 1)
      await eventually(areOnStable, "", 60_000).catch(() =>
        this.violations.push(["a host did not leave an ended canary", `${versions} and not ${this.last}`]),
      );
    return this.violations.splice(0);
  }
}
