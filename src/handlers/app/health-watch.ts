/** A healthy app is asked this often, and one that has just failed is asked again sooner. */
export const HEALTH_MS = { usually: 5000, afterFailure: 1000 };
/** One failure may be a blip. These many in a row make the app count as not working, and then restart it. */
const FAILURES = { reported: 2, restart: 5 };

export interface HealthListener {
  /** The app has stopped working, for this cause, or with none it works again. */
  changed(cause: string | undefined): void;
  /** The watch is over, and the app is to be restarted. */
  gaveUp(cause: string): void;
}

/** Asks an open app's `health_hook` until it is stopped. */
export class HealthWatch {
  private timer: Timer | undefined;
  private failures = 0;
  private stopped = false;

  /** `ask` resolves with why the app is not working, or with nothing. */
  constructor(
    private readonly ask: () => Promise<string | undefined>,
    private readonly listener: HealthListener,
  ) {
    this.askAfter(0);
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  private askAfter(ms: number): void {
    this.timer = setTimeout(async () => this.hear(await this.ask()), ms).unref();
  }

  private hear(cause: string | undefined): void {
    if (this.stopped) return;
    this.failures = cause ? this.failures + 1 : 0;
    if (!cause || this.failures >= FAILURES.reported) this.listener.changed(cause);
    if (cause && this.failures >= FAILURES.restart) this.listener.gaveUp(cause);
    else this.askAfter(cause ? HEALTH_MS.afterFailure : HEALTH_MS.usually);
  }
}
