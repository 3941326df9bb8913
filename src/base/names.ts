export type Role = "server" | "client";

/** A node, as its certificate and its connection identify it. Names are lower case. */
export interface Peer {
  readonly name: string;
  readonly address: string;
  readonly role: Role;
}

/** The name of the first server, and the word for "the server" in paths and rules. No client may have it. */
export const SERVER = "server";

/** The verbs that a handler can answer. */
export const VERBS: readonly string[] = ["get", "head", "post", "put", "patch", "delete", "options"];

/** The verbs that a forward passes on: all that `Bun.serve` takes, except CONNECT. */
export const METHODS: readonly string[] = [
  ...VERBS,
  ...`acl bind checkout copy link lock m-search merge mkactivity mkcalendar mkcol move notify propfind proppatch purge
    query rebind report search source subscribe trace unbind unlink unlock unsubscribe`.split(/\s+/),
];

/** The verb of a TCP connection. No front takes it. */
export const CONNECT = "connect";

const IS_NOUN = /^[^/.-]*$/;

export function toNoun(text: string): string {
  return IS_NOUN.test(text) ? text : text.replace(/[/.-]/g, "_");
}

/** `*` matches any run of characters. Scans once from the left, so no pattern can make it backtrack. */
export function globMatcher(glob: string): (text: string) => boolean {
  const parts = glob.split("*");
  const first = parts.shift() ?? "";
  const last = parts.pop();
  if (last === undefined) return (text) => glob === text;
  return (text) => {
    if (!text.startsWith(first)) return false;
    let at = first.length;
    for (const part of parts) {
      const found = text.indexOf(part, at);
      if (found < 0) return false;
      at = found + part.length;
    }
    return text.length - at >= last.length && text.endsWith(last);
  };
}

export function matchesGlob(glob: string, text: string): boolean {
  return globMatcher(glob)(text);
}

/** One value that servers share. Of two versions, the later holds. */
export interface Stamped {
  readonly name: string;
  /** The value is null once it has been removed. */
  readonly value: string | null;
  readonly stamp: number;
}

export function isLater(ours: Stamped, theirs: Stamped): boolean {
  return ours.stamp === theirs.stamp ? (ours.value ?? "") > (theirs.value ?? "") : ours.stamp > theirs.stamp;
}

/** What servers in a cluster share about a name. Two versions merge by taking the larger of each number. */
export interface NameState {
  readonly name: string;
  readonly role: Role;
  /** Certificates and invites of an earlier generation are revoked. */
  readonly generation: number;
  /** The latest generation that was issued or invited; -1 for a name that was only seen. */
  readonly granted: number;
}

/** The rule is strict because a deployment's name is also the name of a folder on each host. */
export function isDeploymentName(name: unknown): name is string {
  return typeof name === "string" && /^[a-z\d][a-z\d_-]{0,62}$/.test(name);
}

/** The target of a call for the node's own nouns. It is also the start of their paths at its front. */
export const SELF = "/self";
