import { kindOf, messageOf } from "../base/errors.ts";
import { type FileAccess, StateFile } from "./state-file.ts";

/** A `StateFile` and its value. When the disk takes no writes, this process can still go by what it would have written. */
export class HeldState<State extends object> {
  state: Partial<State> = {};
  /** Why the file could not be read. */
  fault: string | undefined;
  /** The same, if the file is from a newer restpipe, and so must be left alone. */
  obstacle: string | undefined;
  private readonly file: StateFile<Partial<State>>;

  /** `mend` says that this process owns the file, and so may repair it. */
  constructor(path: string, files?: FileAccess, mend = false) {
    this.file = new StateFile(path, files);
    this.read(mend);
  }

  /** Another process may have written the file. */
  read(mend = false): void {
    try {
      this.state = (mend ? this.file.open() : this.file.read()) ?? {};
    } catch (error) {
      this.state = {};
      this.fault = messageOf(error);
      if (kindOf(error) === "newer") this.obstacle = this.fault;
    }
  }

  /** Throws `UserError`, and then changes nothing. */
  save(changes: Partial<State>): void {
    const state = { ...this.state, ...changes };
    this.file.write(state);
    this.state = state;
  }

  /** Keeps the change only in memory if the write fails. */
  trySave(changes: Partial<State>): void {
    try {
      this.save(changes);
    } catch {
      this.state = { ...this.state, ...changes };
    }
  }
}
