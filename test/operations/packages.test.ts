import { expect, test } from "bun:test";
import { chmodSync, copyFileSync, cpSync, existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { dependencies, version } from "../../package.json";
import { FLAWED, laterBuild, NEXT } from "../harness/builds.ts";
import { makeKey, operator, versioned } from "../harness/deploy.ts";
import { codeIn } from "../harness/docs.ts";
import { startHost, testAsRoot } from "../harness/hosts.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import {
  defer,
  eventually,
  exec,
  mustExec,
  mustRestpipe,
  ROOT,
  restpipe,
  spawn,
  tempDir,
  tool,
} from "../harness/process.ts";
import { startProgram } from "../harness/programs.ts";
import { shared } from "../harness/shared.ts";

const [OUT, ARCH] = [join(ROOT, "dist/release"), process.arch === "x64" ? "amd64" : "arm64"];
const [NAME, DEB] = [`restpipe-${version}-linux-${process.arch}`, `restpipe_${version}_${ARCH}.deb`];
const CALLER = `restpipe-${version}-caller.tgz`;
const BILL = `restpipe-${version}.cdx.json`;
const signer = shared(async () => {
  const key = join(tempDir(), "release-key");
  await mustExec([tool("ssh-keygen", "openssh-client"), "-q", "-t", "ed25519", "-N", "", "-C", "", "-f", key]);
  await mustExec([join(ROOT, "scripts/release"), "--sign", key, `linux-${process.arch}`]);
  return { publicKey: readFileSync(`${key}.pub`, "utf8").trim() };
});

test("a release's files match their checksums, and the binary in its archive runs", async () => {
  const checked = await mustExec(["sha256sum", "--check", "SHA256SUMS"], { cwd: OUT });
  expect(checked.trim().split("\n").sort()).toEqual(
    [CALLER, `${NAME}.oci.tar`, `${NAME}.tar.gz`, BILL, DEB].map((name) => `${name}: OK`),
  );
  const dir = tempDir();
  await mustExec(["tar", "-xzf", `${NAME}.tar.gz`, "-C", dir], { cwd: OUT });
  expect(await mustExec([join(dir, NAME, "restpipe"), "ca", "init", "--dir", dir], { bare: true })).toContain(
    "Created a CA",
  );
  const notices = readFileSync(join(dir, NAME, "THIRD-PARTY-NOTICES.txt"), "utf8");
  for (const [name, exact] of Object.entries(dependencies)) expect(notices).toContain(`\n${name} ${exact} (`);
  for (const words of ["JavaScriptCore", "GNU LIBRARY GENERAL PUBLIC LICENSE", "\naxios "])
    expect(notices).toContain(words);
  expect(await mustExec(["dpkg-deb", "--contents", DEB], { cwd: OUT })).toContain("THIRD-PARTY-NOTICES.txt");
});

