import type { X509Certificate } from "node:crypto";
import { join } from "node:path";
import { ignore, messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { isDeploymentName } from "../../base/names.ts";
import { nextTurn } from "../../base/wait.ts";
import type { Settings } from "../../config/table.ts";
import { discard } from "../../event/body.ts";
import { permits } from "../../event/callers.ts";
import { askControl } from "../../event/create.ts";
import {
  type DeploymentFigures,
  RESTART_PATH,
  type RestartResult,
  type SettingValues,
} from "../../event/deployed-code.ts";
import { CODE, failure, jsonReply, Refused } from "../../event/failure.ts";
import { caught } from "../../event/route-table.ts";
import type { Route } from "../../event/types.ts";
import type { Pipe } from "../../pipe/pipe.ts";
import type { Readings } from "../../telemetry/metrics.ts";
import { DEPLOYMENTS_FOLDER } from "../folders.ts";
import type { Holding, NumberedReport, Order, ReportReceipt } from "../messages.ts";
import { DEPLOY_LEVEL, isInUse, PING_LEVEL, readReport, SETTINGS_LEVEL } from "../messages.ts";
import { deploymentReadings } from "../readings.ts";
import { deploymentOf, isRolloutName, NODE_SETTINGS, UPGRADE } from "../statement.ts";
import { HostUpgrade, type UpgradeProcess } from "../upgrade/host-upgrade.ts";
import { HostDeployment } from "./deployment.ts";
import { valuesOf } from "./held-values.ts";
import { HostNodeSettings, type SettingsProcess } from "./node-settings.ts";
import type { TrialNode } from "./node-trial.ts";
import type { HostParts } from "./parts.ts";
import { type FormerFleet, HostTrust, keptKeysIn, NO_TRUST } from "./trust.ts";

/** What the agent needs of its client. */
export interface AgentClient
  extends Pick<HostParts, "runner" | "disk" | "sealing" | "name" | "factsFor">,
    Pick<TrialNode, "health"> {
  /** This is `undefined` if the client was started in a way that cannot be upgraded. */
  readonly upgrade: UpgradeProcess | undefined;
  /** Likewise, if it cannot take settings for itself. */
  readonly settingsProcess: SettingsProcess | undefined;
  chain(): readonly X509Certificate[];
  readonly formerFleet?: FormerFleet;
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
  private readonly nodeSettings: HostNodeSettings;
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
    const { runner, disk, sealing, name, factsFor } = client;
    this.parts = {
      trust: new HostTrust(trust, client.chain, () => this.review(), keptKeysIn(dir, disk.files), client.formerFleet),
      runner,
      disk,
      sealing,
      name,
      factsFor,
      server: () => this.server(),
      report: () => this.report(),
      nodeIsOnTrial: () => this.nodeSettings.isTrying || !!this.upgrade?.isTrying,
      revisions: () =>
        [...this.deployments.keys()].flatMap((each) => disk.revisionsIn(join(this.dir, each, "revisions"))),
    };
    for (const each of disk.namesIn(this.dir).filter(isDeploymentName).sort()) this.add(each);
    const node: TrialNode = {
      health: client.health,
      redial: () => client.pipe()?.drain("the node is on trial, and shows that it can connect again"),
      serverAnswersPings: () => (client.pipe()?.peerLevel ?? 0) >= PING_LEVEL,
    };
    this.nodeSettings = new HostNodeSettings(this.parts, client.settingsProcess, node);
    this.upgrade = client.upgrade && new HostUpgrade(this.parts, client.upgrade, node);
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
    this.nodeSettings.heardOrders();
    for (const order of orders.slice(0, 8 * LIMITS.deployments)) this.recipientOf(order)?.obey(order);
    return this.standing();
  }

  figuresOf(name: string): DeploymentFigures | undefined {
    const deployment = this.deployments.get(name);
    return deployment instanceof HostDeployment && deployment.holding.revision ? deployment.count.figures : undefined;
  }

  /** The values that a script gets with `run --with`. Throws `Refused`. */
  valuesFor(name: string): Promise<SettingValues> {
    const deployment = this.deployments.get(name);
    if (!(deployment instanceof HostDeployment && (deployment.holding.revision || deployment.settings.held)))
      throw new Refused("NotFound", `This host does not have the deployment ${name}, and so has none of its settings.`);
    return valuesOf(deployment.settings.held);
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
      const { sealing, trust } = this.parts;
      if (trust.setting?.length) await sealing.prepare();
      try {
        const receipt = await askControl<ReportReceipt | null>(server, "deployed", this.standing(), REPORT_MS);
        if (receipt?.wantsClaim) askControl(server, "sealing", sealing.claim, REPORT_MS).catch(ignore);
        return true;
      } catch {
        return false;
      }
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
    for (const each of [...this.deployments.values(), this.nodeSettings]) each.stop();
  }

  private review(): void {
    if (this.stopped) return;
    for (const each of [...this.deployments.values(), this.nodeSettings]) each.review();
    for (const listener of this.keyListeners) listener();
    void this.report();
  }

  private recipientOf({ name, action }: Order): { obey(order: Order): void } | undefined {
    if (name === NODE_SETTINGS) return this.nodeSettings;
    if (!isRolloutName(name)) return undefined;
    const own = deploymentOf(name);
    // A name takes memory before anything is verified, so only so many are let in.
    const deployment = this.deployments.get(own) ?? (action === "take" && this.hasRoom() ? this.add(own) : undefined);
    return own !== name && deployment instanceof HostDeployment ? deployment.settings : deployment;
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
    const settings = [...this.deployments.values()].flatMap((each) =>
      each instanceof HostDeployment ? each.settings : [],
    );
    const holdings = [...this.deployments.values(), ...settings, this.nodeSettings]
      .map(({ holding }) => holding)
      .filter((holding) => holding.sequence || !idle(holding))
      .sort((a, b) => idle(a) - idle(b) || b.sequence - a.sequence);
    const unable = this.parts.trust.setting?.length ? undefined : NO_TRUST;
    return {
      ...readReport({ unable, holdings, level: SETTINGS_LEVEL, sealing: this.parts.sealing.claim }),
      serial: ++this.serial,
    };
  }
}
