import { existsSync, readFileSync } from "node:fs";
import { dirname } from "node:path";
import { causeOf, kindOf, summaryOf, UserError } from "../base/errors.ts";
import { copyPathOf, ensureDir, overwriteFile, PRIVATE, replaceFile } from "./files.ts";
import { parseVersioned, versioned } from "./versioned.ts";

/** Spaces at the end of a file, into which it can grow while the disk is full. */
const SPARE_CHARACTERS = 8 * 1024;

/** All that a `StateFile` does to a disk. Each of these may throw. */
export interface FileAccess {
  read(path: string): string | undefined;
  /** A crash leaves the old text or the new. */
  replace(path: string, text: string): void;
  /** It needs no free space, and a crash may leave neither text. */
  overwrite(path: string, text: string): void;
}

export const REAL_FILES: FileAccess = {
  read: (path) => (existsSync(path) ? readFileSync(path, "utf8") : undefined),
  replace(path, text): void {
    ensureDir(dirname(path));
    replaceFile(path, text, PRIVATE);
  },
  overwrite: overwriteFile,
};

/**
 * A small, versioned JSON file that a node cannot do without. It has a copy beside it, which is written first and stands
 * in when the file is empty, cut short or missing. The copy also makes it safe to write the file in place on a full disk.
 */
export class StateFile<Value extends object> {
  private readonly copyPath: string;

  constructor(
    readonly path: string,
    private readonly files: FileAccess = REAL_FILES,
  ) {
    this.copyPath = copyPathOf(path);
  }

  /** Returns nothing if it has never been written. Throws `UserError`, of the kind `damaged` or `newer`. */
  read(): Value | undefined {
    try {
      return this.parse(this.path) ?? this.parse(this.copyPath);
    } catch (error) {
      const standIn = kindOf(error) === "damaged" && this.soundValueIn(this.copyPath);
      if (!standIn) throw error;
      return standIn;
    }
  }

  /** As `read`, for the process that owns the file: it also makes the file and its copy whole and alike, if it can. */
  open(): Value | undefined {
    const value = this.read();
    const paths = [this.copyPath, this.path];
    for (const path of value ? paths.filter((each) => !Bun.deepEquals(this.soundValueIn(each), value)) : [])
      this.tryToPut(path, value as Value);
    return value;
  }

  /** Throws `UserError`, and then it reads as it did. */
  write(value: Value): void {
    const before = this.soundValueIn(this.path);
    try {
      this.put(this.copyPath, value);
      this.put(this.path, value);
    } catch (error) {
      if (before) this.tryToPut(this.copyPath, before);
      throw new UserError(summaryOf(error), kindOf(error));
    }
  }

  private put(path: string, value: Value): void {
    const text = versioned(value);
    try {
      this.files.replace(path, text + " ".repeat(SPARE_CHARACTERS));
    } catch (error) {
      if (kindOf(error) !== "disk-full" || this.files.read(path) === undefined) throw error;
      this.files.overwrite(path, text);
    }
  }

  private tryToPut(path: string, value: Value): void {
    try {
      this.put(path, value);
    } catch {
      // The other file still has the value, and the next write or start tries again.
    }
  }

  private soundValueIn(path: string): Value | undefined {
    try {
      return this.parse(path);
    } catch {
      return undefined;
    }
  }

  private parse(path: string): Value | undefined {
    let text: string | undefined;
    try {
      text = this.files.read(path);
    } catch (error) {
      throw new UserError(`Cannot read ${path}: ${causeOf(error)}.`, "damaged");
    }
    return text === undefined ? undefined : parseVersioned<Value>(text, path);
  }
}
