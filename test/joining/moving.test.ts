import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { joinWith } from "../harness/joining.ts";
import { startLink } from "../harness/link.ts";
import { startClient, startServer } from "../harness/nodes.ts";
import { eventually, freePort } from "../harness/process.ts";
import { buildRelease, RELEASES_1_0 } from "../harness/released.ts";

const serversOf = ({ dir }) => JSON.parse(readFileSync(join(dir, "restpipe.client.json"), "utf8")).servers;

test("clients follow a hub to its new address, and keep the old one until that has worked", async () => {
  const server = await startServer();
  const [web1, away] = [
    await joinWith(server, await server.invite("web1")),
    await joinWith(server, await server.invite("away")),
  ];
  const flagged = await startClient(server, "flagged");
  await startClient(server, "old", [], { binary: (await buildRelease(RELEASES_1_0.at(-1))).binary });
  await away.kill();
  const port = freePort();
  await server.ca("move", "--server", "127.0.0.1:1");
  const lines = (await server.ca("move", "--server", `127.0.0.1:${port}`)).trim().split("\n").slice(1);
  expect(lines.map((line) => line.replace(/^(\d+ \w+ \w+).*:/, "$1:"))).toEqual([
    "2 keep the: flagged, web1",
    "1 could not: old",
    "1 are absent: away",
  ]);
  await Promise.all([web1.kill(), away.start()]);
  await away.logged("The server will be at");
  await web1.start();
  await web1.healthy();
  expect(serversOf(web1)).toEqual([server.address]);

  await server.kill("SIGTERM");
  const moved = await startServer([], { dir: server.dir, port });
  await eventually(async () => (await moved.connected()).join() === "away,flagged,web1");
  await eventually(() => [web1, away, flagged].every((client) => serversOf(client)[0] !== server.address));
  expect([web1, away, flagged].map(serversOf)).toEqual(Array(3).fill([moved.address]));
});

test("a new address that works already is taken at once, and one that leads to another fleet's server never", async () => {
  const [server, other] = [await startServer(), await startServer()];
  const web1 = await joinWith(server, await server.invite("web1"));
  expect([await server.ca("move", "--server", other.address), serversOf(web1)]).toEqual([
    expect.stringContaining("1 keep the old address"),
    [server.address],
  ]);
  const link = await startLink(server.port);
  expect([await server.ca("move", "--server", `127.0.0.1:${link.port}`), serversOf(web1)]).toEqual([
    expect.stringContaining("1 have reached it there"),
    [`127.0.0.1:${link.port}`],
  ]);
  expect(web1.process.stderr.match(/Connected to/g)).toHaveLength(1);
});
