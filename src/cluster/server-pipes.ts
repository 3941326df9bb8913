import type { NatsConnection } from "@nats-io/transport-node";
import { randomHex } from "../base/random.ts";
import { until, within } from "../base/wait.ts";
import type { Route } from "../event/types.ts";
import type { PipeSettings } from "../pipe/open.ts";
import type { Pipe, PipeOwner } from "../pipe/pipe.ts";
import { sinkOf } from "../pipe/pipe.ts";
import { Protocol2Pipe } from "../pipe/protocol2/pipe.ts";
import { SubjectConnection } from "./subject-connection.ts";
import type { Subjects } from "./subjects.ts";

export const ASK_MS = 1500;

/** This server's pipes to the other servers. Each server opens its own to call on, and serves those opened to it. */
export class ServerPipes {
  private readonly all = new Map<Pipe, SubjectConnection>();
  private readonly outgoing = new Map<string, Pipe>();
  private readonly opening = new Map<string, Promise<Pipe>>();
  private leaving = false;

  constructor(
    private readonly nats: NatsConnection,
    private readonly subjects: Subjects,
    private readonly id: string,
    private readonly serve: Route,
    private readonly settings: PipeSettings,
  ) {
    nats.subscribe(subjects.server(id), {
      callback: (error, message) => {
        const [from, remote] = error ? [] : message.string().split(" ");
        if (!from || !remote?.startsWith(subjects.session("")) || this.leaving) return;
        const session = this.session();
        session.remote = remote;
        this.start(session, from, false, () => {});
        message.respond(session.subject);
      },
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

  /** Without a word, since anything published now would go out late, after NATS is back. */
  loseAll(reason: string): void {
    for (const session of this.all.values()) session.lose(reason);
  }

  private session(): SubjectConnection {
    return new SubjectConnection(this.nats, this.subjects.session(randomHex(12)));
  }

  private async open(server: string): Promise<Pipe> {
    const session = this.session();
    try {
      const answer = await this.nats.request(this.subjects.server(server), `${this.id} ${session.subject}`, {
        timeout: ASK_MS,
      });
      session.remote = answer.string();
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
    const pipe = new Protocol2Pipe({ ...this.settings, connection: session, owner, peer, dialled });
    this.all.set(pipe, session);
    session.sink = sinkOf(pipe);
    pipe.start();
  }
}
