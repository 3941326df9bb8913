import { inParallel } from "../base/wait.ts";
import { askControl } from "../event/create.ts";
import type { Pipe } from "../pipe/pipe.ts";
import type { PipeTable } from "./pipe-table.ts";

/** Which of a server's clients know where it will be. */
export interface MoveNews {
  /** A new address has worked for them, and they have given up the old. */
  readonly moved: string[];
  /** They have stored the new addresses beside the old. */
  readonly told: string[];
  /** Too old, or unable to store them. */
  readonly untold: string[];
}

/** For a client to try each of the addresses. */
const ANSWER_MS = 20_000;

/** On a server: tells its clients the addresses of `ca move`. */
export class MoveAnnouncer {
  constructor(
    private readonly pipes: PipeTable,
    private readonly addresses: () => readonly string[] | undefined,
  ) {}

  async tell(pipe: Pipe): Promise<keyof MoveNews> {
    const servers = this.addresses();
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
