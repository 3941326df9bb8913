import { join } from "node:path";
import type { IdentityPaths } from "../identity/identity.ts";
import { HeldState } from "../storage/held-state.ts";
import type { Succession } from "./succession.ts";

/** On the server that has the CA's key, until a change ends: the new CA's key and certificate. */
export const NEXT_CA_KEY = "ca.next.key.pem";

/** A node's key and certificate under one CA, all as PEM. */
export interface IdentityUnderCa {
  readonly ca: string;
  readonly key: string;
  readonly cert: string;
}

export type CaSide = "old" | "next";

/** `restpipe.ROLE.rotation.json`. */
export interface NodeRotationState {
  /** Until a change ends, the node keeps an identity under each CA, and either may be the one in its files. */
  readonly both?: Readonly<Record<CaSide, IdentityUnderCa>> | undefined;
  /** The keys of the CAs that it has left, by the key of the one that followed. */
  readonly left?: Readonly<Record<string, string>> | undefined;
  /** The finished changes that its server has told it of. They are checked when they are used. */
  readonly lineage?: readonly Succession[] | undefined;
}

export function rotationFileOf({ role }: Pick<IdentityPaths, "role">): string {
  return `restpipe.${role}.rotation.json`;
}

export function openRotationFile(paths: Pick<IdentityPaths, "role" | "dir">): HeldState<NodeRotationState> {
  return new HeldState(join(paths.dir, rotationFileOf(paths)), undefined, true);
}
