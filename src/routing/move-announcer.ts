import { inParallel } from "../base/wait.ts";
import { askControl } from "../event/create.ts";
import type { Pipe } from "../pipe/pipe.ts";
import type { Ledger } from "../storage/ledger.ts";
import { Records } from "../storage/records.ts";
import type { PipeTable } from "./pipe-table.ts";

/** Which of a server's clients know where it will be. */
export interface MoveNews {
  /** The clients for which a new address has worked, and that have given up the old one. */
  readonly moved: string[];
  /** The clients that have stored the new addresses beside the old. */
  readonly told: string[];
  /** The clients that are too old to be told, or could not store the addresses. */
  readonly untold: string[];
}

/** A client has this long to try each of the addresses. */
const ANSWER_MS = 20_000;

/** Where `ca move` has said that the server will be. */
export class NewAddresses {
  readonly records: Records<{ servers: readonly string[] }>;
  /** The name of the one record. */
  readonly name = "servers";

  constructor(ledger: Ledger) {
    this.records = new Records(ledger.declare("notice"));
  }

  get(): readonly string[] | undefined {
    return this.records.get(this.name)?.servers;
  }

  /** Throws `UserError`. */
  set(servers: readonly string[]): void {
    this.records.set(this.name, { servers });
  }
}

/** On a server: tells its clients the addresses of `ca move`. */
export class MoveAnnouncer {
  constructor(
    private readonly pipes: PipeTable,
    private readonly addresses: NewAddresses,
  ) {
    addresses.records.register.listeners.push(() => void this.tellAll());
  }

  async tell(pipe: Pipe): Promise<keyof MoveNews> {
    const servers = this.addresses.get();
    if (!servers || pipe.peerLevel < 3) return "untold";
    return askControl<boolean>((event) => pipe.call(event), "move", servers, ANSWER_MS).then(
      (worked) => (worked ? "moved" : "told"),
      () => "untold",
    );
  }

  async tellAll(): Promise<MoveNews> {
    const news: MoveNews = { moved: [], told: [], untold: [] };
    await inParallel([...this.pipes.all], 256, async (pipe) => news[await this.tell(pipe)].push(pipe.peer.name));
    return news;
  }
}
