import { createSecureContext, type SecureContext } from "node:tls";
import { LRUCache } from "lru-cache";
import { type BackoffPolicy, backoffMs } from "../../base/backoff.ts";
import { ignore, messageOf } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import { shortened } from "../../base/shorten.ts";
import { DAY_MS, isoTime } from "../../base/time.ts";
import { DNS_NAME, type Exposure, NAME_MARK } from "../../config/exposure.ts";
import { moreReadings } from "../../telemetry/connections.ts";
import { clearFault, setFault } from "../../telemetry/faults.ts";
import { log } from "../../telemetry/log.ts";
import type { Readings } from "../../telemetry/metrics.ts";
import { targetAt } from "../hosts.ts";
import type { FleetKnowledge, SiteCertificates } from "../listener.ts";
import type { AcmeSettings } from "./authority.ts";
import type { RenewalAdvice } from "./renewal-info.ts";
import { AcmeStore, datesOf, type HostRecord } from "./store.ts";

const FAULT = "acme";
const LOOK_MS = 1000;
/** The pause after a failed order doubles up to a day. Let's Encrypt allows five failures an hour for a name. */
const RETRY: BackoffPolicy = { firstMs: 5 * 60_000, longestMs: DAY_MS };
const MOST_CONTEXTS = 1000;

/** A CA's `Retry-After` is believed up to this. */
const LONGEST_BAN_MS = 7 * DAY_MS;
/** How soon the CA is asked about a new certificate, or again after it has not answered. */
const ADVICE_MS = 3_600_000;

type HeldCertificate = HostRecord & ReturnType<typeof datesOf> & { readonly advice?: RenewalAdvice };

/** `acme`: gets, keeps and renews the certificates of a node's sites, one order at a time. */
export class Certificates implements SiteCertificates {
  private readonly held = new Map<string, HeldCertificate>();
  private readonly contexts = new LRUCache<string, SecureContext>({ max: MOST_CONTEXTS });
  private readonly challenges = new Map<string, string>();
  private readonly orders = new Map<string, Promise<unknown>>();
  private queue: Promise<unknown> = Promise.resolve();
  private sites: readonly Exposure[] = [];
  private source: { settings: AcmeSettings; store: AcmeStore } | undefined;

  constructor(private readonly fleet: FleetKnowledge | undefined) {
    moreReadings.set(FAULT, () => this.readings());
    setInterval(() => this.renew(), LOOK_MS).unref();
  }

  /** Called at the start and at each reload. A reload at once tries again every order that has failed. */
  use(exposures: readonly Exposure[], settings: AcmeSettings): void {
    const old = this.source;
    const store = new AcmeStore(settings.dir, settings.acmeDirectory);
    this.source = { settings, store };
    this.sites = exposures.filter(({ acme }) => acme);
    if (old?.settings.acmeDirectory !== settings.acmeDirectory) {
      const stored = store.all();
      // A certificate from the previous CA stays in use until the new CA has issued one.
      for (const [host, { pair, expires }] of this.held) this.held.set(host, { pair, expires, renewAt: 0 });
      for (const [host, record] of stored) if (record.pair || !this.held.has(host)) this.hold(host, record);
    }
    for (const [host, held] of this.held)
      if (held.failure && (old || held.failure.given !== this.given))
        this.held.set(host, { ...held, failure: { ...held.failure, retryAt: 0 } });
    for (const { host = "" } of this.sites) if (!host.includes(NAME_MARK) && !this.held.has(host)) this.hold(host, {});
    this.report();
    this.renew();
  }

  async contextFor(host: string): Promise<SecureContext> {
    if (!this.held.get(host)?.pair && this.wants(host)) await this.order(host);
    const pair = this.held.get(host)?.pair;
    if (!pair) throw new Error("there is no certificate for that name");
    const context = this.contexts.get(host) ?? createSecureContext(pair);
    this.contexts.set(host, context);
    return context;
  }

  answerTo(token: string): string | undefined {
    return this.challenges.get(token);
  }

  private get given(): string {
    const { acmeEmail, acmeCa, acmeEab } = this.source?.settings ?? {};
    const places = this.sites.map(({ host, redirect }) => [host, redirect]);
    return Bun.hash(JSON.stringify([acmeEmail, acmeCa, places, ...(acmeEab ? [acmeEab.split(":")[0]] : [])])).toString(
      36,
    );
  }

  /**
   * Says whether to get a certificate for this name. A visitor can type any name, and each order makes its name public,
   * so `{name}` only counts for a client that has joined.
   */
  private wants(host: string): boolean {
    return this.sites.some((site) => {
      const client = targetAt(site, host, []);
      return client !== undefined && (site.host === host || (DNS_NAME.test(host) && !!this.fleet?.hasClient(client)));
    });
  }

  private hold(host: string, record: HostRecord): void {
    this.held.set(host, { ...record, ...datesOf(record) });
    this.contexts.delete(host);
  }

