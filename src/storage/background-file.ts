import { PRIVATE, replaceFileLater } from "./files.ts";
import { REAL_FILES } from "./state-file.ts";
import { readVersioned, versioned } from "./versioned.ts";

/** A small, versioned JSON file that a node can do without, and that it writes with no sync on its own thread. */
export class BackgroundFile<Value extends object> {
  private writing: Promise<boolean> = Promise.resolve(true);
  /** The value that is to be written next. */
  private waiting: Value | undefined;

  constructor(private readonly path: string) {}

  /** Returns nothing if the file is missing, damaged or from a newer restpipe. */
  read(): Value | undefined {
    try {
      return readVersioned<Value>(REAL_FILES.read(this.path) ?? null);
    } catch {
      return undefined;
    }
  }

  /** Of the values that come while one is being written, only the last is. Resolves with whether the disk took it. */
  write(value: Value): Promise<boolean> {
    if (!this.waiting) this.writing = this.writing.then(() => this.writeWaiting());
    this.waiting = value;
    return this.writing;
  }

  /** Resolves when nothing is left to write. */
  async settled(): Promise<void> {
    await this.writing;
  }

  private writeWaiting(): Promise<boolean> {
    const text = versioned(this.waiting as Value);
    this.waiting = undefined;
    return replaceFileLater(this.path, text, PRIVATE).then(
      () => true,
      () => false,
    );
  }
}
