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

/** One connection to a port, until it is known whose it is and where it leads. A step that throws has the cause. */
export class PortVisitor {
  /** What it has sent already. */
  early: Uint8Array = EMPTY;
  private readonly undo: (() => void)[] = [];

  constructor(
    private readonly socket: DuplexSocket,
    public ends: Ends,
  ) {}

  get address(): string {
    return this.ends.source.host;
  }

  /** `trustProxy`, and the limits. False if there is no room. */
  async admit({ trustProxy }: Exposure): Promise<boolean> {
    const proxied = anyOf(trustProxy)(this.address);
    if (!this.hold(admitVisitor(this.address, proxied))) return false;
    this.socket.pause();
    if (!proxied) return true;
    // A proxy must send it. A service may speak first, so nothing could be told from silence.
    const { value, rest } = await readPreface(this.socket, parseProxyEnds);
    if (value === undefined) throw new Error("it is in `trustProxy`, and sent no PROXY header");
    this.early = rest;
    if (value !== "local") this.ends = value;
    return this.hold(value === "local" ? ignore : admitFrom(this.address));
  }

  /** For a `tls://` port: the first of these that takes the name in the ClientHello. */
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
