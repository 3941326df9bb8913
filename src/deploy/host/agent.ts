import type { X509Certificate } from "node:crypto";
import { join } from "node:path";
import { messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { isDeploymentName } from "../../base/names.ts";
import { nextTurn } from "../../base/wait.ts";
import type { Settings } from "../../config/table.ts";
import { discard } from "../../event/body.ts";
import { permits } from "../../event/callers.ts";
import { askControl } from "../../event/create.ts";
import { RESTART_PATH, type RestartResult } from "../../event/deployed-code.ts";
import { CODE, failure, jsonReply, Refused } from "../../event/failure.ts";
import { caught } from "../../event/route-table.ts";
import type { Route } from "../../event/types.ts";
import type { Pipe } from "../../pipe/pipe.ts";
import type { Readings } from "../../telemetry/metrics.ts";
import { DEPLOYMENTS_FOLDER } from "../folders.ts";
import type { Holding, NumberedReport, Order } from "../messages.ts";
import { DEPLOY_LEVEL, isInUse, PING_LEVEL, readReport } from "../messages.ts";
import { deploymentReadings } from "../readings.ts";
import { UPGRADE } from "../statement.ts";
import { HostUpgrade, type UpgradeProcess } from "../upgrade/host-upgrade.ts";
import type { TrialNode } from "../upgrade/trial.ts";
import { HostDeployment } from "./deployment.ts";
import type { HostParts } from "./parts.ts";
import { HostTrust, keptKeysIn, NO_TRUST } from "./trust.ts";

/** What the agent needs of its client. */
export interface AgentClient
  extends Pick<HostParts, "runner" | "disk" | "name" | "factsFor">,
    Pick<TrialNode, "health"> {
  /** This is `undefined` if the client was started in a way that cannot be upgraded. */
  readonly upgrade: UpgradeProcess | undefined;
  chain(): readonly X509Certificate[];
  pipe(): Pick<Pipe, "peerLevel" | "call" | "drain"> | undefined;
  /** Tells the server what the node now offers. */
  announce(): Promise<void>;
}

const REPORT_MS = 30_000;
/** How soon a change to a file of keys takes effect on what is running. */
const KEYS_MS = 2000;
/** How many deployment names a host keeps in memory although it has taken nothing under them. */
const MOST_UNTAKEN = 1000;

/** On a client: takes the server's orders, and tells it how each deployment stands. */
export class DeployAgent {
  readonly parts: HostParts;
  /** Called when the trusted keys may have changed. */
  readonly keyListeners: (() => void)[] = [];
  private readonly deployments = new Map<string, HostDeployment | HostUpgrade>();
  private readonly upgrade: HostUpgrade | undefined;
  private readonly dir: string;
  private readonly routes = new WeakMap<object, Route>();
  private readonly timer: Timer;
  private serial = 0;
  private reporting: Promise<boolean> | undefined;
  private stopped = false;

  constructor(
    { dir, trust }: Pick<Settings, "dir" | "trust">,
    private readonly client: AgentClient,
  ) {
    this.dir = join(dir, DEPLOYMENTS_FOLDER);
    const { runner, disk, name, factsFor } = client;
    this.parts = {
      trust: new HostTrust(trust, client.chain, () => this.review(), keptKeysIn(dir, disk.files)),
      runner,
      disk,
      name,
      factsFor,
      server: () => this.server(),
      report: () => this.report(),
      binaryIsOnTrial: () => this.upgrade?.isTrying ?? false,
      revisions: () =>
        [...this.deployments.keys()].flatMap((each) => disk.revisionsIn(join(this.dir, each, "revisions"))),
    };
    for (const each of disk.namesIn(this.dir).filter(isDeploymentName).sort()) this.add(each);
    this.upgrade =
      client.upgrade &&
      new HostUpgrade(this.parts, client.upgrade, {
        health: client.health,
        redial: () => client.pipe()?.drain("the new binary shows that it can connect again"),
        serverAnswersPings: () => (client.pipe()?.peerLevel ?? 0) >= PING_LEVEL,
      });
    if (this.upgrade) this.deployments.set(UPGRADE, this.upgrade);
    this.useTrust(trust);
    this.timer = setInterval(() => this.parts.trust.current(), KEYS_MS).unref();
  }

  /** Starts what these keys have signed, and stops the rest. */
  useTrust(trust: Settings["trust"]): void {
    this.parts.trust.setting = trust;
    this.parts.trust.current();
    this.review();
  }

  obey(orders: readonly Order[]): NumberedReport {
    if (this.stopped) throw new Refused("Unavailable", "The client is stopping.");
    this.upgrade?.heardOrders();
    for (const order of orders.slice(0, 4 * LIMITS.deployments)) {
      // A name takes memory before anything is verified, so only so many are let in.
      const welcome = order.action === "take" && isDeploymentName(order.name) && this.hasRoom();
      (this.deployments.get(order.name) ?? (welcome ? this.add(order.name) : undefined))?.obey(order);
    }
    return this.standing();
  }

  /** `restpipe restart`. It answers once the new process has settled. */
  readonly restart: Route = caught(async (event) => {
    discard(event.body);
    if (event.verb !== "post" || !permits(event.caller, `post_${RESTART_PATH}`) || event.caller.kind === "visitor")
      throw new Refused("Denied", "Only a POST from the server's front restarts a deployment.");
    const query = new URLSearchParams(event.query);
    const settle = Math.min(Math.max(Number(query.get("settle")) || 0, 0), LIMITS.settleSeconds);
    const deployment = this.deployments.get(query.get("name") ?? "");
    try {
      const restarted = deployment instanceof HostDeployment && (await deployment.restart(settle));
      return jsonReply({ restarted } satisfies RestartResult);
    } catch (error) {
      if (error instanceof Refused) throw error;
      return failure(500, CODE.threw, "RestartFailed", messageOf(error));
    }
  });

  /** Resolves with whether the server has heard. Changes in one turn make one report. */
  report(): Promise<boolean> {
    this.reporting ??= nextTurn().then(async () => {
      this.reporting = undefined;
      const server = this.server();
      if (!server || this.stopped) return false;
      // The offers are announced first, so that by the time the server calls a host current, it describes the host as
      // it now is.
      await this.client.announce();
      return askControl(server, "deployed", this.standing(), REPORT_MS).then(
        () => true,
        () => false,
      );
    });
    return this.reporting;
  }

  readings(): Readings {
    const running = [...this.deployments.values()]
      .map(({ holding }) => holding)
      .filter(({ name, revision }) => revision && name !== UPGRADE);
    return deploymentReadings(running.length, running.filter(({ crash }) => crash).length);
  }

  stop(): void {
    this.stopped = true;
    clearInterval(this.timer);
    for (const deployment of this.deployments.values()) deployment.stop();
  }

  private review(): void {
    if (this.stopped) return;
    for (const deployment of this.deployments.values()) deployment.review();
    for (const listener of this.keyListeners) listener();
    void this.report();
  }

  private hasRoom(): boolean {
    return (
      this.deployments
        .values()
        .filter(({ holding }) => !holding.sequence)
        .toArray().length < MOST_UNTAKEN
    );
  }

  private add(name: string): HostDeployment {
    const deployment = new HostDeployment(name, join(this.dir, name), this.parts);
    this.deployments.set(name, deployment);
    return deployment;
  }

  private server(): Route | undefined {
    const pipe = this.client.pipe();
    if (!pipe || pipe.peerLevel < DEPLOY_LEVEL) return undefined;
    if (!this.routes.has(pipe)) this.routes.set(pipe, (event) => pipe.call(event));
    return this.routes.get(pipe);
  }

  private standing(): NumberedReport {
    // The server keeps only so many holdings, so they are sorted. Deployments that were dropped long ago matter least,
    // and go last.
    const idle = (holding: Holding): number => Number(!isInUse(holding) && !holding.finishing);
    const holdings = Array.from(this.deployments.values(), ({ holding }) => holding)
      .filter((holding) => holding.sequence || !idle(holding))
      .sort((a, b) => idle(a) - idle(b) || b.sequence - a.sequence);
    const unable = this.parts.trust.setting?.length ? undefined : NO_TRUST;
    return { ...readReport({ unable, holdings }), serial: ++this.serial };
  }
}
