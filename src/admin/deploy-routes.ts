import { isDeploymentName } from "../base/names.ts";
import type { Library } from "../deploy/hub/library.ts";
import type { DeployOperations } from "../deploy/hub/operations.ts";
import { jsonReply, Refused } from "../event/failure.ts";
import type { Caller, PipeEvent } from "../event/types.ts";
import { bodyOf, jsonOf } from "./bodies.ts";
import type { AdminRoute } from "./table.ts";
import { adminRoute, TEXT } from "./table.ts";

/** Loads a server's deployments. */
export type Deploying = () => Promise<{ readonly operations: DeployOperations; readonly library: Library }>;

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

/** `/_/deployments`, and the routes by which revisions and scripts come. `who` may deploy. */
export function deployRoutes(deploying: Deploying, who: (caller: Caller) => boolean): AdminRoute[] {
  type Work = (parts: Awaited<ReturnType<Deploying>>, id: string, event: PipeEvent, to: string | undefined) => unknown;
  const route = (line: Parameters<typeof adminRoute>[0], work: Work): AdminRoute =>
    adminRoute(line, who, { to: TEXT }, async (event, id, { to }) =>
      jsonReply((await work(await deploying(), id, event, to)) ?? {}),
    );
  return [
    route("GET deployments", ({ operations }) => operations.list()),
    route("GET deployments/:id", ({ operations }, id) => operations.status(nameIn(id))),
    route("GET deployments/:id/plan", ({ operations }, id, _, to) => operations.plan(nameIn(id), to)),
    route("POST deployments/:id", async ({ operations }, id, event) =>
      operations.deploy(nameIn(id), await jsonOf(event)),
    ),
    route("POST deployments/:id/resume", ({ operations }, id) => operations.resume(nameIn(id))),
    route("DELETE deployments/:id", ({ operations }, id) => operations.remove(nameIn(id))),
    route("GET scripts", ({ operations }) => ({ fleet: operations.fleetKeys() })),
    route("POST scripts", async ({ operations }, _, event) => operations.offerScript(await jsonOf(event))),
    route("POST revisions/:id/missing", async ({ library }, id, event) => {
      const { hashes } = await jsonOf<{ hashes?: unknown }>(event);
      return { missing: await library.missing(hashIn(id), [hashes].flat().map(hashIn)) };
    }),
    route("POST revisions/:id/blocks", async ({ library }, id, event) =>
      library.receive(hashIn(id), await bodyOf(event)),
    ),
  ];
}
