import { LRUCache } from "lru-cache";
import type { KnownNames } from "../../access/known-names.ts";
import { type FactFilter, factOf, knownMatches, selectorOf, selects } from "../../access/selection.ts";
import { LIMITS } from "../../base/limits.ts";
import type { Selector } from "../../base/selector.ts";
import { inParallel } from "../../base/wait.ts";
import type { DeploymentFigures } from "../../event/deployed-code.ts";
import type { Pipe } from "../../pipe/pipe.ts";
import type { HostTraits } from "../settings/chooser.ts";
import type { SharedObjects } from "./cluster-mirror.ts";
import type { FleetFacts, KnownReport } from "./holdings.ts";
import type { AtomicChange } from "./records.ts";
import type { HostReports } from "./reports.ts";

/** What deployments need of a cluster. */
export interface DeployCluster {
  readonly change: AtomicChange;
  readonly changeSettings: AtomicChange;
  readonly objects: SharedObjects;
  /** Whether this server is hearing the others' changes, and has heard all so far. */
  isCurrent(): boolean;
  /** The hosts that the other servers have pipes to. */
  connected(): Promise<{ readonly names: readonly string[]; readonly unanswered: readonly string[] }>;
  /** What each of the other servers has from `ownFigures`. */
  figures(deployment: string): Promise<(readonly DeploymentFigures[])[]>;
  hasPipeTo(host: string): Promise<boolean>;
}

/** A server's pipes. */
export interface HostPipes {
  /** Oldest first. */
  named(name: string): readonly Pipe[];
  names(): string[];
}

/** The hosts as a rollout sees them. */
export class Fleet implements FleetFacts {
  private readonly selectors = new LRUCache<string, Selector>({ max: 2 * (LIMITS.deployments + LIMITS.keptScripts) });
  /** Since when each host that has a place in a batch has been missing. */
  private missed = new Map<string, number>();

  /** A host that is away for `graceMs`, beyond the time that it may need to notice, loses its place. */
  constructor(
    private readonly known: KnownNames,
    readonly pipes: HostPipes,
    readonly reports: HostReports,
    readonly cluster: DeployCluster | undefined,
    private readonly graceMs: number,
  ) {}

  reportOf(host: string): KnownReport | undefined {
    return this.reports.get(host);
  }

  reporters(): Iterable<string> {
    return this.reports.hosts();
  }

  /**
   * Says whether a connected host's report is from an earlier connection. The host may have been changed since, or be
   * another machine by now.
   */
  awaitsReport(host: string): boolean {
    const pipe = this.pipes.named(host).at(-1);
    return !!pipe && this.reports.sourceOf(host) !== pipe;
  }

  versionOf(host: string): string | undefined {
    return this.known.facts.versionOf(host);
  }

  traitsOf(name: string): HostTraits {
    return { name, labels: this.known.labels.of(name), factOf: (key) => factOf(name, key, this.known) };
  }

  crashing(): Iterable<string> {
    return this.reports.crashing;
  }

  isKnown(host: string): boolean {
    return this.known.get(host)?.revoked === false;
  }

  matches(host: string, selector: string, setAside?: FactFilter): boolean {
    return selects(this.selector(selector), host, this.known, true, setAside) && this.isKnown(host);
  }

  matching(selector: string): string[] {
    return knownMatches(this.selector(selector), this.known);
  }

  isGone(host: string): boolean {
    const since = this.pipes.named(host).length ? undefined : this.missed.get(host);
    const graceMs = this.graceMs + (this.reportOf(host)?.quietMs ?? 0);
    return since !== undefined && (performance.now() - since > graceMs || !this.isKnown(host));
  }

  /** Finds out which of these hosts are away, and stops tracking all other hosts. */
  async lookFor(hosts: Iterable<string>): Promise<void> {
    const missed = new Map<string, number>();
    await inParallel(hosts, 16, async (host) => {
      if (this.pipes.named(host).length || (await this.cluster?.hasPipeTo(host))) return;
      missed.set(host, this.missed.get(host) ?? performance.now());
    });
    this.missed = missed;
  }

  async connected(): Promise<{ names: ReadonlySet<string>; unanswered: readonly string[] }> {
    const { names = [], unanswered = [] } = (await this.cluster?.connected()) ?? {};
    return { names: new Set([...this.pipes.names(), ...names]), unanswered };
  }

  private selector(text: string): Selector {
    const known = this.selectors.get(text);
    const selector = known ?? selectorOf(text);
    if (!known) this.selectors.set(text, selector);
    return selector;
  }
}
