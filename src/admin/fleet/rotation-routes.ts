import { UserError } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import * as kinds from "../../config/kinds.ts";
import type { PlannedFleet } from "../../deploy/hub/plan.ts";
import { fleetOf, type Signed } from "../../deploy/statement.ts";
import type { Identity } from "../../identity/identity.ts";
import type { RotatingCa } from "../../rotation/rotating-ca.ts";
import type { ServerRotation } from "../../rotation/server-rotation.ts";
import type { FleetOfMoves, RotationProgress } from "../../rotation/status.ts";
import type { AdminRoute } from "../table.ts";
import {
  type Confirmation,
  confirmAll,
  FLAG_SCHEMA,
  type FleetAdmin,
  type FleetRequest,
  fleetRoute,
  NUMBER_SCHEMA,
  TEXT_SCHEMA,
} from "./fleet-route.ts";
import { type InviteListing, listInvites } from "./invite-routes.ts";

export const LATE_DAYS: kinds.Kind<number> = { ...kinds.count(0, 365), hint: "DAYS" };
export const USUAL_LATE_DAYS = 90;
const OUTSIDE_CA =
  'This server\'s certificate is from an outside CA, which restpipe cannot replace. See "Change an outside CA" in docs/new-ca.md.';
const SIGNED = kinds.tableOf<Signed>({ text: { parse: String }, key: { parse: String }, signature: { parse: String } });

export interface RotatingServer {
  readonly rotation: ServerRotation;
  readonly state: FleetOfMoves;
  identity(): Identity;
  /** The clients that have a pipe to any server. */
  connected(): Promise<ReadonlySet<string>>;
}

export interface RotationStatus extends RotationProgress, PlannedFleet {
  /** The invites that can still be used, and that stop working at the finish. */
  readonly invites: readonly InviteListing[];
}

async function statusOf(admin: FleetAdmin, { state, identity, connected }: RotatingServer): Promise<RotationStatus> {
  if (!identity().builtIn) throw new UserError(OUTSIDE_CA);
  const { progressOfRotation } = await import("../../rotation/status.ts");
  const progress = await progressOfRotation(state, await connected());
  const { invites } = progress.phase === "moving" ? await listInvites(admin) : { invites: [] };
  return {
    ...progress,
    fleet: fleetOf(identity().authorities),
    lineage: state.rotation.latest?.lineage,
    invites: invites.filter((each) => each.state === "valid"),
  };
}

/** `ca rotate`. These need a running server, since it is the hosts that do the work. */
export function rotationRoutes(admin: FleetAdmin, server: RotatingServer): AdminRoute[] {
  const ca = async (): Promise<RotatingCa> => {
    if (!server.identity().builtIn) throw new UserError(OUTSIDE_CA);
    return server.rotation.ca();
  };
  const changing =
    (work: (ca: RotatingCa, request: FleetRequest) => Promise<void>) =>
    async (request: FleetRequest): Promise<RotationStatus & Confirmation> => {
      const { records, name } = server.state.rotation;
      await work(await ca(), request);
      await server.rotation.settled();
      const confirmation = await confirmAll(admin, { [records.register.kind]: [name] });
      return { ...(await statusOf(admin, server)), ...confirmation };
    };
  const finish = async (rotating: RotatingCa, { body, by }: FleetRequest): Promise<void> => {
    const { latecomers = USUAL_LATE_DAYS, yes } = await body(kinds.tableOf({ latecomers: LATE_DAYS, yes: kinds.flag }));
    const { phase, nodes } = await statusOf(admin, server);
    const behind = nodes.flatMap(({ name, moved }) => (moved ? [] : name));
    if (phase === "moving" && behind.length && !yes)
      throw new UserError(
        `Nothing was changed, since ${someOf(behind)} would be left behind. To finish all the same, add --yes.`,
      );
    await rotating.finish(latecomers, by);
  };
  const terms = (id: string, summary: string, body = {}): Parameters<typeof fleetRoute>[2] => ({
    id,
    summary,
    body,
    atAuthority: true,
  });
  const signed = { text: TEXT_SCHEMA, key: TEXT_SCHEMA, signature: TEXT_SCHEMA };
  return [
    fleetRoute(
      admin,
      "GET rotation",
      { id: "rotation", summary: "Say who has moved to the new CA", right: "read" },
      () => statusOf(admin, server),
    ),
    fleetRoute(
      admin,
      "POST rotation/prepare",
      terms("prepare_rotation", "Make a new CA for an operator to sign"),
      async () => (await ca()).prepare(),
    ),
    fleetRoute(
      admin,
      "POST rotation",
      terms("begin_rotation", "Begin the change of CA that a statement is for", signed),
      changing(async (rotating, { body, by }) => rotating.takeStatement((await body(SIGNED)) as Signed, by)),
    ),
    fleetRoute(
      admin,
      "POST rotation/accept",
      terms("accept_key", "Let a host move with a key that the ledger does not know", { name: TEXT_SCHEMA }),
      changing(async (rotating, { body, by }) => {
        const { name = "" } = await body(kinds.tableOf({ name: kinds.text("NAME") }));
        await rotating.accept(name.toLowerCase(), by);
      }),
    ),
    fleetRoute(
      admin,
      "POST rotation/finish",
      terms("finish_rotation", "Stop trusting the old CA", { latecomers: NUMBER_SCHEMA, yes: FLAG_SCHEMA }),
      changing(finish),
    ),
    fleetRoute(
      admin,
      "POST rotation/abort",
      terms("abort_rotation", "Return everyone to the old CA"),
      changing((rotating, { by }) => rotating.abort(by)),
    ),
  ];
}
