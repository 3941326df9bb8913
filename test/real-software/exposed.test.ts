import { expect, test } from "bun:test";
import { mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { userInfo } from "node:os";
import { join } from "node:path";
import { openPage } from "../harness/browser.ts";
import { randomBytes, sha256 } from "../harness/http.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { BINARY, defer, freePort, mustExec, tempDir, tool } from "../harness/process.ts";
import { isolated, startProgram, startPrometheus } from "../harness/programs.ts";

/** A local service as `web1` offers it and the server exposes it. Returns the exposed port. */
async function expose(service, scheme = "http", to = "web1") {
  const port = freePort();
  const server = await startServer(["--expose", `${scheme}://${port}=/client/${to}/it`]);
  await startClient(
    server,
    "web1",
    typeof service === "number" ? ["--forward", `it=${scheme}://127.0.0.1:${service}`] : service,
  );
  return { port, server };
}

test("Chromium runs a query in Prometheus's UI, on a site that is named for its client", async () => {
  const service = freePort();
  await startPrometheus("global: {}", service);
  const { port } = await expose(service, "http", "{name}");
  const { page, statuses } = await openPage(`http://web1.localhost:${port}/`);
  await page.locator("textarea").first().fill("vector(40) + 2");
  await page.getByText("Execute").or(page.locator("input[value=Execute]")).first().click();
  await page.getByRole("cell", { name: "42" }).waitFor();
  expect([...statuses.keys()].filter((url) => !url.startsWith(`http://web1.localhost:${port}/`))).toEqual([]);
});

test("Chromium logs in to Django's admin", async () => {
  const [service, options] = [freePort(), isolated({ DJANGO_SUPERUSER_PASSWORD: "sesame" })];
  const manage = ["/usr/bin/python3", "manage.py"];
  await mustExec(["/usr/bin/python3", tool("django-admin", "python3-django"), "startproject", "shop", "."], options);
  await mustExec([...manage, "migrate"], options);
  await mustExec(
    [...manage, "createsuperuser", "--noinput", "--username", "admin", "--email", "admin@example.com"],
    options,
  );
  await startProgram([...manage, "runserver", "--noreload", `127.0.0.1:${service}`], service, options);
  const { page, errors } = await openPage(
    `http://web1.localhost:${(await expose(service, "http", "{name}")).port}/admin`,
  );
  await page.fill("[name=username]", "admin");
  await page.fill("[name=password]", "sesame");
  await page.click("[type=submit]");
  await page.getByRole("heading", { name: "Site administration" }).waitFor();
  expect(errors.filter((error) => !error.includes("404"))).toEqual([]);
});

test("Chromium seeks in a video", async () => {
  const dir = tempDir({ "index.html": '<video src="film.webm" preload="metadata"></video>' });
  const noise = "nullsrc=s=160x120:r=10:d=60,geq=random(1)*255:128:128";
  await mustExec([
    tool("ffmpeg"),
    "-f",
    "lavfi",
    "-i",
    noise,
    "-c:v",
    "libvpx",
    "-deadline",
    "realtime",
    "-b:v",
    "2M",
    "-g",
    "10",
    join(dir, "film.webm"),
  ]);
  const { page, answered } = await openPage(`http://localhost:${(await expose(["--files", `it=${dir}`])).port}/`);
  await page.waitForFunction(() => document.querySelector("video").readyState > 0);
  const time = await page.$eval(
    "video",
    (video) =>
      new Promise((resolve) => Object.assign(video, { onseeked: () => resolve(video.currentTime), currentTime: 50 })),
  );
  expect([time, statSync(join(dir, "film.webm")).size > 2e6, answered.has(206)]).toEqual([50, true, true]);
});

test("Chromium talks to websocketd, and with a subprotocol and compression to another server", async () => {
  const service = freePort();
  await startProgram(
    [
      tool("websocketd"),
      "--address=127.0.0.1",
      `--port=${service}`,
      "--sameorigin",
      `--staticdir=${tempDir({ "index.html": "hi" })}`,
      "cat",
    ],
    service,
  );
  const other = Bun.serve({
    hostname: "127.0.0.1",
    port: freePort(),
    fetch: (request, server) => void server.upgrade(request, { headers: { "sec-websocket-protocol": "second" } }),
    websocket: { perMessageDeflate: true, message: (socket, message) => socket.send(message, true) },
  });
  defer(() => other.stop(true));
  const ports = [(await expose(service)).port, (await expose(other.port)).port];
  const { page } = await openPage(`http://localhost:${ports[0]}/`);
  const talk = ([port, protocols]) =>
    new Promise((resolve) => {
      const socket = new WebSocket(`ws://localhost:${port}/`, protocols);
      let length = 0;
      socket.onopen = () => socket.send("x".repeat(500_000));
      socket.onmessage = ({ data }) => {
        length = data.length;
        socket.close(1000);
      };
      socket.onclose = () => resolve([length, socket.protocol, socket.extensions.split(";")[0]]);
    });
  expect(await page.evaluate(talk, [ports[0], []])).toEqual([500_000, "", ""]);
  expect(await page.evaluate(talk, [ports[1], ["first", "second"]])).toEqual([500_000, "second", "permessage-deflate"]);
});

test("skopeo pushes to a Docker registry, and pulls the same image back", async () => {
  const [service, options] = [freePort(), isolated()];
  const settings = {
    version: "0.1",
    log: { level: "error" },
    storage: { filesystem: { rootdirectory: tempDir() } },
    http: { addr: `127.0.0.1:${service}` },
  };
  const dir = tempDir({ "registry.yml": JSON.stringify(settings), data: randomBytes(20_000_000) });
  await startProgram([tool("docker-registry"), "serve", join(dir, "registry.yml")], service);
  await mustExec(["tar", "-cf", "layer.tar", "data"], { cwd: dir });
  const image = `docker://localhost:${(await expose(service)).port}/team/app:1`;
  const copy = (...args) => mustExec([tool("skopeo"), "--insecure-policy", "copy", ...args], options);
  await copy("--dest-tls-verify=false", `tarball:${dir}/layer.tar`, image);
  await copy("--src-tls-verify=false", image, `dir:${dir}/pulled`);
  const { layers } = await Bun.file(`${dir}/pulled/manifest.json`).json();
  const layer = Bun.gunzipSync(readFileSync(`${dir}/pulled/${layers[0].digest.slice(7)}`));
  expect(sha256(layer)).toBe(sha256(readFileSync(`${dir}/layer.tar`)));
});

test("ssh and scp work by port and by ProxyCommand", async () => {
  const [service, dir] = [freePort(), tempDir({ sent: randomBytes(20_000_000) })];
  for (const key of ["host", "user"])
    await mustExec([tool("ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", join(dir, key)]);
  if (process.getuid() === 0) mkdirSync("/run/sshd", { recursive: true });
  const lines = [
    `ListenAddress 127.0.0.1:${service}`,
    `HostKey ${dir}/host`,
    `AuthorizedKeysFile ${dir}/user.pub`,
    "StrictModes no",
    "PidFile none",
    "PasswordAuthentication no",
    "Subsystem sftp internal-sftp",
  ];
  writeFileSync(join(dir, "sshd"), lines.join("\n"));
  await startProgram([tool("sshd", "openssh-server"), "-D", "-e", "-f", join(dir, "sshd")], service);
  const { port, server } = await expose(service, "tcp");
  const common = [
    "-F",
    "none",
    "-i",
    `${dir}/user`,
    "-oStrictHostKeyChecking=no",
    `-oUserKnownHostsFile=${dir}/known`,
    "-oBatchMode=yes",
    `-oUser=${userInfo().username}`,
  ];
  const ways = [
    [`-oPort=${port}`, "-oHostName=127.0.0.1"],
    [`-oProxyCommand=${BINARY} connect /client/%h/it --dir ${server.dir}`],
  ];
  for (const [n, way] of ways.entries()) {
    await mustExec([tool("scp"), ...common, ...way, `${dir}/sent`, `web1:${dir}/there${n}`]);
    await mustExec([tool("scp"), ...common, ...way, `web1:${dir}/there${n}`, `${dir}/back${n}`]);
    const sum = await mustExec([tool("ssh"), ...common, ...way, "web1", "sha256sum"], {
      stdin: Bun.file(`${dir}/back${n}`),
    });
    expect(sum).toStartWith(sha256(readFileSync(`${dir}/sent`)));
  }
});

test("redis-cli and redis-benchmark work through a port", async () => {
  const service = freePort();
  await startProgram([tool("redis-server"), "--bind", "127.0.0.1", "--port", service, "--save", ""], service);
  const { port } = await expose(service, "tcp");
  await mustExec([
    tool("redis-benchmark", "redis-tools"),
    "-p",
    port,
    "-n",
    "20000",
    "-c",
    "20",
    "-P",
    "4",
    "incr",
    "count",
  ]);
  const count = await mustExec([tool("redis-cli"), "-p", port, "get", "count"]);
  expect([count, Number(count) >= 20_000]).toEqual([
    await mustExec([tool("redis-cli"), "-p", service, "get", "count"]),
    true,
  ]);
});
