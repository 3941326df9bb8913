import { isDeploymentName } from "../base/names.ts";
import { countHosts } from "../base/progress-words.ts";
import { flag } from "../config/kinds.ts";
import type { DeployOperations } from "../deploy/hub/operations.ts";
import type { RevisionStore } from "../deploy/hub/revision-store.ts";
import type { SettingsOperations } from "../deploy/hub/settings-operations.ts";
import type { DeploymentStatus } from "../deploy/hub/status.ts";
import { deploymentOf } from "../deploy/statement.ts";
import { askerOf } from "../event/callers.ts";
import { emptyReply, Refused } from "../event/failure.ts";
import { largeJsonReply } from "../event/large-json.ts";
import type { PipeEvent } from "../event/types.ts";
import { bodyOf, jsonOf } from "./bodies.ts";
import type { AdminRoute, TokenCheck } from "./table.ts";
import { adminRoute, LIMIT, TEXT } from "./table.ts";

export interface OpenDeployments {
  readonly operations: DeployOperations;
  readonly settings: SettingsOperations;
  readonly revisions: RevisionStore;
}

/** Loads a server's deployments. */
export type Deploying = () => Promise<OpenDeployments>;

/** Throws `Refused`. */
function nameIn(segment: string): string {
  const name = segment.toLowerCase();
  if (isDeploymentName(name)) return name;
  throw new Refused("BadRequest", 'A deployment\'s name is up to 63 letters, digits, "_" or "-".');
}

/** Takes the name of a deployment's settings too. Throws `Refused`. */
function rolloutIn(segment: string): string {
  nameIn(deploymentOf(segment.toLowerCase()));
  return segment.toLowerCase();
}

/** Throws `Refused`. */
function hashIn(given: unknown): string {
  if (typeof given === "string" && /^[\da-f]{64}$/.test(given)) return given;
  throw new Refused("BadRequest", "A hash is 64 hexadecimal digits.");
}

const HOSTS = { limit: LIMIT, search: TEXT, client: TEXT, track: TEXT };
const URGENCY = ["failed", "waiting", "absent", "current"];

type HostFilter = { limit?: number } & Partial<Record<"search" | "client" | "track", string>>;

/** With any filter, the hosts that need attention come first. */
function narrowed(status: DeploymentStatus, { limit, search = "", client, track }: HostFilter): object {
  const counts = countHosts(status.hosts);
  if (!limit && !search && !client && !track) return { ...status, counts };
  const found = status.hosts.filter(
    (host) =>
      host.client.includes(search.toLowerCase()) &&
      (!client || host.client === client.toLowerCase()) &&
      (!track || host.track === track),
  );
  const hosts = URGENCY.flatMap((state) => found.filter((host) => host.state === state)).slice(0, limit || undefined);
  return { ...status, counts, matched: found.length, hosts };
}

/** `/_/deployments`, and the routes by which revisions and scripts come. `who` may deploy, and `readers` may also look. */
export function deployRoutes(deploying: Deploying, who: TokenCheck, readers: TokenCheck): AdminRoute[] {
  const mayLook: TokenCheck = (caller) => who(caller) || readers(caller);
  type Work = (parts: OpenDeployments, id: string, event: PipeEvent, to: string | undefined) => unknown;
  const route = (line: Parameters<typeof adminRoute>[0], work: Work): AdminRoute =>
    adminRoute(line, who, { to: TEXT }, async (event, id, { to }) =>
      largeJsonReply((await work(await deploying(), id, event, to)) ?? {}),
    );
  return [
    adminRoute("GET deployments", mayLook, HOSTS, async (_, __, view) => {
      const list = await (await deploying()).operations.list();
      const [deployments, settings] = [list.deployments, list.settings].map((all) =>
        all.map((each) => narrowed(each, view)),
      );
      return largeJsonReply({ ...list, deployments, settings });
    }),
    adminRoute("GET deployments/:id", mayLook, { ...HOSTS, figures: flag }, async (_, id, view) =>
      largeJsonReply(narrowed(await (await deploying()).operations.status(rolloutIn(id), view.figures), view)),
    ),
    adminRoute("GET deployments/:id/history", mayLook, {}, async (_, id) =>
      largeJsonReply(await (await deploying()).operations.history(nameIn(id))),
    ),
    adminRoute("GET deployments/:id/plan", who, { to: TEXT, track: TEXT }, async (_, id, { to, track }) =>
      largeJsonReply(await (await deploying()).operations.plan(nameIn(id), to, track)),
    ),
    route("POST deployments/:id", async ({ operations }, id, event) =>
      operations.deploy(nameIn(id), await jsonOf(event), askerOf(event)),
    ),
    route("POST deployments/:id/resume", ({ operations }, id, event) =>
      operations.resume(rolloutIn(id), askerOf(event)),
    ),
    route("DELETE deployments/:id", ({ operations }, id, event) => operations.remove(nameIn(id), askerOf(event))),
    adminRoute("GET deployments/:id/settings", mayLook, { client: TEXT }, async (_, id, { client }) =>
      largeJsonReply(await (await deploying()).settings.list(nameIn(id), client?.toLowerCase())),
    ),
    route("GET deployments/:id/settings/plan", ({ settings }, id, _, to) => settings.plan(nameIn(id), to)),
    route("POST deployments/:id/settings", async ({ settings }, id, event) =>
      settings.set(nameIn(id), await jsonOf(event), askerOf(event)),
    ),
    route("POST sealing-keys", async ({ settings }, _, event) => {
      const { clients } = await jsonOf<{ clients?: unknown }>(event);
      return { claims: settings.claims([clients].flat().map(String)) };
    }),
    adminRoute("POST revisions/:id/read", who, {}, async (event, id) => {
      const { hashes } = await jsonOf<{ hashes?: unknown }>(event);
      const body = await (await deploying()).settings.blocks(hashIn(id), [hashes].flat().map(hashIn));
      return { ...emptyReply(200), body };
    }),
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
