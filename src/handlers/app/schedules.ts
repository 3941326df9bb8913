import { join } from "node:path";
import type { Settings } from "../../config/table.ts";
import type { ScheduleStatus } from "../../event/schedule-status.ts";
import type { Route } from "../../event/types.ts";
import type { OwnedMethod } from "../code.ts";
import type { Scheduler } from "./scheduler.ts";

/** A node's schedules. Until a method has one, this loads no code and touches no disk. */
export class Schedules {
  /** They hear when `statuses` has changed. */
  readonly listeners: (() => void)[] = [];
  private scheduler: Scheduler | undefined;
  private opening: Promise<void> | undefined;
  private methods: readonly OwnedMethod[] = [];
  private state: "waiting" | "started" | "stopped" = "waiting";

  constructor(
    private readonly settings: Pick<Settings, "dir" | "role">,
    private readonly route: Route,
  ) {}

  get statuses(): ScheduleStatus[] {
    return this.scheduler?.statuses ?? [];
  }

  /** Call it once the node has its state directory, and its code can call other nodes. */
  start(): void {
    this.state = "started";
    this.use(this.methods);
  }

  /** `methods` are all that are in force. */
  use(methods: readonly OwnedMethod[]): void {
    this.methods = methods;
    if (this.state !== "started") return;
    this.scheduler?.use(methods);
    if (methods.some(({ schedule }) => schedule)) this.opening ??= this.open();
  }

  /** Starts no more runs. Resolves when what is known of them is on the disk. */
  async stop(): Promise<void> {
    this.state = "stopped";
    await this.scheduler?.stop();
  }

  private async open(): Promise<void> {
    const { Scheduler, scheduleFile } = await import("./scheduler.ts");
    if (this.state !== "started") return;
    const { dir, role } = this.settings;
    this.scheduler = new Scheduler(scheduleFile(join(dir, `restpipe.${role}.schedules.json`)), this.route, () => {
      for (const listener of this.listeners) listener();
    });
    this.scheduler.use(this.methods);
  }
}