  private renew(): void {
    for (const [host, { renewAt, expires, failure, advice }] of this.held) {
      const isDue = Math.min(renewAt, advice?.renewAt ?? renewAt) <= Date.now() || failure;
      if (!isDue && (advice?.askAt ?? 0) <= Date.now()) this.askForAdvice(host);
      if (!isDue) continue;
      if (this.wants(host)) void this.order(host);
      else if (expires < Date.now()) {
        this.held.delete(host);
        Promise.try(() => this.source?.store.remove(host)).catch(ignore);
        this.report();
      }
    }
  }

  /** The CA may want a renewal sooner than is usual, as when it is about to revoke. It waits its turn with the orders. */
  private askForAdvice(host: string): void {
    const asked = this.heed(host, { askAt: Date.now() + ADVICE_MS });
    this.queue = this.queue.then(async () => {
      if (!this.source || !asked?.pair || !this.wants(host)) return;
      try {
        const advice = await (await import("./renewal-info.ts")).adviceOn(asked.pair.cert, this.source.settings);
        if (this.held.get(host)?.pair === asked.pair) this.heed(host, advice);
      } catch (error) {
        log.debug(`The CA did not say when to renew the certificate for ${host}: ${messageOf(error)}`);
      }
    });
  }

  private heed(host: string, advice: RenewalAdvice): HeldCertificate | undefined {
    const held = this.held.get(host);
    if (held) this.held.set(host, { ...held, advice: { ...held.advice, ...advice } });
    return held;
  }

  private order(host: string): Promise<unknown> | undefined {
    if (!this.orders.has(host) && (this.held.get(host)?.failure?.retryAt ?? 0) <= Date.now()) {
      this.queue = this.queue.then(() => this.place(host)).finally(() => this.orders.delete(host));
      this.orders.set(host, this.queue);
    }
    return this.orders.get(host);
  }

  private async place(host: string): Promise<void> {
    if (!this.source || !this.wants(host)) return;
    const { settings, store } = this.source;
    const old = this.held.get(host);
    const count = (old?.failure?.count ?? 0) + 1;
    const earliest = Date.now() + LOOK_MS;
    const retryAt = Date.now() + backoffMs(RETRY, count - 1);
    const wish = { host, replaces: old?.advice?.id, challenges: this.challenges, notBefore: 0 };
    let record: HostRecord;
    try {
      record = { pair: await (await import("./order.ts")).order(wish, settings, store) };
      createSecureContext(record.pair);
      // With a clock that is far ahead, a new certificate is due at once. That counts as a failure, or it would be
      // ordered again and again.
      if (datesOf(record).renewAt < earliest)
        record = {
          ...record,
          failure: { count, retryAt, given: this.given, cause: "the new one is due already; check this host's clock" },
        };
      this.hold(host, record);
      this.heed(host, { askAt: Date.now() + ADVICE_MS });
    } catch (error) {
      const allowedAt = Math.max(retryAt, Math.min(wish.notBefore, Date.now() + LONGEST_BAN_MS));
      const failure = { count, retryAt: allowedAt, given: this.given, cause: shortened(messageOf(error), 400) };
      record = { pair: old?.renewAt ? old.pair : undefined, failure };
      this.held.set(host, { expires: 0, renewAt: 0, ...old, failure });
    }
    await Promise.try(() => store.save(host, record)).catch((error) =>
      log.warn(`Cannot store what is known of the certificate for ${host}`, { detail: messageOf(error) }),
    );
    // It is said only now, since a node that is stopped before this orders another.
    if (record.pair && record.pair !== old?.pair)
      log.info(`Got a certificate for ${host}`, { expires: isoTime(datesOf(record).expires) ?? undefined });
    this.report();
  }

  private get wanted(): [string, HeldCertificate][] {
    return [...this.held].filter(([host]) => this.wants(host));
  }

  private report(): void {
    const failing = this.wanted.filter(([, { failure }]) => failure);
    const { cause, retryAt = 0 } = failing[0]?.[1].failure ?? {};
    if (!cause) clearFault(FAULT);
    else if (retryAt)
      setFault(
        FAULT,
        `Cannot get a certificate for ${someOf(failing.map(([host]) => host))}: ${cause}\nThe next try is at ${isoTime(retryAt)}, or at a reload.`,
      );
  }

  private readings(): Readings {
    const wanted = this.wanted.map(([, held]) => held);
    const expiries = wanted.flatMap(({ pair, expires }) => (pair ? expires / 1000 : [])).sort((a, b) => a - b);
    return {
      acme_certificates: { help: "Names of sites that have a certificate from ACME.", value: expiries.length },
      acme_failing: { help: "Names whose last order failed.", value: wanted.filter(({ failure }) => failure).length },
      ...(expiries[0] && {
        acme_expiry_timestamp_seconds: { help: "When the first of those certificates expires.", value: expiries[0] },
      }),
    };
  }
}
