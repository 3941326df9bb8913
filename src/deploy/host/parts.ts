import { existsSync, readdirSync } from "node:fs";
import type { Facts } from "../../base/facts.ts";
import type { CodeRunner } from "../../event/deployed-code.ts";
import type { Route } from "../../event/types.ts";
import { ensureDir } from "../../storage/files.ts";
import { type FileAccess, REAL_FILES } from "../../storage/state-file.ts";
import type { SealingKey } from "./sealing-key.ts";
import type { HostTrust } from "./trust.ts";
import { damageIn, removeRevision, revisionsIn, unpackRevision } from "./unpack.ts";

/** All that deployments do to a host's disk. The model test puts another in its place. */
export interface HostDisk {
  readonly files: FileAccess;
  namesIn(dir: string): string[];
  ensureDir(dir: string): void;
  readonly unpackRevision: typeof unpackRevision;
  readonly damageIn: typeof damageIn;
  readonly revisionsIn: typeof revisionsIn;
  readonly removeRevision: typeof removeRevision;
}

export const REAL_DISK: HostDisk = {
  files: REAL_FILES,
  namesIn: (dir) => (existsSync(dir) ? readdirSync(dir) : []),
  ensureDir: (dir) => (existsSync(dir) ? undefined : ensureDir(dir)),
  unpackRevision,
  damageIn,
  revisionsIn,
  removeRevision,
};

/** A host's facts as they are now, and the keys that one deployment's hook gives. */
export interface FactsSnapshot {
  readonly all: Facts;
  readonly given: readonly string[];
}

/** What a deployment, an upgrade or a script needs of its host. */
export interface HostParts {
  readonly trust: HostTrust;
  readonly runner: CodeRunner;
  readonly disk: HostDisk;
  readonly sealing: Pick<SealingKey, "claim" | "prepare" | "unseal">;
  /** The name in the host's certificate. */
  name(): string;
  factsFor(deployment: string): Promise<FactsSnapshot>;
  /** Returns a route over the pipe that is open now. It is the same function for as long as that pipe stays open. */
  server(): Route | undefined;
  /** Tells the server how things stand. Resolves with whether it has heard. */
  report(): Promise<boolean>;
  /** Whether a new binary, or new settings of the node, are being tried. */
  nodeIsOnTrial(): boolean;
  /** The folders of all the revisions on the host. */
  revisions(): string[];
}
