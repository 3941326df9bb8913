import { ignore } from "../base/errors.ts";
import { anyOf } from "../base/networks.ts";
import type { Exposure } from "../config/exposure.ts";
import { EMPTY } from "../event/body.ts";
import type { Ends } from "../event/ends.ts";
import { parseProxyEnds } from "../transport/proxy/proxy-protocol.ts";
import type { DuplexSocket } from "../transport/stream-socket.ts";
import { parseServerName, UNRECOGNIZED_NAME } from "../transport/tls/client-hello.ts";
import { targetAt } from "./hosts.ts";
import { readPreface } from "./preface.ts";
import { admitFrom, admitVisitor } from "./visitors.ts";

/**
 * One connection to a port, until it is known whose it is and where it leads. If a step throws, the error's message is
 * the cause of the refusal.
 */
export class PortVisitor {
  /** The bytes that have been read from the visitor already, and are still to be passed on. */
  early: Uint8Array = EMPTY;
  private readonly undo: (() => void)[] = [];

  constructor(
    private readonly socket: DuplexSocket,
    public ends: Ends,
  ) {}

  get address(): string {
    return this.ends.source.host;
  }

  /** Applies `trustProxy` and the limits on visitors. Returns false if there is no room. */
  async admit({ trustProxy }: Exposure): Promise<boolean> {
    const proxied = anyOf(trustProxy)(this.address);
    if (!this.hold(admitVisitor(this.address, proxied))) return false;
    this.socket.pause();
    if (!proxied) return true;
    // A proxy must send a PROXY header. It cannot be optional, because a service may speak first, and so a silent
    // connection would not show whether a header is still to come.
    const { value, rest } = await readPreface(this.socket, parseProxyEnds);
    if (value === undefined) throw new Error("it is in `trustProxy`, and sent no PROXY header");
    this.early = rest;
    if (value !== "local") this.ends = value;
    return this.hold(value === "local" ? ignore : admitFrom(this.address));
  }

  /** Chooses the first exposure that takes the name in the ClientHello. It is used for a `tls://` port. */
  async choose(exposures: readonly Exposure[]): Promise<{ exposure: Exposure; target: string }> {
    const { value: name, rest } = await readPreface(this.socket, parseServerName, this.early);
    this.early = rest;
    for (const exposure of exposures) {
      const target = targetAt(exposure, name, []);
      if (target !== undefined) return { exposure, target };
    }
    await this.socket.write(UNRECOGNIZED_NAME);
    this.socket.close();
    throw new Error(name ? `no "host" there fits ${name}` : "it names no server");
  }

  leave(): void {
    for (const each of this.undo.splice(0)) each();
  }

  private hold(leave: (() => void) | undefined): boolean {
    if (leave) this.undo.push(leave);
    return !!leave;
  }
}
