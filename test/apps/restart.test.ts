import { expect, test } from "bun:test";
import { scratchpad } from "../harness/apps.ts";
import { startTrusting } from "../harness/deploy.ts";
import { eventually, mustRestpipe } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";

const HOSTS = ["web1", "web2", "web3"];
const code = (pad) => `${pad.code}
  export function open_hook() { if (has("broken")) throw new Error("no drawer"); }
  export const get_pid = () => process.pid;`;

test("restart gives the chosen hosts a new process, stops at a failure, and is in the audit trail", async () => {
  const pad = scratchpad();
  const { server, ops } = await startTrusting(HOSTS);
  await ops.deploy("shop", code(pad), "--to", "web*");
  const pids = () => Promise.all(HOSTS.map((host) => server.json(`/client/${host}/pid`)));
  const before = await pids();

  expect(await ops.command("restart", "shop", "--to", "web2")).toMatchObject({ code: 0 });
  const after = await pids();
  expect(after.map((pid, at) => pid === before[at])).toEqual([true, false, true]);
  await eventually(async () => /restart.*web2|web2.*restart/.test((await ops.command("audit")).stdout));

  pad.touch("broken");
  const failed = await ops.command("restart", "shop", "--batch", "1", "--json");
  const { hosts } = JSON.parse(failed.stdout);
  expect([failed.code, hosts.map(({ state }) => state).sort()]).toEqual([1, ["failed", "skipped", "skipped"]]);
  expect(hosts.find(({ state }) => state === "failed").cause).toContain("open_hook threw Error: no drawer");
  for (const { client } of hosts.filter(({ state }) => state === "skipped"))
    expect(await server.json(`/client/${client}/pid`)).toBe(after[HOSTS.indexOf(client)]);
});

test("only a token that may deploy can restart, and a released host is not reported as restarted", async () => {
  const { server, ops, add } = await startTrusting(["web1"]);
  await add("web2", [], await buildRelease(RELEASE_1_1));
  await ops.deploy("shop", "export const get_pid = () => process.pid;", "--to", "web*");
  const result = await ops.command("restart", "shop", "--max-failures", "5", "--json");
  const states = Object.fromEntries(JSON.parse(result.stdout).hosts.map(({ client, state }) => [client, state]));
  expect([result.code, states]).toEqual([1, { web1: "restarted", web2: "failed" }]);

  const pid = await server.json("/client/web1/pid");
  const made = await mustRestpipe(["token", "create", "caller", "--to", "*", "--dir", server.dir]);
  const headers = { authorization: `Bearer ${made.trim()}` };
  expect((await server.call("/client/web1/pid", { headers })).json).toBe(pid);
  expect((await server.call("/client/web1/@restart?name=shop&settle=0", { method: "POST", headers })).status).toBe(403);
  expect(await server.json("/client/web1/pid")).toBe(pid);

  const deployer = await mustRestpipe([
    "token",
    "create",
    "ci",
    "--to",
    "web1",
    "--can",
    "deploy",
    "--dir",
    server.dir,
  ]);
  const env = { RP_HTTP: `127.0.0.1:${server.http}`, RP_HTTP_TOKEN: deployer.trim() };
  expect(await mustRestpipe(["restart", "shop", "--to", "web1"], { env })).toContain("web1: restarted");
  expect(await server.json("/client/web1/pid")).not.toBe(pid);
});
