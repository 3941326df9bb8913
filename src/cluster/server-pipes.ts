import { randomHex } from "../base/random.ts";
import { until, within } from "../base/wait.ts";
import type { Route } from "../event/types.ts";
import type { PipeSettings } from "../pipe/open.ts";
import { type Pipe, type PipeOwner, sinkOf } from "../pipe/pipe.ts";
import { Protocol2Pipe } from "../pipe/protocol2/pipe.ts";
import type { NatsLink } from "./nats-link.ts";
import { SubjectConnection } from "./subject-connection.ts";
import type { Subjects } from "./subjects.ts";

export const ASK_MS = 1500;
const JITTER_MS = 10;
/**
 * When a session is opened, a server that acknowledges promptly adds this word after its subject. Older servers ignore
 * it.
 */
const PROMPT = "prompt";

/** This server's pipes to the other servers. Each server opens its own to call on, and serves those opened to it. */
export class ServerPipes {
  private readonly all = new Map<Pipe, SubjectConnection>();
  private readonly outgoing = new Map<string, Pipe>();
  private readonly opening = new Map<string, Promise<Pipe>>();
  private leaving = false;

  constructor(
    private readonly link: NatsLink,
    private readonly subjects: Subjects,
    private readonly id: string,
    private readonly serve: Route,
    private readonly settings: PipeSettings,
  ) {
    link.subscribe(subjects.server(id), (message) => {
      const [from, remote, style] = message.string().split(" ");
      if (!from || !remote?.startsWith(subjects.session("")) || this.leaving) return;
      if (this.all.values().some((session) => session.isPairedWith(remote))) return;
      const session = this.session();
      session.pair(remote, style === PROMPT);
      this.start(session, from, false, () => {});
      message.respond(style === PROMPT ? `${session.subject} ${PROMPT}` : session.subject);
    });
  }

  /** The open pipe to a server, if there is one. */
  ready(server: string): Pipe | undefined {
    const pipe = this.outgoing.get(server);
    return pipe?.state === "open" ? pipe : undefined;
  }

  /** Rejects if the server does not answer. */
  async to(server: string): Promise<Pipe> {
    const ready = this.ready(server) ?? this.opening.get(server);
    if (ready) return ready;
    const opening = this.open(server).finally(() => this.opening.delete(server));
    this.opening.set(server, opening);
    return opening;
  }

  /** This server's own pipes go last, because an event that it still holds may have to be passed on. */
  async drain(deadline: number): Promise<void> {
    this.leaving = true;
    for (const last of [false, true]) {
      const own = new Set(this.outgoing.values());
      const pipes = [...this.all.keys()].filter((pipe) => last || !own.has(pipe));
      for (const pipe of pipes) pipe.drain("the server is stopping");
      await until(() => pipes.every(({ state }) => state === "closed"), deadline);
    }
  }

  /**
   * Ends all sessions without telling the other servers, since anything published now would go out late, after NATS is
   * back.
   */
  loseAll(reason: string): void {
    for (const session of this.all.values()) session.lose(reason);
  }

  private session(): SubjectConnection {
    return new SubjectConnection(this.link, this.subjects.session(randomHex(12)));
  }

  private async open(server: string): Promise<Pipe> {
    const session = this.session();
    try {
      const opening = `${this.id} ${session.subject} ${PROMPT}`;
      const answer = await this.link.nats.request(this.subjects.server(server), opening, { timeout: ASK_MS });
      const [remote = "", style] = answer.string().split(" ");
      session.pair(remote, style === PROMPT);
      const pipe = await within(
        ASK_MS,
        new Promise<Pipe>((opened) => this.start(session, server, true, opened)),
        "no hello",
      );
      this.outgoing.set(server, pipe);
      return pipe;
    } catch (error) {
      session.terminate();
      throw error;
    }
  }

  private start(session: SubjectConnection, server: string, dialled: boolean, onOpen: (pipe: Pipe) => void): void {
    const owner: PipeOwner = {
      opened: (pipe) => {
        onOpen(pipe);
        return this.serve;
      },
      draining: () => {},
      closed: (pipe) => {
        this.all.delete(pipe);
        if (this.outgoing.get(server) === pipe) this.outgoing.delete(server);
      },
    };
    const peer = { name: `the server ${server}`, address: "", role: "server" as const };
    const pipe = new Protocol2Pipe({
      ...this.settings,
      connection: session,
      owner,
      peer,
      dialled,
      jitterMs: JITTER_MS,
    });
    this.all.set(pipe, session);
    session.sink = sinkOf(pipe);
    pipe.start();
  }
}
