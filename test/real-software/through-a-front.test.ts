import { expect, test } from "bun:test";
import { mkdirSync, readdirSync, readFileSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { randomBytes, sha256 } from "../harness/http.ts";
import { startNginx } from "../harness/nginx.ts";
import { startPair } from "../harness/nodes.ts";
import { eventually, exec, freePort, mustExec, tempDir, tool } from "../harness/process.ts";
import { isolated, startProgram, startPrometheus } from "../harness/programs.ts";

/** Each file under a directory, with its hash. */
const contents = (dir) =>
  Object.fromEntries(
    Array.from(new Bun.Glob("**").scanSync(dir), (name) => [name, sha256(readFileSync(join(dir, name)))]),
  );

/** A directory as a client offers it in both ways: by `--files`, and by `--forward` to nginx. */
async function offer(dir) {
  const port = freePort();
  await startNginx(`server { listen 127.0.0.1:${port}; root ${dir}; }`, port);
  const pair = await startPair([
    "--files",
    `files=${dir}`,
    "--forward",
    `nginx=http://127.0.0.1:${port}`,
    "--access-log",
  ]);
  return { ...pair, urls: ["files", "nginx"].map((noun) => `${pair.server.url}/client/web1/${noun}`) };
}

test("Prometheus scrapes a node exporter behind a client 1,000 times with no failure", async () => {
  const [exporter, port] = [freePort(), freePort()];
  const collectors = ["disable-defaults", "meminfo", "stat", "loadavg"].map((name) => `--collector.${name}`);
  await startProgram(
    [tool("prometheus-node-exporter"), `--web.listen-address=127.0.0.1:${exporter}`, ...collectors],
    exporter,
  );
  const { server } = await startPair(["--forward", `node=http://127.0.0.1:${exporter}`]);
  const job = (name, target, path) => ({
    job_name: name,
    metrics_path: path,
    static_configs: [{ targets: [`127.0.0.1:${target}`] }],
  });
  const jobs = Array.from({ length: 100 }, (_, n) => job(`piped${n}`, server.http, "/client/web1/node/metrics"));
  const config = { global: { scrape_interval: "1s" }, scrape_configs: [job("direct", exporter, "/metrics"), ...jobs] };
  const query = await startPrometheus(JSON.stringify(config), port);
  const value = async (text) => Number((await query(text))[0].value[1]);
  await eventually(
    async () => (await value('sum(count_over_time(up{job!="direct"}[5m]))')) >= 1000,
    "1,000 scrapes",
    90_000,
  );
  expect(await value("min(min_over_time(up[5m]))")).toBe(1);
  const samples = await value('scrape_samples_scraped{job="direct"}');
  expect([samples > 50, await value("min(min_over_time(scrape_samples_scraped[5m]))")]).toEqual([true, samples]);
});

test("git clones 20 times, and pushes, over smart HTTP", async () => {
  const [root, port] = [tempDir(), freePort()];
  const options = isolated({ GIT_CONFIG_NOSYSTEM: "1" });
  const git = async (...args) =>
    (await mustExec([tool("git"), "-c", "user.name=test", "-c", "user.email=test@localhost", ...args], options)).trim();
  const commit = async (dir, name, size) => {
    writeFileSync(join(dir, name), randomBytes(size));
    await git("-C", dir, "add", ".");
    await git("-C", dir, "commit", "-m", name);
  };
  const [origin, work] = [join(root, "repo.git"), tempDir()];
  await git("init", "-b", "main", work);
  for (let n = 0; n < 8; n++) await commit(work, `file${n}`, 3 ** (n + 5));
  await git("clone", "--bare", work, origin);
  await git("-C", origin, "config", "http.receivepack", "true");
  const config = `server.bind = "127.0.0.1"\nserver.port = ${port}\nserver.document-root = "${root}"
    server.modules = ("mod_alias", "mod_setenv", "mod_cgi")\nserver.upload-dirs = ("${tempDir()}")\nserver.stream-response-body = 2
    alias.url = ("/git" => "${await git("--exec-path")}/git-http-backend")\ncgi.assign = ("" => "")
    setenv.set-environment = ("GIT_PROJECT_ROOT" => "${root}", "GIT_HTTP_EXPORT_ALL" => "1")\n`;
  await startProgram([tool("lighttpd"), "-D", "-f", join(tempDir({ conf: config }), "conf")], port);
  const { server } = await startPair(["--forward", `git=http://127.0.0.1:${port}/git`]);
  const url = `${server.url}/client/web1/git/repo.git`;
  for (let n = 0; n < 20; n++) {
    const clone = tempDir();
    await git("-c", `protocol.version=${n % 2 ? 2 : 0}`, "clone", url, clone);
    await git("-C", clone, "fsck", "--full", "--strict");
    expect(contents(clone)).toEqual(contents(work));
  }
  // Git sends the larger pack in chunks.
  for (const size of [1000, 5_000_000]) {
    await commit(work, `pushed${size}`, size);
    await git("-C", work, "push", url, "main");
    expect(await git("-C", origin, "rev-parse", "main")).toBe(await git("-C", work, "rev-parse", "main"));
  }
  await git("-C", origin, "fsck", "--full");
});

test("apt-get updates and downloads", async () => {
  const [repository, sizes] = [tempDir(), { "small+lib": 100, medium: 300_000, large: 4_000_000 }];
  for (const [name, size] of Object.entries(sizes)) {
    const control = `Package: ${name}\nVersion: 1.0~rc1\nArchitecture: all\nMaintainer: test <test@localhost>\nDescription: test\n`;
    const tree = tempDir({ "DEBIAN/control": control, "usr/share/data": randomBytes(size) });
    await mustExec([tool("dpkg-deb", "dpkg"), "-Znone", "--build", tree, repository]);
  }
  const packages = contents(repository);
  const index = `${tool("apt-ftparchive", "apt-utils")} packages . > Packages; gzip -k Packages; apt-ftparchive release . > ../$$; mv ../$$ Release`;
  await mustExec(["sh", "-ec", index], { cwd: repository });
  for (const url of (await offer(repository)).urls) {
    const root = tempDir({ "etc/apt/sources.list": `deb [trusted=yes] ${url}/ ./\n`, "var/lib/dpkg/status": "" });
    for (const dir of ["var/lib/apt/lists", "var/cache/apt/archives"])
      mkdirSync(join(root, dir, "partial"), { recursive: true });
    writeFileSync(
      join(root, "apt.conf"),
      `Dir "${root}"; Acquire::Retries "0"; APT::Update::Error-Mode "any"; APT::Sandbox::User "root";`,
    );
    const options = { ...isolated({ APT_CONFIG: join(root, "apt.conf") }), cwd: tempDir() };
    for (const words of [["update"], ["update"], ["download", ...Object.keys(sizes)]])
      await mustExec([tool("apt-get", "apt"), ...words], options);
    expect(contents(options.cwd)).toEqual(packages);
  }
});

test("rclone copies, moves, lists and deletes on a WebDAV server", async () => {
  const [share, port, base] = [tempDir(), freePort(), "/client/web1/dav"];
  await startProgram(
    [tool("rclone"), "serve", "webdav", share, "--addr", `127.0.0.1:${port}`, "--baseurl", base],
    port,
  );
  const { server } = await startPair(["--forward", `dav=http://127.0.0.1:${port}${base}`]);
  const options = isolated({
    RCLONE_WEBDAV_URL: server.url + base,
    RCLONE_RETRIES: "1",
    RCLONE_LOW_LEVEL_RETRIES: "1",
  });
  const rclone = (...args) => mustExec([tool("rclone"), ...args], options);
  const local = tempDir({ empty: "", "a b/grüße #1 100%.txt": "text", "a b/deep/large": randomBytes(5_000_000) });
  await rclone("copy", local, ":webdav:up");
  expect(contents(join(share, "up"))).toEqual(contents(local));
  await rclone("moveto", ":webdav:up", ":webdav:moved here");
  const back = tempDir();
  await rclone("copy", ":webdav:moved here", back);
  expect([readdirSync(share), contents(back)]).toEqual([["moved here"], contents(local)]);
  await rclone("purge", ":webdav:moved here");
  expect(readdirSync(share)).toEqual([]);
});

test("aria2c fetches a file in several ranges at once, and resumes", async () => {
  const dir = tempDir({ "big.iso": randomBytes(24 << 20) });
  const { urls, client } = await offer(dir);
  for (const url of urls) {
    const options = isolated();
    const flags = [
      "--no-conf",
      "--use-head",
      "--enable-http-pipelining",
      "--max-tries=1",
      "--split=4",
      "--max-connection-per-server=4",
      "--min-split-size=1M",
    ];
    await mustExec([tool("aria2c", "aria2"), ...flags, "--max-download-limit=40M", `${url}/big.iso`], options);
    expect(contents(options.cwd)).toEqual(contents(dir));
    truncateSync(join(options.cwd, "big.iso"), 1_234_567);
    await mustExec([tool("aria2c", "aria2"), ...flags, "-c", `${url}/big.iso`], options);
    expect(contents(options.cwd)).toEqual(contents(dir));
    await client.logged(`GET ${url.split("/").at(-1)}/big.iso" status=206`, 2);
  }
});

test("wget -c resumes, and leaves a whole file alone", async () => {
  const body = randomBytes(6_000_000);
  const dir = tempDir({ "big.iso": body });
  for (const url of (await offer(dir)).urls) {
    const options = { ...isolated(), cwd: tempDir({ "big.iso": body }) };
    const wget = () => exec([tool("wget"), "--no-config", "--tries=1", "-c", `${url}/big.iso`], options);
    for (const [size, answer] of [
      [1_234_567, "206"],
      [5_999_000, "206"],
      [body.length, "416"],
    ]) {
      truncateSync(join(options.cwd, "big.iso"), size);
      expect(await wget()).toMatchObject({ code: 0, stderr: expect.stringContaining(`response... ${answer}`) });
      expect(contents(options.cwd)).toEqual(contents(dir));
    }
  }
});
