import type { OpenDeployments } from "../admin/deploy-routes.ts";
import { parseJson } from "../base/content.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { DeployCluster } from "../deploy/hub/fleet.ts";
import type { DeployHub, HubParts } from "../deploy/hub/hub.ts";
import { CLAIM_BYTES, MESSAGE_BYTES } from "../deploy/messages.ts";
import type { DeployRegisters } from "../deploy/registers.ts";
import { textOf } from "../event/body.ts";
import { type DeploymentFigures, RUN_PATH } from "../event/deployed-code.ts";
import { refuse } from "../event/failure.ts";
import { question } from "../event/route-table.ts";
import type { PipeEvent, Reply, Route } from "../event/types.ts";
import type { Pipe } from "../pipe/pipe.ts";
import type { Readings } from "../telemetry/metrics.ts";
import type { FleetState } from "./fleet-state.ts";

function forDeployments(cluster: Cluster, { deployments, settings }: DeployRegisters): DeployCluster {
  return {
    change: (name, decide) => cluster.change(deployments.kind, name, decide),
    changeSettings: (name, decide) => cluster.change(settings.kind, name, decide),
    objects: cluster.revisions,
    isCurrent: () => cluster.isCurrent,
    async connected() {
      const { answers, unanswered } = await cluster.gather<string[]>("names", "*");
      return { names: answers.flatMap(({ value }) => value), unanswered };
    },
    figures: async (name) =>
      (await cluster.gather<DeploymentFigures[]>("figures", name)).answers.map(({ value }) => value),
    // With NATS down nobody can say that it is gone.
    hasPipeTo: (host) => cluster.find(host).then(Boolean, () => true),
  };
}

/** What deployments need of a server's deferred events. */
export interface DeferredEvents {
  /** The bodies of the unfinished events for a path. */
  queuedBodies(path: string): Promise<Uint8Array[]>;
  wake(hosts: Iterable<string>): void;
}

/** Holds back the deferred events of the hosts that have yet to take a deployment. The outbox is built on this, and the deployments on the outbox. */
export class DeploymentGate {
  /** Each names the deployment that a call must wait for, if there is one. */
  readonly checks: ((host: string, path: string) => Promise<string | undefined>)[] = [];

  /** A deferred event for a deployed noun waits until its host has caught up, or it would meet old code, or none. */
  holdingBack(route: Route): Route {
    const held = async (event: PipeEvent): Promise<Reply> => {
      for (const check of this.checks) {
        const name = await check(event.target, event.path);
        if (name) return refuse(event, "Unavailable", `${event.target} has yet to take the deployment ${name}.`);
      }
      return route(event);
    };
    return (event) =>
      this.checks.length && event.target && event.plan.record?.replayOnly === false ? held(event) : route(event);
  }
}

/**
 * The revision that a queued script names. Any caller of the front can queue a body that is no statement, and that
 * names none.
 */
function contentIn(body: Uint8Array): string[] {
  try {
    return [String(JSON.parse(Object(parseJson(textOf(body))).text).content)];
  } catch {
    return [];
  }
}

/** A server's deployments. Until there is one, this loads no code and touches no disk. */
export class ServerDeployments {
  private hub: DeployHub | undefined;
  private opening: Promise<OpenDeployments & { hub: DeployHub }> | undefined;
  private readonly parts: HubParts;
  private stopped = false;

  constructor(
    { ledger, known, labels, facts, deploy, audit }: FleetState,
    private readonly cluster: Cluster | undefined,
    private readonly deferred: DeferredEvents,
    readonly gate: DeploymentGate,
    parts: Omit<HubParts, keyof DeployRegisters | "known" | "cluster" | "commit" | "awaitedScripts" | "caughtUp">,
  ) {
    this.parts = {
      ...parts,
      known,
      async commit(note, change) {
        if (note)
          ledger.write(() => {
            audit(note);
            change();
          });
        else change();
        await ledger.synced();
      },
      caughtUp: (hosts) => deferred.wake(hosts),
      awaitedScripts: () => this.awaitedScripts(),
      ...deploy,
      cluster: cluster && forDeployments(cluster, deploy),
    };
    for (const { listeners } of [deploy.deployments, deploy.settings]) listeners.push(() => void this.open());
    for (const { listeners } of [labels, facts]) listeners.push(() => this.hub?.pacer.wake());
  }

  async start(): Promise<void> {
    if (this.parts.deployments.all().length || this.parts.settings.all().length) await this.open();
  }

  readonly open = (): NonNullable<ServerDeployments["opening"]> => {
    this.opening ??= (async () => {
      const hub = await (await import("../deploy/hub/hub.ts")).DeployHub.open(this.parts);
      const operations = new (await import("../deploy/hub/operations.ts")).DeployOperations(hub);
      const settings = new (await import("../deploy/hub/settings-operations.ts")).SettingsOperations(hub);
      this.hub = hub;
      this.gate.checks.push((host, path) => hub.awaitedBy(host, path));
      if (this.stopped) hub.stop();
      return { hub, operations, settings, revisions: hub.revisions };
    })();
    return this.opening;
  };

  questionsFrom(pipe: Pipe): Record<string, Route> {
    return {
      deployed: question(async (report) => (await this.open()).hub.heard(pipe, report), MESSAGE_BYTES),
      sealing: question(async (claim) => (await this.open()).hub.claims.keep(pipe.peer.name, claim), CLAIM_BYTES),
      blocks: async (event) => (await this.open()).hub.blocks(pipe, event),
    };
  }

  questionsFromServers(): Record<string, Route> {
    return {
      "queued-scripts": question(() => this.queuedScripts()),
      figures: question<string>(async (name) => (await this.open()).operations.ownFigures(name)),
    };
  }

  /** For how long a host may be away without that counting as absence. */
  leaveOf(host: string): number {
    return this.hub?.leaveOf(host) ?? 0;
  }

  /** A pipe to this host has opened or closed. */
  changed(host: string): void {
    this.hub?.pacer.forget(host);
  }

  readings(): Readings {
    return this.hub?.readings() ?? {};
  }

  stop(): void {
    this.stopped = true;
    this.hub?.stop();
  }

  private async queuedScripts(): Promise<string[]> {
    return [...new Set((await this.deferred.queuedBodies(RUN_PATH)).flatMap(contentIn))];
  }

  private async awaitedScripts(): Promise<Set<string> | undefined> {
    const { answers = [], unanswered = [] } = (await this.cluster?.gather<string[]>("queued-scripts", null)) ?? {};
    if (unanswered.length) return undefined;
    return new Set([...(await this.queuedScripts()), ...answers.flatMap(({ value }) => value)]);
  }
}
