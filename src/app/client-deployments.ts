import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Settings } from "../config/table.ts";
import { readTrusted } from "../config/trust.ts";
import { DEPLOYMENTS_FOLDER, RUNS_FOLDER, UPGRADE_FOLDER } from "../deploy/folders.ts";
import type { AgentClient, DeployAgent } from "../deploy/host/agent.ts";
import type { ScriptRuns } from "../deploy/host/runs.ts";
import type { HostIdentity } from "../deploy/host/sealing-key.ts";
import type { Order } from "../deploy/messages.ts";
import { MESSAGE_BYTES } from "../deploy/messages.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import { RESTART_PATH, RUN_PATH } from "../event/deployed-code.ts";
import { question } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { Handlers } from "../handlers/handlers.ts";
import type { Readings } from "../telemetry/metrics.ts";

/** A client's deployments and scripts. Until it trusts a key or is sent one, this loads no code and touches no disk. */
export class ClientDeployments {
  private agent: DeployAgent | undefined;
  private opening: Promise<{ agent: DeployAgent; runs: ScriptRuns }> | undefined;
  private stopped = false;

  constructor(
    private settings: Settings,
    private readonly handlers: Handlers,
    private readonly buffers: BufferBudget,
    private readonly client: Omit<AgentClient, "runner" | "disk" | "sealing"> & {
      identity(): HostIdentity | undefined;
    },
  ) {}

  /** Runs the revisions that it had, with no server. Throws `UserError` for a first start with keys that cannot be read. */
  async start(): Promise<void> {
    const used = [DEPLOYMENTS_FOLDER, RUNS_FOLDER, UPGRADE_FOLDER].some((name) =>
      existsSync(join(this.settings.dir, name)),
    );
    if (!used) readTrusted(this.settings.trust);
    // The record of scripts must be on the disk before that is full.
    if (used || this.settings.trust?.length) await this.open();
  }

  readonly orders: Route = question<Order[]>(async (orders) => (await this.open()).agent.obey(orders), MESSAGE_BYTES);

  readonly figures: Route = question<string>((name) => this.agent?.figuresOf(name));

  /** The node answers scripts and restarts itself, ahead of its handlers. */
  answering(own: Route): Route {
    return (event) => {
      if (event.path === RUN_PATH) return this.open().then(({ runs }) => runs.route(event));
      return event.path === RESTART_PATH ? this.open().then(({ agent }) => agent.restart(event)) : own(event);
    };
  }

  /** The operators' keys that are in force, or nothing on a host that has no `--trust`. */
  async trustedKeys(): Promise<ReadonlySet<string> | undefined> {
    return this.settings.trust?.length ? (await this.open()).agent.parts.trust.current() : undefined;
  }

  connected(): void {
    void this.agent?.report();
  }

  /** Throws `UserError`, and then changes nothing. */
  reload({ trust }: Settings): void {
    readTrusted(trust);
    this.settings = { ...this.settings, trust };
    this.agent?.useTrust(trust);
    if (trust?.length) void this.open();
  }

  readings(): Readings {
    return this.agent?.readings() ?? {};
  }

  stop(): void {
    this.stopped = true;
    this.agent?.stop();
  }

  private open(): NonNullable<ClientDeployments["opening"]> {
    this.opening ??= (async () => {
      const { DeployAgent } = await import("../deploy/host/agent.ts");
      const { REAL_DISK } = await import("../deploy/host/parts.ts");
      const { ScriptRuns } = await import("../deploy/host/runs.ts");
      const { SealingKey } = await import("../deploy/host/sealing-key.ts");
      const { codeRunner } = await import("../handlers/isolate/deployed.ts");
      const { settings, handlers, buffers } = this;
      const runner = codeRunner(handlers, settings, buffers);
      const sealing = new SealingKey(settings.dir, this.client.identity);
      const agent = new DeployAgent(settings, { ...this.client, runner, sealing, disk: REAL_DISK });
      const runs = new ScriptRuns(join(settings.dir, RUNS_FOLDER), agent.parts, (name) => agent.valuesFor(name));
      agent.keyListeners.push(() => runs.review());
      this.agent = agent;
      if (this.stopped) agent.stop();
      return { agent, runs };
    })();
    return this.opening;
  }
}
