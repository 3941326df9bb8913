import { existsSync, realpathSync, writeSync } from "node:fs";
import { ignore, kindOf, messageOf } from "../../base/errors.ts";
import { LIMITS } from "../../base/limits.ts";
import { keepSecret } from "../../base/secrets.ts";
import { shortened } from "../../base/shorten.ts";
import { textOf } from "../../event/body.ts";
import { BufferBudget } from "../../event/buffer-budget.ts";
import { DIRECT, RESTPIPE } from "../../event/callers.ts";
import { jsonReply } from "../../event/failure.ts";
import { headerOf } from "../../event/headers.ts";
import { question, routeTable } from "../../event/route-table.ts";
import type { PipeEvent, Reply } from "../../event/types.ts";
import type { Pipe, PipeOwner } from "../../pipe/pipe.ts";
import { addVariables } from "../../runtime/environment.ts";
import { killGroupOnHangUp } from "../../runtime/libc.ts";
import { userModules } from "../../runtime/module-cache.ts";
import { applyModuleRules } from "../../runtime/module-rules.ts";
import { volunteerForOomKiller } from "../../runtime/own-process.ts";
import type { AuditEntry } from "../../telemetry/audit-entry.ts";
import { relayLog } from "../../telemetry/log.ts";
import { activity } from "../activity.ts";
import { type PeerRoutes, serveCalls } from "../context.ts";
import { exitingCode } from "../exits.ts";
import { loadScript, loadUserCode } from "../load.ts";
import { LocalCode, reportStrays, strayListeners } from "../local-code.ts";
import { supplyApi } from "../supply.ts";
import type { CallTarget, ChildSettings, ConnectionFacts, Manifest, MethodTarget, Notice } from "./link.ts";
import { beatSecondsFor, LIFELINE_FD, openLink, PIPE_FD, RECORD_MARK } from "./link.ts";

/** A script's process stays for this long after its result, for an error that is already on its way. */
const LAST_ERROR_MS = 50;
/** The node numbers its connections from 1. */
const NO_CONNECTION = 0;
/** JSON may take six bytes for a character. */
const SECRETS_BYTES = 8 * LIMITS.hostSettingsBytes;

function realPathOf(path: string): string {
  return existsSync(path) ? realpathSync(path) : path;
}

function tellNode(...record: string[]): void {
  writeSync(2, `${RECORD_MARK}${JSON.stringify(record)}\n`);
}

function reportExit(): void {
  tellNode("exit", exitingCode());
}

/** A script ends with an error that it has not caught, as it would under any runtime. */
function endScript(stray: string): void {
  writeSync(2, `${stray}\n`);
  tellNode("stray", shortened(stray.split("\n", 1)[0] ?? "", LIMITS.faultCharacters));
  process.exit(1);
}

/** The inside of a handler's process: the user's code, behind the pipe to its node. */
class Child {
  private code: LocalCode | undefined;
  private readonly pipe: Pipe;
  private readonly buffers: BufferBudget;
  /** The node, as the code sees it when no call is behind what it does. */
  private readonly own: PeerRoutes;
  /** The connections that the hooks have been told of. */
  private readonly connections = new Map<number, PeerRoutes>();
  /** By the node's number for each: the methods that have not finished. */
  private readonly runs = new Map<string, Promise<Reply>>();
  private readonly firstStray = new Promise<string>((resolve) => strayListeners.push(resolve));
  /** Most calls come over the same connection as the one before. */
  private latest: { connection: string; routes: PeerRoutes } | undefined;

