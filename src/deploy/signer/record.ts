import { accessSync, constants, existsSync, mkdirSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { StateFile } from "../../storage/state-file.ts";
import { fingerprintOfFleet } from "../statement.ts";

const FILE = "restpipe-signer.json";
/** Each deployment keeps this many. A server keeps four revisions, but many statements may have come between them. */
const MOST_ENTRIES = 100;
const MOST_FLEETS = 100;
const MOST_SEALING_KEYS = 100_000;

/** One statement that was signed on this machine. */
export interface SignedEntry {
  readonly sequence: number;
  readonly content: string;
  /** The version of restpipe, if it is an upgrade. */
  readonly release?: string | undefined;
  /** The digest of the deployment's tracks, if it had any. `content` is always that of the stable one. */
  readonly tracks?: string | undefined;
  /** A mark of each of those tracks. */
  readonly marks?: readonly string[] | undefined;
  /**
   * `signed` until the server has accepted it, and `sent` until its rollout has been seen to end. One that a rollback has
   * gone back past is `withdrawn`.
   */
  readonly fate: "signed" | "sent" | "good" | "stopped" | "withdrawn";
}

interface KnownFleet {
  /** The public keys of its CAs. */
  readonly keys: readonly string[];
  /** The addresses at which its front has been used. */
  readonly fronts: readonly string[];
  /** By name, oldest first. */
  readonly deployments: Readonly<Record<string, readonly SignedEntry[]>>;
  /** By host: the key that secrets were last sealed to. */
  readonly sealingKeys?: Readonly<Record<string, string>>;
}

/** `restpipe-signer.json`. The fleet that was used last is last. */
interface SignerState {
  readonly fleets: readonly KnownFleet[];
}

function isWritable(dir: string): boolean {
  try {
    mkdirSync(dir, { recursive: true, mode: 0o700 });
    accessSync(dir, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** It is in the user's own state. Where that cannot be written, it is beside the key's file, if there is one. */
function recordPath(keyFile: string | undefined): string | undefined {
  const { XDG_STATE_HOME: given } = process.env;
  const own = join(given?.startsWith("/") ? given : join(homedir(), ".local/state"), "restpipe-signer");
  const dirs = [own, ...(keyFile ? [dirname(keyFile)] : [])];
  const dir = dirs.find((each) => existsSync(join(each, FILE)) || isWritable(each));
  return dir && join(dir, FILE);
}

/** What has been signed on this machine, and for which fleets. A server's word is held against it. */
export class SignerRecord {
  private readonly file: StateFile<SignerState> | undefined;

  constructor(keyFile: string | undefined) {
    const path = recordPath(keyFile);
    this.file = path ? new StateFile(path) : undefined;
  }

  get path(): string | undefined {
    return this.file?.path;
  }

  /** The fleet that was last seen at this front, or else one that shares a CA with these. Throws `UserError`. */
  expectedAt(front: string, keys: readonly string[]): readonly string[] | undefined {
    const fleets = this.read();
    const atFront = fleets.find(({ fronts }) => fronts.includes(front));
    return (atFront ?? fleets.find((each) => isSame(each, keys)) ?? fleets.find((each) => overlaps(each, keys)))?.keys;
  }

  /** A fleet that has gained or lost a CA keeps its deployments. Throws `UserError`. */
  rememberFleet(front: string, keys: readonly string[]): void {
    const fleets = this.read();
    const old =
      fleets.find((each) => isSame(each, keys)) ??
      fleets.find((each) => each.fronts.includes(front) && overlaps(each, keys));
    if (old?.fronts.includes(front) && isSame(old, keys)) return;
    const others = fleets
      .filter((each) => each !== old)
      .map((each) => ({ ...each, fronts: each.fronts.filter((other) => other !== front) }));
    const fronts = [...new Set([...(old?.fronts ?? []), front])].slice(-MOST_FLEETS);
    this.file?.write({
      fleets: [...others, { deployments: {}, ...old, keys, fronts }].slice(-MOST_FLEETS),
    });
  }

  /** The fleet has changed its CA, and keeps all that is known of it. Throws `UserError`. */
  followFleet(before: readonly string[], keys: readonly string[]): void {
    if (!this.read().some((each) => isSame(each, keys))) this.update(before, () => ({ keys }));
  }

  /** Oldest first. A fleet whose CAs have just changed has those that it had before. Throws `UserError`. */
  entriesOf(keys: readonly string[], name: string): readonly SignedEntry[] {
    const deployments = this.fleetWith(keys)?.deployments ?? {};
    return (Object.hasOwn(deployments, name) && deployments[name]) || [];
  }

  /** The file is read anew, since another command may have written it. Nothing is kept for a fleet that is not remembered. */
  change(
    keys: readonly string[],
    name: string,
    decide: (entries: readonly SignedEntry[]) => readonly SignedEntry[],
  ): void {
    const entries = decide(this.entriesOf(keys, name)).slice(-MOST_ENTRIES);
    this.update(keys, ({ deployments }) => ({ deployments: { ...deployments, [name]: entries } }));
  }

  /** By host. Throws `UserError`. */
  sealingKeysOf(keys: readonly string[]): Map<string, string> {
    return new Map(Object.entries(this.fleetWith(keys)?.sealingKeys ?? {}));
  }

  /** Throws `UserError`. */
  rememberSealingKeys(keys: readonly string[], byHost: ReadonlyMap<string, string>): void {
    const all = [...new Map([...this.sealingKeysOf(keys), ...byHost])].slice(-MOST_SEALING_KEYS);
    if (byHost.size) this.update(keys, () => ({ sealingKeys: Object.fromEntries(all) }));
  }

  private fleetWith(keys: readonly string[]): KnownFleet | undefined {
    const fleets = this.read();
    return fleets.find((each) => isSame(each, keys)) ?? fleets.find((each) => overlaps(each, keys));
  }

  private update(keys: readonly string[], changes: (fleet: KnownFleet) => Partial<KnownFleet>): void {
    const fleets = this.read();
    const fleet = fleets.find((each) => isSame(each, keys));
    if (fleet)
      this.file?.write({ fleets: [...fleets.filter((each) => each !== fleet), { ...fleet, ...changes(fleet) }] });
  }

  private read(): readonly KnownFleet[] {
    return this.file?.read()?.fleets ?? [];
  }
}

function isSame(fleet: KnownFleet, keys: readonly string[]): boolean {
  return fingerprintOfFleet(fleet.keys) === fingerprintOfFleet(keys);
}

function overlaps(fleet: KnownFleet, keys: readonly string[]): boolean {
  return fleet.keys.some((key) => keys.includes(key));
}
