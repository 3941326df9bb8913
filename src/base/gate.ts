/** Lets `limit` holders in at once, in order of arrival, with a bounded queue behind them. */
export class Gate {
  private running = 0;
  private waiting: Set<() => void> | undefined;

  constructor(
    public limit: number,
    private readonly queueLimit: number,
  ) {}

  /** Enters now if there is room. */
  tryEnter(): boolean {
    if (this.running >= this.limit || this.waiting?.size) return false;
    this.running++;
    return true;
  }

  /** Queues for a turn. `onGiveUp` gets a function that leaves the queue. After `entered`, and only then, call `leave`. */
  enter(onGiveUp?: (giveUp: () => void) => void): Promise<"entered" | "full" | "gave-up"> {
    if (this.tryEnter()) return Promise.resolve("entered");
    this.waiting ??= new Set();
    const { waiting } = this;
    if (waiting.size >= this.queueLimit) return Promise.resolve("full");
    return new Promise((resolve) => {
      const turn = (): void => resolve("entered");
      waiting.add(turn);
      onGiveUp?.(() => waiting.delete(turn) && resolve("gave-up"));
    });
  }

  readonly leave = (): void => {
    this.running--;
    if (!this.waiting?.size) return;
    for (const turn of this.waiting) {
      if (this.running >= this.limit) return;
      this.waiting.delete(turn);
      this.running++;
      turn();
    }
  };
}