  constructor(private readonly settings: ChildSettings) {
    this.buffers = new BufferBudget(settings);
    this.own = this.routesOf([NO_CONNECTION, settings.role, "127.0.0.1", settings.role]);
    serveCalls(this.own);
    const questions = routeTable({
      load: question<Record<string, string>>((secrets) => this.load(secrets), SECRETS_BYTES),
      check: question<ConnectionFacts>((facts) => this.code?.check(this.routesOf(facts))),
      open: question(() => this.code?.open()),
      shut: question(() => this.code?.shut()),
      health: question(() => this.code?.health()),
      settle: question<number>((seconds) => Promise.race([this.firstStray, Bun.sleep(seconds * 1000 + 1)])),
      audit: question<AuditEntry>((entry) => this.code?.audit(entry)),
      facts: question(() => this.code?.facts()),
      lookup: question<string>((hostname) => this.code?.resolver?.lookup(hostname)),
      finished: question<string>(async (run) => void (await this.runs.get(run))),
      memory: question(() => process.memoryUsage.rss()),
      stop: question(async () => {
        await this.code?.close();
        process.off("exit", reportExit);
        if (!settings.script) process.exit(0);
        await Bun.sleep(LAST_ERROR_MS);
        process.exit();
      }),
      // These are heard at once, so that a start hook has begun before the call that follows it.
      notices: async ({ body }) => jsonReply(this.hear(JSON.parse(textOf(body as Uint8Array))) ?? null),
    });
    const owner: PipeOwner = {
      opened: () => (event) => (event.caller === RESTPIPE ? questions(event) : this.run(event)),
      draining: ignore,
      // The node is gone. Where the kernel does not end this group by itself, this does.
      closed: () => process.kill(-process.pid, "SIGKILL"),
    };
    this.pipe = openLink(PIPE_FD, owner, this.buffers, beatSecondsFor(settings));
  }

  /** Secrets come this way, since the environment that a process starts with can be read by `ps`. */
  private async load(secrets: Readonly<Record<string, string>>): Promise<Manifest> {
    try {
      keepSecret(Object.values(secrets));
      addVariables(secrets);
      const { script, handler } = this.settings;
      const loaded = await (script && handler ? loadScript(handler) : loadUserCode(this.settings));
      this.code = new LocalCode(loaded, { ...this.settings, buffers: this.buffers, own: this.own });
      const { methods, builtIn, hooks, listens, hasFacts, resolver } = this.code;
      return { files: userModules(), methods, builtIn, hooks, listens, hasFacts, resolves: !!resolver };
    } catch (error) {
      return { files: userModules(), error: messageOf(error), kind: kindOf(error) };
    }
  }

  private run(event: PipeEvent): Promise<Reply> {
    const [run, method, connection, args] = event.target.split("\n") as MethodTarget;
    if (connection !== this.latest?.connection)
      this.latest = { connection, routes: this.routesOf(JSON.parse(connection)) };
    // The node keeps the time, and cancels the call when that is up.
    event.lifetime.replied();
    const reply = (this.code as LocalCode).run(method, args ? JSON.parse(args) : [], event, this.latest.routes);
    if (!(reply instanceof Promise)) return Promise.resolve(reply);
    this.runs.set(run, reply);
    return reply.finally(() => this.runs.delete(run));
  }

  private hear(notices: readonly Notice[]): void {
    for (const [what, details] of notices) {
      if (what !== "connected" && what !== "disconnected") {
        this.code?.announce(
          what,
          details.map((each) => (Object(each).date ? new Date(Object(each).date) : each)),
        );
        continue;
      }
      const [id] = details as ConnectionFacts;
      const routes = this.connections.get(id) ?? this.routesOf(details as ConnectionFacts);
      if (what === "connected") this.connections.set(id, routes);
      else this.connections.delete(id);
      this.code?.[what](routes);
    }
  }

  private routesOf([id, name, address, role]: ConnectionFacts): PeerRoutes {
    return {
      peer: { name, address, role },
      back: (event) => this.call(id, event),
      front: (event) => this.call(null, event),
      timeoutMs: this.settings.timeout * 1000,
      clientName: undefined,
      role: this.settings.role,
    };
  }

  private async call(connection: number | null, event: PipeEvent): Promise<Reply> {
    const target = JSON.stringify([connection, event.target, event.plan] satisfies CallTarget);
    const reply = await this.pipe.call({ ...event, target, plan: DIRECT });
    // An outbox gives the event its own id, which the reply's X-Event-Id must have too.
    const stored = event.plan.deferSeconds && /^\/_\/events\/(\w+)$/.exec(headerOf(reply.headers, "location") ?? "");
    if (stored) event.id = stored[1] as string;
    return reply;
  }
}

/** Runs until the node ends it. */
export function runChild(settings: ChildSettings): void {
  killGroupOnHangUp(LIFELINE_FD);
  volunteerForOomKiller();
  process.title = "restpipe-handler";
  relayLog(settings.logLevel, RECORD_MARK);
  supplyApi();
  const { confinement } = settings;
  applyModuleRules(confinement && { code: realPathOf(confinement.code), outer: realPathOf(confinement.outer) });
  reportStrays();
  if (settings.script) strayListeners.push(endScript);
  activity.watch(true);
  process.on("exit", reportExit);
  new Child(settings);
}
