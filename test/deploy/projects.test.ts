import { expect, test } from "bun:test";
import { appendFileSync, cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { startTrusting } from "../harness/deploy.ts";
import { startLink } from "../harness/link.ts";
import { startClient } from "../harness/nodes.ts";
import { mustExec, ROOT, tempDir, tool } from "../harness/process.ts";
import { buildRelease, RELEASE_1_1 } from "../harness/released.ts";

// The workspace in test/projects has lock files of its own, so its packages are none of restpipe's.

const PROJECTS = ["pages", "logs", "orders", "thumbnails"];
const ANSWERS = {
  "page//tea": "<li>tea: €2.50</li>",
  "logged//hello": "INFO: hello\n",
  "ordered//tea": [{ id: 1, item: "tea" }],
  thumbnail: { format: "png", width: 16, height: 8 },
};

function copyOfProjects() {
  const dir = tempDir();
  cpSync(join(ROOT, "test/projects"), dir, { recursive: true });
  return dir;
}

async function installed(installer) {
  const flags = ["--ignore-scripts", "--prefer-offline"];
  const byNpm = copyOfProjects();
  const only = installer === "pnpm" ? ["--workspaces=false"] : [];
  await mustExec([tool("npm"), "ci", ...flags, ...only, "--no-audit", "--no-fund", "--no-update-notifier"], {
    cwd: byNpm,
  });
  if (installer === "npm") return byNpm;
  const cwd = copyOfProjects();
  await mustExec([join(byNpm, "node_modules/.bin/pnpm"), "install", "--frozen-lockfile", ...flags], {
    cwd,
    env: { CI: "1" },
  });
  return cwd;
}

async function answersOf(server, hostOf) {
  const paths = Object.keys(ANSWERS);
  const answers = await Promise.all(paths.map((path, at) => server.json(`/client/${hostOf(PROJECTS[at])}/${path}`)));
  return Object.fromEntries(paths.map((path, at) => [path, answers[at]]));
}

test.each(["npm", "pnpm"])(
  "Hono, pino, TypeORM and sharp, as %s installs them, run under --handler and deployed, with their source gone",
  async (installer) => {
    const [dir, { server, add, ops }] = await Promise.all([installed(installer), startTrusting([])]);
    const handlerOf = (name) => join(dir, name, "handler.ts");
    const local = await Promise.all(PROJECTS.map((name) => startClient(server, name, ["--handler", handlerOf(name)])));
    expect(await answersOf(server, (name) => name)).toEqual(ANSWERS);
    await Promise.all(local.map((client) => client.kill()));

    const link = await startLink(server.port);
    const host = await add("web1", [], { via: link.port });
    for (const name of PROJECTS) await ops.deploy(name, handlerOf(name), "--to", "web1");
    const before = link.bytes;
    appendFileSync(handlerOf("orders"), "export const get_more = () => 1;\n");
    await ops.deploy("orders", handlerOf("orders"));
    expect(link.bytes - before).toBeLessThan(100_000);
    await add("old", [], await buildRelease(RELEASE_1_1));
    for (const name of ["logs", "thumbnails"]) await ops.deploy(name, handlerOf(name), "--to", "web1|old");

    rmSync(dir, { recursive: true });
    await host.kill();
    await host.start();
    for (const name of PROJECTS) await ops.reaches(name, { web1: "current" });
    expect(await answersOf(server, () => "web1")).toEqual(ANSWERS);
    expect((await server.call("/client/web1/refusal")).exception.traceback).toContain("/src/order.ts:12:");
    expect(await server.json("/client/old/logged//hello")).toBe(ANSWERS["logged//hello"]);
    expect(await server.json("/client/old/thumbnail")).toEqual(ANSWERS.thumbnail);
  },
  300_000,
);
