import { expect } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { caKit, outsideCa } from "../harness/certificates.ts";
import { startHost, testAsRoot } from "../harness/hosts.ts";
import { eventually, fixture, ROOT, tool } from "../harness/process.ts";

const PAGE = readFileSync(join(ROOT, "docs/migrating.md"), "utf8");
const COMMANDS = ["set_identity", "start_gunicorn_dev", "start_gunicorn_prod"].flatMap((job) => [
  `rp_server_${job}`,
  `rp_client_${job}`,
]);

/** nginx as 0.2's guide sets it up: HTTP/1.0 to a unix socket, with the caller's Host. */
function startGuideNginx(host, port, ...roles) {
  const site = (role) => `upstream rp_${role} { server unix:/tmp/rp${role}.gunicorn.sock fail_timeout=0; }
    server { listen 127.0.0.1:${port}; server_name rp${role}.local; location / {
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; proxy_set_header Host $http_host;
      proxy_redirect off; proxy_pass http://rp_${role}; } }`;
  host.write({
    "/etc/nginx/nginx.conf":
      "user www-data; pid /run/nginx.pid; error_log /var/log/nginx.log; events {} http { access_log off; include sites-enabled/*; }",
    "/etc/nginx/sites-enabled/restpipe": roles.map(site).join("\n"),
  });
  return host.run(`${tool("nginx", "nginx-light")} 2>/dev/null`);
}

testAsRoot.each(["dev", "prod"])(
  "0.2's walkthrough runs unchanged through nginx, with the %s commands",
  async (mode) => {
    const host = await startHost({ hosts: "rpclient.local rpserver.local" });
    const ca = await outsideCa();
    const [server, client] = [
      await ca.issue("localhost", { type: "rsa" }),
      await ca.issue("my client", { type: "rsa" }),
    ];
    host.write({
      "/root/out/server.key.pem": server.tls.key,
      "/root/out/server.crt.pem": server.tls.cert,
      "/root/out/client.key.pem": client.tls.key,
      "/root/out/client.crt.pem": client.tls.cert,
    });
    await host.run(COMMANDS.map((name) => `ln -s restpipe /usr/local/bin/${name}`).join("\n"));
    const setClient = "rp_client_set_identity out/client.key.pem out/client.crt.pem";
    expect(await host.exec(setClient)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("/root/out/ca.crt.pem"),
    });
    host.write({ "/root/out/ca.crt.pem": readFileSync(ca.crt) });
    await host.run(`${setClient}; rp_server_set_identity out/server.key.pem out/server.crt.pem out/ca.crt.pem`);
    await startGuideNginx(host, 80, "server", "client");
    for (const role of ["server", "client"]) {
      if (mode === "dev") await host.spawn(`rp_${role}_start_gunicorn_dev`).logged("The front is on");
      else expect(await host.run(`rp_${role}_start_gunicorn_prod`)).toMatch(/as www-data.*service install/s);
    }
    const curl = async (url) => JSON.parse(await host.run(`curl -sS --fail-with-body '${url}'`));
    for (const [base, role] of [
      ["http://rpclient.local/server", "server"],
      ["http://rpserver.local/client/localhost", "client"],
    ]) {
      expect(await curl(`${base}/time`)).toEqual({ [`time_from_${role}`]: expect.any(Number) });
      for (const cat of ["cat//hello%20/world", "cat?x=hello%20&y=world"])
        expect(await curl(`${base}/${cat}`)).toEqual({ [`result_from_${role}`]: "hello world" });
    }
    if (mode === "dev") return;
    expect((await host.run("stat -c %U /tmp/rpserver.gunicorn.sock")).trim()).toBe("www-data");
    expect(await host.exec("rp_server_start_gunicorn_prod")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("something else is listening"),
    });
  },
);

testAsRoot(
  "the migration page's commands move a live 0.2 pair, and fail calls only while the server restarts",
  async () => {
    const hub = await startHost({ hosts: "rpserver.local hub.example.com" });
    const web1 = await startHost({ beside: hub, hosts: "rpclient.local hub.example.com" });
    const hosts = { hub, web1 };
    const ca = await caKit();
    const callers = [];
    for (const [name, role, port, path] of [
      ["hub", "server", 81, "client/127.0.0.1"],
      ["web1", "client", 82, "server"],
    ]) {
      const { key, cert } = await ca.issue(name);
      hosts[name].write({
        [`/var/lib/restpipe/restpipe.${role}.key.pem`]: key,
        [`/var/lib/restpipe/restpipe.${role}.crt.pem`]: cert,
        ...(role === "server" && { "/var/lib/restpipe/ca.crt.pem": ca.cert.trim() }),
        "/run/old-node.py": readFileSync(fixture("old-node.py")),
        "/run/etc/handler.ts": `export const get_who = () => "new ${name}";`,
      });
      hosts[name].spawn(
        `setpriv --reuid www-data --regid www-data --clear-groups python3 /run/old-node.py ${role} ${name}`,
      );
      await startGuideNginx(hosts[name], port, role);
      callers.push(`curl -sf -m 25 http://rp${role}.local:${port}/${path}/who`);
    }
    await eventually(() => hub.run(callers[0]));
    const logs = [hub, web1].map((host, n) =>
      host.spawn(`while sleep 0.02; do echo "$(${callers[n]} || echo failed)"; done`),
    );
    const failures = () => logs.map(({ stdout }) => stdout.match(/failed/g)?.length ?? 0);
    /** Waits for several more answers on each side, all as given. */
    const answering = (...answers) => {
      const from = logs.map(({ stdout }) => stdout.length);
      const all = () => logs.every(({ stdout }, n) => stdout.slice(from[n]).endsWith(`"${answers[n]}"\n`.repeat(5)));
      return eventually(all, () => `${answers}, after ${logs.map(({ stdout }) => stdout.slice(-60))}`);
    };
    const stopOld = (host, role) =>
      host.run(`pid=$(cat /tmp/old-${role}.pid); kill $pid; while [ -e /proc/$pid/fd/1 ]; do sleep 0.02; done`);
    const BY_HAND = {
      "copy ~/web1 to web1": async () =>
        web1.run(`echo ${await hub.run("tar -c web1 | base64 -w0")} | base64 -d | tar -x`),
      "stop 0.2's server": () => stopOld(hub, "server"),
      "stop 0.2's client": () => answering("new web1", "new hub").then(() => stopOld(web1, "client")),
    };
    const steps = Array.from(PAGE.split(/^## /m)[1].matchAll(/```sh\n(.*?)\n```/gs), ([, block]) => async () => {
      for (const [, name, command] of block.matchAll(/^(\w+)\$ +(.*)$/gm))
        await (command.startsWith("# ")
          ? BY_HAND[command.slice(2)]()
          : hosts[name].run(command.replace("/etc/restpipe", "/run/etc")));
    });
    expect(steps).toHaveLength(4);

    await answering("old web1", "old hub");
    await steps[0]();
    await steps[1]();
    await answering("old web1", "old hub");
    expect(failures()).toEqual([0, 0]);
    await steps[2]();
    await answering("old web1", "new hub");
    const atRestart = failures();
    const rows = async () =>
      JSON.parse(await hub.run("restpipe clients --json --http unix:/tmp/rpserver.gunicorn.sock")).clients;
    expect(await rows()).toMatchObject([{ name: "web1", protocol: 1 }]);
    await steps[3]();
    await answering("new web1", "new hub");
    expect([failures(), await rows()]).toMatchObject([atRestart, [{ name: "web1", protocol: 2 }]]);
  },
);
