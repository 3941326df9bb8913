import { expect, test } from "bun:test";
import { join } from "node:path";
import { curl } from "../harness/http.ts";
import { startNginx } from "../harness/nginx.ts";
import { HANDLER, startClient, startServer } from "../harness/nodes.ts";
import { eventually, exec, freePort, mustExec, spawn, tempDir } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const site = (name, socket, port, more = "") => `
  upstream ${name} { server unix:${socket} fail_timeout=0; }
  server {
    listen 127.0.0.1:${port}; server_name ${name}.local;
    location / {
      proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
      proxy_set_header Host $http_host;
      proxy_redirect off;
      proxy_pass http://${name}; ${more}
    }
  }`;

const world = shared(async () => {
  const dir = tempDir();
  const flags = [...HANDLER, ...(process.getuid() === 0 ? ["--http-group", "www-data"] : [])];
  const server = await startServer(flags, { http: join(dir, "server.sock") });
  const client = await startClient(server, "web1", flags, { http: join(dir, "client.sock") });
  const port = freePort();
  const streaming = site(
    "streams",
    server.http,
    port,
    'proxy_http_version 1.1; proxy_set_header Connection ""; proxy_buffering off;',
  );
  const impatient = site("impatient", server.http, port, "proxy_read_timeout 2s;");
  await startNginx(
    site("rpserver", server.http, port) + site("rpclient", client.http, port) + streaming + impatient,
    port,
    {
      workers: true,
    },
  );
  return {
    server,
    through: (host, path, ...more) => curl("-H", `Host: ${host}.local`, `http://127.0.0.1:${port}${path}`, ...more),
  };
});

test.each([
  ["rpclient", "/server/"],
  ["rpserver", "/client/web1/"],
])("%s.local works behind nginx, set up as RestPipe 0.2's guide does", async (host, prefix) => {
  const json = async (path, ...more) => JSON.parse(await mustExec(world.through(host, prefix + path, ...more)));
  expect(await json("args//hello%20/a%2Fb")).toEqual(["hello ", "a/b"]);
  expect(await json("echo", "-H", "Content-Type: application/json", "-d", '{"a":1}')).toEqual([
    "application/json",
    { a: 1 },
  ]);
  expect((await json("request")).headers).toMatchObject({ host: `${host}.local`, "x-forwarded-for": "127.0.0.1" });
  expect(await mustExec(world.through(host, `${prefix}value//objects`))).toBe('{"n":1}\n{"n":2}\n');
  expect((await mustExec(world.through(host, `${prefix}bytes//3000000`))).length).toBe(3_000_000);
  expect((await exec(world.through(host, `${prefix}nothing`, "-i"))).stdout).toMatch(
    /^HTTP\/1.1 404.*x-event-return-code: 255/is,
  );
});

test.each(["streams", "impatient"])("through %s.local, a body that is cut short never looks whole", async (host) => {
  const reader = spawn(world.through(host, `/client/web1/broken//${host}`, "--no-buffer", "--fail"));
  await eventually(async () => (await world.server.metric("pipe_calls")) === 1);
  await world.server.call(`/client/web1/open//${host}`);
  expect(await reader.exited).not.toBe(0);
});
