import type { Stamped } from "../../base/names.ts";
import type { Pipe } from "../../pipe/pipe.ts";
import { readVersioned, versioned } from "../../storage/versioned.ts";
import type { Audit } from "../../telemetry/audit-entry.ts";
import { shortHash } from "../blocks.ts";
import type { HostReport } from "../messages.ts";
import { readReport } from "../messages.ts";
import type { KnownReport } from "./holdings.ts";
import type { ValueRegister } from "./records.ts";

type ReportedOutcome = Record<"name" | "outcome" | "detail", string>;

/** Lists what has become of a host's deployments since its previous report. */
function outcomesIn({ holdings }: HostReport, before: HostReport | undefined): ReportedOutcome[] {
  return holdings.flatMap(({ name, sequence, revision, crash, declined }) => {
    const old = before?.holdings.find((each) => each.name === name);
    const refusals = declined.filter((each) => !old?.declined.some(({ sequence }) => sequence === each.sequence));
    const causes = [...refusals.map(({ cause }) => cause), ...(crash && !old?.crash ? [crash] : [])];
    const taken = revision && (revision !== old?.revision || sequence !== old.sequence);
    return [
      ...causes.map((cause) => ({ name, outcome: "failed", detail: `${name}: ${cause.split("\n")[0]}` })),
      ...(taken ? [{ name, outcome: "ok", detail: `${name} ${shortHash(revision)}` }] : []),
    ];
  });
}

function failureTimes(
  { holdings }: HostReport,
  news: ReportedOutcome[],
  before?: KnownReport,
): KnownReport["failedAt"] {
  const troubled = holdings.filter(({ crash, declined }) => crash || declined.length);
  const timeOf = (name: string): number | undefined =>
    news.some((each) => each.name === name && each.outcome === "failed") ? Date.now() : before?.failedAt?.[name];
  return troubled.length ? Object.fromEntries(troubled.map(({ name }) => [name, timeOf(name)])) : undefined;
}

function readKnownReport(text: string): KnownReport {
  const stored = readVersioned<KnownReport>(text);
  const { unexplained, changedFacts, quietMs, failedAt } = stored ?? {};
  return { ...readReport(stored), unexplained, changedFacts, quietMs, failedAt };
}

/** What each host last said of its deployments, wherever it was connected. */
export class HostReports {
  /** The hosts on which some deployment is crashing. */
  readonly crashing = new Set<string>();
  private readonly byHost = new Map<string, KnownReport>();
  /** The pipe that each report came over, for as long as that is open. */
  private readonly sources = new Map<string, Pipe>();
  private readonly unsaved = new Map<string, string>();

  constructor(
    private readonly register: ValueRegister,
    private readonly audit: Audit,
    changed: (hosts: string[]) => void,
  ) {
    this.read(register.all());
    register.listeners.push((values) => {
      this.read(values);
      changed(values.map(({ name }) => name));
    });
  }

  get(host: string): KnownReport | undefined {
    return this.byHost.get(host);
  }

  hosts(): Iterable<string> {
    return this.byHost.keys();
  }

  sourceOf(host: string): Pipe | undefined {
    return this.sources.get(host);
  }

  forgetSource(host: string): void {
    this.sources.delete(host);
  }

  /** Takes a host's report. It is in force at once, and is written to the ledger by `flush`. */
  set(host: string, given: KnownReport, source: Pipe): void {
    this.sources.set(host, source);
    const news = outcomesIn(given, this.get(host));
    const report = { ...given, failedAt: failureTimes(given, news, this.get(host)) };
    const text = versioned(report);
    for (const { outcome, detail } of news)
      this.audit({ outcome, detail, action: "deploy-outcome", by: `client:${host}`, client: host });
    this.keep(host, report);
    if (text === this.register.get(host)?.value) this.unsaved.delete(host);
    else this.unsaved.set(host, text);
  }

  get hasUnsaved(): boolean {
    return this.unsaved.size > 0;
  }

  /** Throws `UserError`. */
  async flush(): Promise<void> {
    if (!this.unsaved.size) return;
    await this.register.ready();
    this.register.change(() => this.unsaved);
    this.unsaved.clear();
  }

  private read(values: readonly Stamped[]): void {
    for (const { name, value } of values) {
      if (value === null)
        for (const each of [this.unsaved, this.byHost, this.crashing, this.sources]) each.delete(name);
      else if (!this.unsaved.has(name)) this.keep(name, readKnownReport(value));
    }
  }

  private keep(host: string, report: KnownReport): void {
    this.byHost.set(host, report);
    if (report.holdings.some(({ crash }) => crash)) this.crashing.add(host);
    else this.crashing.delete(host);
  }
}
