import { existsSync, readFileSync } from "node:fs";
import { availableParallelism, hostname, release, totalmem } from "node:os";
import { ignore, messageOf } from "../base/errors.ts";
import type { Facts, FactsMessage } from "../base/facts.ts";
import { BUILT_IN_FACTS, boundedFacts } from "../base/facts.ts";
import { LIMITS } from "../base/limits.ts";
import { within } from "../base/wait.ts";
import { askControl } from "../event/create.ts";
import { Refused } from "../event/failure.ts";
import type { Code } from "../handlers/code.ts";
import type { Handlers } from "../handlers/handlers.ts";
import { digestOf } from "../offers/offers.ts";
import type { PipeTable } from "../routing/pipe-table.ts";
import { limited } from "../telemetry/log.ts";

const REFRESH_MS = { usually: 60_000, metered: 3_600_000 };
/** The machine's own facts do not wait longer than this for a hook. */
const PROMPT_MS = 250;
const logHook = limited("warn", "failures of facts_hook");

/** Such as `debian-12`, by os-release(5). */
function distribution(): string {
  try {
    const text = readFileSync(["/etc/os-release", "/usr/lib/os-release"].find(existsSync) ?? "", "utf8");
    return ["ID", "VERSION_ID"]
      .flatMap((key) => new RegExp(`^${key}=["']?([^"'\\s]+)`, "m").exec(text)?.[1] ?? [])
      .join("-");
  } catch {
    return "unknown";
  }
}

function machineFacts(): Record<(typeof BUILT_IN_FACTS)[number], unknown> {
  return {
    os: process.platform,
    release: distribution(),
    arch: process.arch,
    kernel: release(),
    hostname: hostname(),
    cpus: availableParallelism(),
    memory: totalmem(),
  };
}

/** No hook can replace one of the machine's own facts. */
function merged(answers: readonly (Facts | undefined)[]): Facts {
  const own = boundedFacts(machineFacts(), BUILT_IN_FACTS.length);
  return boundedFacts(Object.assign({}, own, ...answers, own), BUILT_IN_FACTS.length + LIMITS.facts);
}

/** On a client: gathers its facts, and tells the server when they are not the ones that it has. */
export class OwnFacts {
  private readonly timer: Timer;
  /** A hook is not called again while it hangs. */
  private readonly asking = new WeakMap<Code, Promise<Facts>>();
  private told: string | undefined;
  private round = 0;

  constructor(
    private readonly handlers: Handlers,
    private readonly pipes: PipeTable,
    metered = false,
  ) {
    this.timer = setInterval(() => void this.refresh(), metered ? REFRESH_MS.metered : REFRESH_MS.usually).unref();
  }

  connected(): void {
    this.told = undefined;
    void this.refresh();
  }

  /** Resolves when the server has them, or a hook has turned out slow. */
  async refresh(): Promise<void> {
    if ((this.pipes.newest()?.peerLevel ?? 0) < 3) return;
    const round = ++this.round;
    const answers = Promise.all(this.handlers.codes.map((code) => this.factsOf(code)));
    const prompt = await within(PROMPT_MS, answers, "").catch(ignore);
    if (round === this.round) await this.tell(prompt ?? [undefined]);
    if (!prompt) void answers.then((late) => (round === this.round ? this.tell(late) : undefined));
  }

  /** The facts as they are now, and the keys that one handler's hook gives. A hook that fails or is slow gives none. */
  async snapshot(code: Code | undefined): Promise<{ all: Facts; given: string[] }> {
    const { codes } = this.handlers;
    const answers = await Promise.all(codes.map((each) => this.factsOf(each)));
    return { all: merged(answers), given: Object.keys((code && answers[codes.indexOf(code)]) ?? {}) };
  }

  stop(): void {
    clearInterval(this.timer);
  }

  /** Resolves with nothing if the code's `facts_hook` fails. */
  private factsOf(code: Code): Promise<Facts | undefined> {
    const asked = this.asking.get(code) ?? code.facts().finally(() => this.asking.delete(code));
    this.asking.set(code, asked);
    return within(LIMITS.factsSeconds * 1000, asked, `it has not answered within ${LIMITS.factsSeconds} s`).catch(
      (error) => {
        if (!(error instanceof Refused))
          logHook(`facts_hook failed, so its facts stay as they were: ${messageOf(error)}`);
        return undefined;
      },
    );
  }

  private async tell(answers: readonly (Facts | undefined)[]): Promise<void> {
    const facts = merged(answers);
    const partial = answers.includes(undefined);
    const digest = digestOf(JSON.stringify([facts, partial]));
    const pipe = this.pipes.newest();
    if (digest === this.told || !pipe) return;
    const ask = (message: FactsMessage): Promise<boolean> => askControl((event) => pipe.call(event), "facts", message);
    const known = this.told !== undefined;
    this.told = digest;
    try {
      if ((known || (await ask({ digest }))) && this.told === digest) await ask({ digest, facts, partial });
    } catch {
      this.told = undefined;
    }
  }
}
