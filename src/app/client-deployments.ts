import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Settings } from "../config/table.ts";
import { readTrusted } from "../config/trust.ts";
import { DEPLOYMENTS_FOLDER, RUNS_FOLDER, UPGRADE_FOLDER } from "../deploy/folders.ts";
import type { AgentClient, DeployAgent } from "../deploy/host/agent.ts";
import type { Order } from "../deploy/messages.ts";
import { MESSAGE_BYTES } from "../deploy/messages.ts";
import type { BufferBudget } from "../event/buffer-budget.ts";
import { RUN_PATH } from "../event/deployed-code.ts";
import { question } from "../event/route-table.ts";
import type { Route } from "../event/types.ts";
import type { Handlers } from "../handlers/handlers.ts";
import type { Readings } from "../telemetry/metrics.ts";

/** A client's deployments and scripts. Until it has one, this loads no code and touches no disk. */
export class ClientDeployments {
  private agent: DeployAgent | undefined;
  private opening: Promise<DeployAgent> | undefined;
  private stopped = false;

  constructor(
    private settings: Settings,
    private readonly handlers: Handlers,
    private readonly buffers: BufferBudget,
    private readonly client: Omit<AgentClient, "runner">,
  ) {}

  /** Runs the revisions that it had, with no server. Throws `UserError` for a first start with keys that cannot be read. */
  async start(): Promise<void> {
    const used = [DEPLOYMENTS_FOLDER, RUNS_FOLDER, UPGRADE_FOLDER].some((name) =>
      existsSync(join(this.settings.dir, name)),
    );
    if (used) await this.open();
    else readTrusted(this.settings.trust);
  }

  readonly orders: Route = question<Order[]>(async (orders) => (await this.open()).obey(orders), MESSAGE_BYTES);

  /** The node answers scripts itself, ahead of its handlers. */
  answering(own: Route): Route {
    return (event) => (event.path === RUN_PATH ? this.open().then(({ runs }) => runs.route(event)) : own(event));
  }

  connected(): void {
    void this.agent?.report();
  }

  /** Throws `UserError`, and then changes nothing. */
  reload({ trust }: Settings): void {
    readTrusted(trust);
    this.settings = { ...this.settings, trust };
    this.agent?.useTrust(trust);
  }

  readings(): Readings {
    return this.agent?.readings() ?? {};
  }

  stop(): void {
    this.stopped = true;
    this.agent?.stop();
  }

  private open(): Promise<DeployAgent> {
    this.opening ??= (async () => {
      const { DeployAgent } = await import("../deploy/host/agent.ts");
      const { codeRunner } = await import("../handlers/isolate/deployed.ts");
      const { settings, handlers, buffers } = this;
      this.agent = new DeployAgent(settings, { ...this.client, runner: codeRunner(handlers, settings, buffers) });
      if (this.stopped) this.agent.stop();
      return this.agent;
    })();
    return this.opening;
  }
}