test("the manual's commands check a release's signature, and its bill of materials names all that the notices do", async () => {
  const cwd = tempDir();
  cpSync(OUT, cwd, { recursive: true, filter: (path) => !/\.(tar|deb)$/.test(path) });
  const script = codeIn("docs/installing.md", "sh").find((code) => code.includes("ssh-keygen -Y"));
  const check = async () =>
    (await exec(["bash", "-ec", script.replace("<public key>", signer.publicKey)], { cwd })).code;
  expect(await check()).toBe(0);

  const { components, dependencies: graph } = JSON.parse(readFileSync(join(cwd, BILL), "utf8"));
  const notices = await mustExec(["tar", "-xzOf", `${NAME}.tar.gz`, `${NAME}/THIRD-PARTY-NOTICES.txt`], { cwd });
  const noticed = Array.from(notices.matchAll(/^={80}\n(\S+ \d\S*) \(/gm), ([, title]) => title);
  expect(new Set(components.map((each) => `${each.name} ${each.version}`))).toEqual(
    new Set([`bun ${Bun.version}`, ...noticed]),
  );
  const refs = new Set(components.flatMap(({ purl, hashes }) => (hashes ? purl : [])));
  expect(new Set(graph.flatMap(({ dependsOn }) => dependsOn))).toEqual(refs);

  const server = await startServer();
  const upgrade = () =>
    restpipe(["upgrade", join(cwd, `${NAME}.tar.gz`), "--to", "*", "--dry-run", "--dir", server.dir]);
  const sums = readFileSync(join(cwd, "SHA256SUMS"), "utf8");
  expect((await upgrade()).stderr).not.toContain("SHA256SUMS");
  await Bun.write(join(cwd, "SHA256SUMS"), sums.replace(/^\w+/gm, "0".repeat(64)));
  expect(await upgrade()).toMatchObject({ code: 1, stderr: expect.stringContaining("does not have the checksum") });
  await Bun.write(join(cwd, "SHA256SUMS"), sums.replace(/.*tar\.gz\n/, ""));
  expect([(await upgrade()).stderr, await check()]).toEqual([expect.stringContaining("was not checked"), 255]);
});

test("a copy of the source in another folder, with other times and permissions, gives the same files", async () => {
  const cwd = join(tempDir(), "another/folder");
  const script = `umask 077; mkdir -p "$1"; cp -R .git "$1"; git ls-files -coz --exclude-standard | tar -c --null --ignore-failed-read -T - |
    tar -xmC "$1" --no-same-permissions; cd "$1"; TZ=Asia/Tokyo scripts/release linux-${process.arch}`;
  await mustExec(["bash", "-ec", script, "copy", cwd], { cwd: ROOT });
  const sumsIn = (dir) => readFileSync(join(dir, "dist/release/SHA256SUMS"), "utf8");
  expect(sumsIn(cwd)).toBe(sumsIn(ROOT));
}, 400_000);

test("the package for callers has no dependency, and is not hidden by what init wrote before it", async () => {
  const server = await startServer();
  await startClient(server, "web1");
  const cwd = tempDir({
    "package.json": '{"type":"module"}',
    "call.ts": `import { connect } from "restpipe";
      console.log(JSON.stringify(await connect("${server.url}").client("web1").get_cat("a", "b")));`,
  });
  await mustRestpipe(["init"], { cwd });
  await mustExec([tool("npm"), "install", "--offline", "--no-audit", join(OUT, CALLER)], { cwd });
  expect(readdirSync(join(cwd, "node_modules")).filter((name) => name[0] !== ".")).toEqual(["restpipe"]);
  const called = await mustExec([join(ROOT, "node_modules/.bin/tsx"), "call.ts"], { cwd });
  expect(JSON.parse(called)).toEqual({ result_from_client: "ab" });
  expect((await exec([process.execPath, "test"], { cwd })).stderr).toContain(" 2 pass\n 0 fail");
});

testAsRoot("containerd imports the image under the name that Docker looks for, with its licences", async () => {
  const dir = tempDir();
  const config = `version = 2\nroot = "${dir}/root"\nstate = "${dir}/state"
    disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n[grpc]\naddress = "${dir}/socket"`;
  await Bun.write(join(dir, "config.toml"), config);
  await startProgram([tool("containerd"), "--config", join(dir, "config.toml")], join(dir, "socket"));
  const ctr = (...words) => mustExec([tool("ctr", "containerd"), "--address", join(dir, "socket"), "images", ...words]);
  await ctr("import", "--snapshotter", "native", join(OUT, `${NAME}.oci.tar`));
  expect(await ctr("list", "--quiet")).toBe(`docker.io/library/restpipe:${version}\n`);
  const files = readdirSync(join(dir, "root"), { recursive: true }).join("\n");
  for (const name of ["doc/libc6/copyright", "common-licenses/LGPL-2.1", "doc/restpipe/THIRD-PARTY-NOTICES.txt"])
    expect(files).toContain(`usr/share/${name}`);
});

test("the .deb is clean under lintian, but for its stated overrides", async () => {
  expect(await exec([tool("lintian"), "--allow-root", "--fail-on", "error,warning", join(OUT, DEB)])).toMatchObject({
    code: 0,
    stdout: "",
  });
}, 300_000);

testAsRoot(
  "two bare hosts go from the .deb to a first call with the README's commands, and an upgrade keeps their state",
  async () => {
    const hosts = {};
    for (const name of ["hub", "web1"]) {
      hosts[name] = await startHost({ bare: true, hosts: "\n10.0.0.1 hub.example.com" });
      copyFileSync(join(OUT, DEB), hosts[name].path(`/root/${DEB}`));
      hosts[name].write({ "/usr/local/bin/sudo": '#!/bin/sh\nexec "$@"\n' });
      chmodSync(hosts[name].path("/usr/local/bin/sudo"), 0o755);
    }
    const { hub, web1 } = hosts;
    await mustExec([
      tool("ip"),
      "link",
      "add",
      "eth0",
      "netns",
      hub.pid,
      "type",
      "veth",
      "peer",
      "name",
      "eth0",
      "netns",
      web1.pid,
    ]);
    for (const [at, host] of [hub, web1].entries())
      await host.run(`ip address add 10.0.0.${at + 1}/24 dev eth0; ip link set eth0 up`);
    web1.write({ "/root/www/index.html": "the web app" });
    web1.spawn("/usr/bin/python3 -m http.server --bind 127.0.0.1 --directory www 3000");
    web1.spawn(
      `/usr/bin/python3 -c 'import socket; s = socket.create_server(("127.0.0.1", 22)); c = s.accept()[0]; c.send(b"SSH-2.0-greeting\\r\\n"); c.recv(99); c.recv(9999)'`,
    );
    await eventually(() => web1.run("curl -s 127.0.0.1:3000"));

    for (const host of [hub, web1]) await host.run(`dpkg -i ${DEB}`);
    expect(await hub.run("ls /var/lib; cat /proc/[0-9]*/comm")).not.toContain("restpipe");
    // A user of the hub's network who cannot read its state stands for the third machine and its tunnel.
    hub.write({ "/tmp/you/handler.ts": codeIn("README.md", "ts")[0] });
    await hub.run("chown -R nobody /tmp/you");
    const asYou = "cd /tmp/you; HOME=/tmp/you setpriv --reuid nobody --regid nogroup --clear-groups";
    const [printed, running] = [{}, {}];
    const lines = codeIn("README.md", "sh").join("");
    for (const [, where, line] of lines.matchAll(/^(\w+)\$ +((?:.*\\\n)*.*)/gm)) {
      const command = line.replace("<token>", printed.ca).replace("<key>", printed.keygen);
      if (where === "you") {
        if (!command.startsWith("ssh"))
          printed[command.split(/\s+/)[1]] = (await hub.run(`${asYou} ${command}`)).trim();
      } else if (/^restpipe (server|client)\b/.test(command)) {
        if (running[where]) await hosts[where].run("kill $(cat node.pid)").then(() => running[where].exited);
        running[where] = hosts[where].spawn(`echo $$ >node.pid; exec ${command}`);
        await running[where].logged(where === "hub" ? "The front is on" : "Connected to");
      } else if (command.startsWith("ssh"))
        printed.ssh = (await hub.exec(command.replace("ssh", "ssh -v -F /dev/null -o BatchMode=yes"))).stderr;
      else printed[command.split(/\s+/)[1]] = (await hosts[where].run(command)).trim();
    }
    expect(Object.values(printed)).toEqual(
      [
        /^rpk1_/,
        /^rp1_/,
        /web1/,
        /^{"hello":"ada"}$/,
        /status installed restpipe/,
        /the web app/,
        /version greeting/,
      ].map(expect.stringMatching),
    );

    const complete = (...words) =>
      hub.run(
        `. /usr/share/bash-completion/completions/restpipe; COMP_WORDS=(restpipe ${words.join(" ")}); COMP_CWORD=${words.length}; _restpipe; echo "\${COMPREPLY[@]}"`,
      );
    expect([
      await complete("tok"),
      await complete("ca", "i"),
      await complete("server", "--listen"),
      await complete("client", "--log-format", "j"),
    ]).toEqual(["token\n", "init invite invites issue\n", "--listen --listen-ws\n", "json\n"]);
    expect(await hub.run("rp_server_set_identity --help")).toContain("Install the server's key");

    // The live systemd is in scripts/systemd-test. Here only what the package asks of it is seen.
    hub.write({
      "/usr/local/bin/deb-systemd-invoke": '#!/bin/sh\necho "$@" >>/root/asked\n',
      "/run/systemd/system/running": "",
    });
    await hub.run(
      `chmod +x /usr/local/bin/*; mount -t tmpfs none /etc/systemd; mkdir /etc/systemd/system; printf '[Unit]\\n[Service]\\nExecStart=/usr/bin/restpipe server\\n' >/etc/systemd/system/restpipe-server.service; dpkg -i ${DEB}`,
    );
    expect(await hub.run("cat asked; restpipe ca list")).toMatch(
      /^try-restart restpipe-server.service\n[\s\S]*web1 +client +valid/,
    );
    expect(await hub.run("dpkg --purge restpipe >/dev/null; tail -1 asked; ls /var/lib/restpipe")).toMatch(
      /^stop restpipe-server.service\n[\s\S]*ca.key.pem/,
    );
    expect(await hub.run("cat /etc/systemd/system/*")).toStartWith(
      "[Unit]\nConditionFileIsExecutable=/usr/bin/restpipe\n",
    );
  },
);

testAsRoot(
  "the image joins and answers as a user other than root, keeps its state in its volume, and checks its own health",
  async () => {
    const [store, volume] = [tempDir(), tempDir()];
    const buildah = (...words) => [
      tool("buildah"),
      "--root",
      join(store, "root"),
      "--runroot",
      join(store, "run"),
      "--storage-driver",
      "vfs",
      ...words,
    ];
    const archive = `oci-archive:${join(OUT, `${NAME}.oci.tar`)}`;
    const { config } = JSON.parse(await mustExec([tool("skopeo"), "inspect", "--config", "--raw", archive]));
    const container = (await mustExec(buildah("from", "--quiet", archive))).trim();
    await mustExec(["chown", config.User, volume]);
    const inside = (...command) =>
      buildah(
        "run",
        "--isolation",
        "chroot",
        "--env",
        "FLAW=exits",
        "--volume",
        `${volume}:${Object.keys(config.Volumes)[0]}`,
        container,
        "--",
        ...command,
      );
    const healthy = async () => (await exec(inside(...config.Healthcheck.Test.slice(1)))).code === 0;
    expect(await healthy()).toBe(false);
    const server = await startServer();
    await Bun.write(join(volume, "h.ts"), "export default { get_ids: () => [process.getuid(), process.title] };");
    const handler = ["--isolate", "--handler", `${Object.keys(config.Volumes)[0]}/h.ts`];
    const key = await makeKey();
    const flags = ["--http", "off", "--statsd", "off", "--files", "self=/proc/self", ...handler, ...key.trust];
    const client = spawn(inside(...config.Entrypoint, "client", "--join", await server.invite("web1"), ...flags), {
      endWith: "SIGTERM",
    });
    await client.logged("Connected to");
    const { text } = await server.call("/client/web1/self/status");
    defer(() => process.kill(Number(/^Pid:\s(\d+)/m.exec(text)[1]), "SIGKILL"));
    expect(await server.json("/client/web1/ids")).toEqual([65532, "restpipe-handler"]);
    const ops = operator(server, key);
    await ops.deploy("shop", versioned(1), "--to", "web1");
    const { lines } = await ops.run("export default () => process.getuid();", "--to", "web1");
    expect([await ops.version("web1"), lines[0].data]).toEqual([1, 65532]);
    expect([text, await healthy(), existsSync(join(volume, "restpipe.client.key.pem"))]).toEqual([
      expect.stringMatching(/^Uid:\s65532\s/m),
      true,
      true,
    ]);

    const upgrade = (version) => ops.command("upgrade", laterBuild(version), "--to", "web1", "--settle", "0");
    expect(await upgrade(FLAWED)).toMatchObject({ code: 1, stdout: expect.stringContaining("exited with code 3") });
    expect([(await upgrade(NEXT)).code, await ops.version("web1"), await healthy()]).toEqual([0, 1, true]);
    expect((await server.json("/_/clients")).clients[0].version).toBe(NEXT);
  },
);
