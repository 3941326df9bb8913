import { expect, test } from "bun:test";
import { curl, ndjson } from "../harness/http.ts";
import { HANDLER, post, startClient, startServer } from "../harness/nodes.ts";
import { greetedPeer } from "../harness/peer.ts";
import { eventually, spawn } from "../harness/process.ts";
import { shared } from "../harness/shared.ts";

const world = shared(async () => {
  const server = await startServer();
  for (const name of ["web3", "web1", "web2", "db1"])
    await startClient(server, name, name === "web3" ? [] : HANDLER, { env: { ME: name } });
  await server.issue("web-absent");
  return { server };
});
const sorted = async (path, init = {}) =>
  ndjson((await world.server.call(path, { ...init, headers: { "x-event-order": "name", ...init.headers } })).text);

test("every connected match answers on a line of its own, and a failure stays on its line", async () => {
  expect(await sorted("/client/WEB*/me")).toEqual([
    { client: "web1", status: 200, code: 0, data: "web1" },
    { client: "web2", status: 200, code: 0, data: "web2" },
    { client: "web3", status: 404, code: 255, exception: expect.objectContaining({ class: "NoHandler" }) },
  ]);
  expect((await sorted("/client/*1/echo", post({ n: 1 }))).map(({ client, data }) => [client, data[1]])).toEqual([
    ["db1", { n: 1 }],
    ["web1", { n: 1 }],
  ]);
  const none = await world.server.call("/client/nothing*/me");
  expect([none.status, none.text, none.headers.get("content-type")]).toEqual([200, "", "application/x-ndjson"]);
});

test("text stays text, bytes are base64, and an endless reply is cut off", async () => {
  expect(await sorted("/client/d*/value//reply")).toMatchObject([{ code: 7, data: "busy" }]);
  expect(await sorted("/client/d*/value//bytes")).toMatchObject([{ data: "AP8B", encoding: "base64" }]);
  expect(await sorted("/client/d*/endless//fan")).toMatchObject([{ status: 413, code: 254, delivery: "unknown" }]);
});

test("lines come as the answers do, so a slow client holds up only its own", async () => {
  const reader = spawn(curl("--no-buffer", `${world.server.url}/client/web*/wait//slow`));
  await world.server.call("/client/web2/open//slow");
  await eventually(() => ndjson(reader.stdout).length === 2);
  await world.server.call("/client/web1/open//slow");
  expect(await reader.exited).toBe(0);
  expect(ndjson(reader.stdout).at(-1)).toMatchObject({ client: "web1", data: "slow" });
  const late = await sorted("/client/web*/wait//never", { headers: { "x-event-timeout": "0.5" } });
  expect(late.map(({ status }) => status)).toEqual([504, 504, 404]);
});

test("a caller that leaves cancels the calls", async () => {
  const reader = spawn(curl(`${world.server.url}/client/d*/wait//left`));
  const noted = (note) => eventually(async () => (await world.server.json("/client/db1/notes")).includes(note));
  await noted("waiting left");
  await reader.kill();
  expect(await noted("aborted left AbortError")).toBe(true);
});

test("only 64 clients are called at once", async () => {
  const server = await startServer();
  const peers = [];
  for (let index = 0; index < 70; index += 2)
    peers.push(
      ...(await Promise.all(
        [index, index + 1].map(async (n) => greetedPeer(server.port, await server.issue(`n${n}`))),
      )),
    );
  const called = () => peers.filter(({ frames }) => frames.some(({ type }) => type === 0x11));
  const call = server.call("/client/*/time");
  await eventually(() => called().length >= 64);
  expect(await server.metric("pipe_calls")).toBe(64);
  for (const peer of called()) peer.socket.destroy();
  await eventually(() => called().length === 70);
  for (const peer of peers) peer.socket.destroy();
  expect(ndjson((await call).text).map(({ status }) => status)).toEqual(Array(70).fill(502));
});
