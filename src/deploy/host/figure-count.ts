import type { CodeSlot, DeploymentFigures } from "../../event/deployed-code.ts";

/** A deployment's figures since its present revision or the canary began, or the node started, whichever was last. */
export class FigureCount {
  private canary: number | undefined;
  private start: DeploymentFigures = { calls: 0, errors: 0, restarts: 0 };

  constructor(private readonly slot: Pick<CodeSlot, "figures">) {}

  get figures(): DeploymentFigures {
    const { calls, errors, restarts } = this.slot.figures;
    const { start } = this;
    return { calls: calls - start.calls, errors: errors - start.errors, restarts: restarts - start.restarts };
  }

  /** The host has taken a statement. `canary` is the sequence with which the canary that stands began, if one does. */
  taken(canary: number | undefined, isNewRevision: boolean): void {
    if (!isNewRevision && canary === this.canary) return;
    this.canary = canary;
    this.start = { ...this.slot.figures };
  }
}
