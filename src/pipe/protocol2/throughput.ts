const STRETCH_MS = 20;

/** How fast the streams of one pipe have lately been arriving, all together. */
export class Throughput {
  private since = 0;
  private bytes = 0;
  private last = 0;

  add(bytes: number): void {
    const now = performance.now();
    if (now - this.since >= STRETCH_MS) {
      this.last = this.bytes / (now - this.since);
      this.since = now;
      this.bytes = 0;
    }
    this.bytes += bytes;
  }

  /** Nothing is assumed of a link that has been quiet. */
  get bytesPerMs(): number {
    return performance.now() - this.since < 2 * STRETCH_MS ? this.last : 0;
  }
}
