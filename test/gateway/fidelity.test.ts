import { expect, test } from "bun:test";
import net from "node:net";
import { listen } from "../harness/http.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { freePort } from "../harness/process.ts";
import { exchange, rawService } from "../harness/raw-http.ts";
import { shared } from "../harness/shared.ts";
import { ask, dialFrom } from "../harness/sites.ts";

const world = shared(async () => {
  const asked = [];
  const service = rawService((head, _, socket) => {
    asked.push(head.start);
    socket.write(`HTTP/1.1 ${decodeURIComponent(head.get("x-reply"))}`);
  });
  const [port, site] = [await listen(net.createServer(service)), freePort()];
  const server = await startServer(["--expose", `${site}=/client/web1/app`]);
  await startClient(server, "web1", ["--forward", `app=http://127.0.0.1:${port}`]);
  return { asked, site: [site, ""], front: [server.http, "/client/web1/app"] };
});

const replying = (reply) => ({ "X-Reply": encodeURIComponent(reply) });

test.each(["site", "front"])(
  "at a %s, a reply that may have no body has none, and the connection goes on",
  async (where) => {
    const [port, base] = world[where];
    const socket = dialFrom("127.0.0.1", port);
    for (const reply of [
      "205 R\r\nContent-Length: 2\r\n\r\nhi",
      "205 R\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
      "204 N\r\nContent-Length: 2\r\n\r\n",
      "304 N\r\nContent-Length: 2\r\n\r\n",
    ])
      expect(await ask(socket, `${base}/`, replying(reply))).toMatchObject({
        status: Number.parseInt(reply, 10),
        text: "",
        whole: true,
      });
    expect((await ask(socket, `${base}/`, replying("200 OK\r\nContent-Length: 2\r\n\r\nhi"))).text).toBe("hi");
  },
);

test.each(["site", "front"])("at a %s, a transfer coding that would be lost is refused", async (where) => {
  const [port, base] = world[where];
  for (const coding of ["gzip, chunked", "gzip\r\nTransfer-Encoding: chunked"]) {
    const { status } = await exchange(port, [
      `POST ${base}/coded HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: ${coding}\r\n\r\n1\r\na\r\n0\r\n\r\n`,
    ]);
    expect([400, 501]).toContain(status);
  }
  expect(world.asked.filter((start) => start.includes("/coded"))).toEqual([]);
  const coded = replying("200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n1\r\na\r\n0\r\n\r\n");
  expect((await ask(dialFrom("127.0.0.1", port), `${base}/`, coded)).status).toBe(502);
});

test("a front narrows a cookie to the noun that set it, and a site leaves it alone", async () => {
  const cookies = [
    "a=1; Path=/",
    "b=2; path=/admin; HttpOnly",
    "c=3; Path=/client/web1/app/x",
    "d=4; Path=/client/web2/app",
  ];
  const reply = replying(
    `200 OK\r\n${cookies.map((each) => `Set-Cookie: ${each}\r\n`).join("")}Content-Length: 0\r\n\r\n`,
  );
  const pathsAt = async ([port, base]) =>
    (await ask(dialFrom("127.0.0.1", port), `${base}/`, reply)).fields.flatMap(([name, value]) =>
      /set-cookie/i.test(name) ? /path=([^;]*)/i.exec(value)[1] : [],
    );
  expect(await pathsAt(world.site)).toEqual(["/", "/admin", "/client/web1/app/x", "/client/web2/app"]);
  expect(await pathsAt(world.front)).toEqual([
    "/client/web1/app",
    "/client/web1/app",
    "/client/web1/app/x",
    "/client/web1/app",
  ]);
});
