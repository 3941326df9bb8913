import type { Peer } from "../base/names.ts";
import type { PipeEvent, Reply } from "./types.ts";

/** An event as a mount sees it: `path` is what follows the noun, and is empty or starts with a slash. */
export interface MountEvent extends PipeEvent {
  /** The node that made the call. */
  origin: Peer;
  /** The front path of the noun, such as `/client/web1/app`. It is empty for a site, which has the noun at its root. */
  base: string;
}

/** A noun served with no code. */
export interface Mount {
  readonly kind: "files" | "http" | "tcp" | "udp";
  readonly verbs: readonly string[];
  route(event: MountEvent): Promise<Reply>;
}
