/**
 * Escapes a name so that it is one token of a subject or a key. Otherwise "." would split it, and "*" or ">" would
 * match other names.
 */
export function escapeName(name: string): string {
  return name.replace(/[^a-z\d-]/g, (char) => `_${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

export type Subjects = ReturnType<typeof subjectsOf>;

/** Every subject of one cluster. docs/cluster.md lists them for NATS permissions. */
export function subjectsOf(cluster: string) {
  return {
    /** Answered by each server that has a pipe with this name. */
    client: (name: string): string => `${cluster}.client.${escapeName(name)}`,
    /** Answered by the server that holds the CA's key. */
    authority: `${cluster}.ca`,
    /** A client has connected to some server. */
    arrived: `${cluster}.arrived`,
    /** Opens a session with this server. */
    server: (id: string): string => `${cluster}.server.${escapeName(id)}`,
    /** In the stream of claims: which server runs a client's deferred event. */
    claim: (sender: string, id: string): string => `${cluster}.claim.${escapeName(sender)}.${escapeName(id)}`,
    claims: `${cluster}.claim.>`,
    session: (id: string): string => `${cluster}.session.${id}`,
  };
}
