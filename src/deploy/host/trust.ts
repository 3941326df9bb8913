import type { X509Certificate } from "node:crypto";
import { join } from "node:path";
import { messageOf } from "../../base/errors.ts";
import { readTrusted, trustFilesOf } from "../../config/trust.ts";
import { Refused } from "../../event/failure.ts";
import { type FileAccess, StateFile } from "../../storage/state-file.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { DEPLOYMENTS_FOLDER } from "../folders.ts";
import type { Signed, Statement } from "../statement.ts";
import { isInFleet, openStatement } from "../statement.ts";

export const NO_TRUST =
  "This host takes no code, because it has no --trust. Start it with --trust and the public key from `restpipe keygen`.";
const FAULT = "--trust";

export function distrustOf(key: string): Refused {
  return new Refused(
    "Denied",
    `This host does not trust the key ${key}. Sign with one that it does, or add this one to its --trust.`,
  );
}

/** `trusted.json`: the keys that the files of `--trust` last had. */
interface KeptKeys {
  readonly setting: readonly string[] | undefined;
  readonly keys: readonly string[];
}

/** Gives the keys of the CAs that the host's own has followed, as far as these operators' keys or the host itself know. */
export type FormerFleet = (trusted: ReadonlySet<string>) => readonly string[];

/** Whose code a host takes. A file of keys is read for each use, so that a script can change it. */
export class HostTrust {
  /** The trusted keys, as they were when they were last read. */
  last: ReadonlySet<string> = new Set();
  private keptText = "";

  constructor(
    public setting: readonly string[] | undefined,
    private readonly chain: () => readonly X509Certificate[],
    private readonly changed: () => void,
    private readonly file: StateFile<KeptKeys>,
    private readonly formerFleet: FormerFleet = () => [],
  ) {}

  /**
   * Reads the trusted keys. While a file of keys cannot be read, the keys that it last had stay trusted, even through a
   * restart, so that a script can mend it.
   */
  current(): ReadonlySet<string> {
    const before = this.last;
    try {
      this.last = readTrusted(this.setting);
      clearFault(FAULT);
      this.keep();
    } catch (error) {
      if (!before.size) this.last = this.kept();
      setFault(
        FAULT,
        `${messageOf(error)}${this.last.size ? "\nUntil it is mended, the keys that it last had are trusted." : ""}`,
      );
    }
    if (!Bun.deepEquals(before, this.last)) this.changed();
    return this.last;
  }

  private keep(): void {
    const text = JSON.stringify([this.setting, [...this.last]]);
    try {
      if (text !== this.keptText && trustFilesOf(this.setting).length)
        this.file.write({ setting: this.setting, keys: [...this.last] });
      this.keptText = text;
    } catch {
      // The write is tried again at the next reading.
    }
  }

  private kept(): Set<string> {
    try {
      const stored = this.file.read();
      return new Set(Bun.deepEquals(stored?.setting, this.setting) ? stored?.keys : []);
    } catch {
      return new Set();
    }
  }

  /** What a trusted key has signed for this fleet. Throws `Refused`. */
  open<Kind extends Statement["kind"]>(signed: Signed, kind: Kind): Statement & { kind: Kind } {
    if (!this.setting?.length) throw new Refused("Denied", NO_TRUST);
    const statement = openStatement(signed, kind);
    if (!this.current().has(signed.key)) throw distrustOf(signed.key);
    const wasInFleet = (): boolean => this.formerFleet(this.last).some((key) => statement.fleet.includes(key));
    if (!isInFleet(statement, this.chain()) && !wasInFleet())
      throw new Refused(
        "Denied",
        "The statement was signed for another fleet, whose CA did not issue this host's certificate.",
      );
    return statement;
  }
}

export function keptKeysIn(stateDir: string, files?: FileAccess): StateFile<KeptKeys> {
  return new StateFile(join(stateDir, DEPLOYMENTS_FOLDER, "trusted.json"), files);
}
