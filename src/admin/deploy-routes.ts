import { isDeploymentName } from "../base/names.ts";
import { countHosts } from "../base/progress-words.ts";
import type { DeployOperations } from "../deploy/hub/operations.ts";
import type { RevisionStore } from "../deploy/hub/revision-store.ts";
import type { DeploymentStatus } from "../deploy/hub/status.ts";
import { askerOf } from "../event/callers.ts";
import { Refused } from "../event/failure.ts";
import { largeJsonReply } from "../event/large-json.ts";
import type { PipeEvent } from "../event/types.ts";
import { bodyOf, jsonOf } from "./bodies.ts";
import type { AdminRoute, TokenCheck } from "./table.ts";
import { adminRoute, LIMIT, TEXT } from "./table.ts";

/** Loads a server's deployments. */
export type Deploying = () => Promise<{ readonly operations: DeployOperations; readonly revisions: RevisionStore }>;

/** Throws `Refused`. */
function nameIn(segment: string): string {
  const name = segment.toLowerCase();
  if (isDeploymentName(name)) return name;
  throw new Refused("BadRequest", 'A deployment\'s name is up to 63 letters, digits, "_" or "-".');
}

/** Throws `Refused`. */
function hashIn(given: unknown): string {
  if (typeof given === "string" && /^[\da-f]{64}$/.test(given)) return given;
  throw new Refused("BadRequest", "A hash is 64 hexadecimal digits.");
}

const HOSTS = { limit: LIMIT, search: TEXT };
const URGENCY = ["failed", "waiting", "absent", "current"];

/** With a `limit` or a `search`, the hosts that need attention come first. */
function narrowed(status: DeploymentStatus, { limit, search }: { limit?: number; search?: string }): object {
  const counts = countHosts(status.hosts);
  if (!limit && !search) return { ...status, counts };
  const found = status.hosts.filter(({ client }) => client.includes(search?.toLowerCase() ?? ""));
  const hosts = URGENCY.flatMap((state) => found.filter((host) => host.state === state)).slice(0, limit || undefined);
  return { ...status, counts, matched: found.length, hosts };
}

/** `/_/deployments`, and the routes by which revisions and scripts come. `who` may deploy, and `readers` may also look. */
export function deployRoutes(deploying: Deploying, who: TokenCheck, readers: TokenCheck): AdminRoute[] {
  const mayLook: TokenCheck = (caller) => who(caller) || readers(caller);
  type Work = (parts: Awaited<ReturnType<Deploying>>, id: string, event: PipeEvent, to: string | undefined) => unknown;
  const route = (line: Parameters<typeof adminRoute>[0], work: Work): AdminRoute =>
    adminRoute(line, who, { to: TEXT }, async (event, id, { to }) =>
      largeJsonReply((await work(await deploying(), id, event, to)) ?? {}),
    );
  return [
    adminRoute("GET deployments", mayLook, HOSTS, async (_, __, view) => {
      const list = await (await deploying()).operations.list();
      return largeJsonReply({ ...list, deployments: list.deployments.map((each) => narrowed(each, view)) });
    }),
    adminRoute("GET deployments/:id", mayLook, HOSTS, async (_, id, view) =>
      largeJsonReply(narrowed(await (await deploying()).operations.status(nameIn(id)), view)),
    ),
    route("GET deployments/:id/plan", ({ operations }, id, _, to) => operations.plan(nameIn(id), to)),
    route("POST deployments/:id", async ({ operations }, id, event) =>
      operations.deploy(nameIn(id), await jsonOf(event), askerOf(event)),
    ),
    route("POST deployments/:id/resume", ({ operations }, id, event) => operations.resume(nameIn(id), askerOf(event))),
    route("DELETE deployments/:id", ({ operations }, id, event) => operations.remove(nameIn(id), askerOf(event))),
    route("GET scripts", ({ operations }) => operations.fleet()),
    route("POST scripts", async ({ operations }, _, event) =>
      operations.offerScript(await jsonOf(event), askerOf(event)),
    ),
    route("POST revisions/:id/missing", async ({ revisions }, id, event) => {
      const { hashes } = await jsonOf<{ hashes?: unknown }>(event);
      return { missing: await revisions.missing(hashIn(id), [hashes].flat().map(hashIn)) };
    }),
    route("POST revisions/:id/blocks", async ({ revisions }, id, event) =>
      revisions.receive(hashIn(id), await bodyOf(event)),
    ),
  ];
}
