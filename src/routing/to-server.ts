import { askControl } from "../event/create.ts";
import type { Route } from "../event/types.ts";
import type { Search } from "./pipe-table.ts";
import { ANY, type PipeTable } from "./pipe-table.ts";
import type { Intent } from "./router.ts";
import { isFanOut } from "./router.ts";

/** On a client: every call goes to the server, which alone knows the other clients. */
export class ToServer {
  private readonly search: Search = {
    absent: "There is no pipe to the server",
    keys: () => [ANY],
    find: async () => {
      const pipe = this.pipes.newest();
      return pipe && ((event) => pipe.call(event));
    },
  };

  constructor(
    private readonly pipes: PipeTable,
    private readonly timeoutMs: number,
  ) {}

  readonly route: Route = (event) => this.pipes.newest()?.call(event) ?? this.pipes.deliver(event, this.search);

  /** A control question, or nothing while there is no server that could answer it. */
  ask<Answer>(path: string, argument: unknown): Promise<Answer> | undefined {
    const pipe = this.pipes.newest();
    return pipe?.protocol === 2 ? askControl<Answer>((event) => pipe.call(event), path, argument) : undefined;
  }

  async targetsOf({ verb, path, target }: Intent): Promise<string[]> {
    return isFanOut(target) ? askControl(this.route, "targets", { verb, path, target }, this.timeoutMs) : [target];
  }

  async isDue({ verb, path, target }: Intent): Promise<boolean> {
    const asked = target ? this.ask<boolean>("due", { verb, path, target }) : undefined;
    return asked?.catch(() => false) ?? this.pipes.newest() !== undefined;
  }
}
