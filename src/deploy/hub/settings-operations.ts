import { messageOf } from "../../base/errors.ts";
import type { Facts } from "../../base/facts.ts";
import { LIMITS } from "../../base/limits.ts";
import { someOf } from "../../base/lists.ts";
import type { Labels } from "../../base/selector.ts";
import { mapInSlices, pause } from "../../base/slices.ts";
import { Refused } from "../../event/failure.ts";
import { log } from "../../telemetry/log.ts";
import { BLOCKS_AT_ONCE, shortHash } from "../blocks.ts";
import { CLAIMS_AT_ONCE, type SealingClaim } from "../settings/claim.ts";
import type { SettingEntry } from "../settings/entries.ts";
import type { SettingsSheet } from "../settings/sheet.ts";
import { settingsNameOf, UPGRADE } from "../statement.ts";
import { holdersOf, holdingOf, progressOf } from "./holdings.ts";
import type { DeployHub } from "./hub.ts";
import { membersOf } from "./membership.ts";
import { freshRollout, goodRevisionsBefore, isOvertakenBy, type RolloutRequest, statementIn } from "./new-rollout.ts";
import { fleetInPlan, lastSequenceOf, type SignerPlan } from "./plan.ts";
import { type Issued, isStanding } from "./records.ts";
import { standingTargetIn } from "./requests.ts";
import { isStopped } from "./rollout.ts";

/** A host that the settings could be for. */
export interface PlannedHost {
  readonly name: string;
  readonly labels: Labels;
  /** They are given only if a selector looks at facts. */
  readonly facts?: Facts | undefined;
  readonly connected: boolean;
}

/** What a signer must know before it changes settings. */
export interface SettingsPlan extends SignerPlan {
  /** The deployment's selector. It is null before the first deploy, and then `hosts` has every host. */
  readonly to: string | null;
  readonly hosts: readonly PlannedHost[];
  /** Hosts that have later settings than this server knows of, as after a restore. */
  readonly ahead: readonly string[];
  /** Hosts that have failed with the settings that stand. */
  readonly failed: readonly string[];
  /** Whether the deployment's own rollout has stopped or has failures, which new values may mend. */
  readonly needsDeploy: boolean;
  /** By deployment: the key that its newest revision is signed with. */
  readonly signers: Readonly<Record<string, string>>;
}

export interface SettingsRequest extends RolloutRequest {
  /** The signature of the statement that the signer has built on, or null if there was none. */
  readonly base: string | null;
}

/** An entry as it is shown. A secret has no value. */
export interface ListedEntry {
  readonly key: string;
  readonly to: string | null;
  readonly value: string | null;
  readonly secret: boolean;
  /** In the listing for one host: the selectors of the other entries that match it. */
  readonly beats?: readonly (string | null)[];
}

function listed({ key, to, value, sealed }: SettingEntry): ListedEntry {
  return { key, to: to ?? null, value: value ?? null, secret: sealed !== undefined };
}

function changedKeys(before: SettingsSheet | undefined, after: SettingsSheet): string[] {
  const idsOf = (sheet: SettingsSheet | undefined): Set<string> => new Set(sheet?.entries.map(({ id }) => id));
  const changed = idsOf(before).symmetricDifference(idsOf(after));
  const entries = [...(before?.entries ?? []), ...after.entries];
  return [...new Set(entries.flatMap(({ id, key }) => (changed.has(id) ? key : [])))];
}

/** Prefers the latest statement of each key, since a host that was away while the keys changed can take no other. */
function worthKeeping(good: readonly Issued[]): Issued[] {
  const latest = good.filter((each) => each === good.find(({ signed }) => signed.key === each.signed.key));
  const kept = new Set([...new Set([...latest, ...good])].slice(0, LIMITS.earlierRevisions));
  return good.filter((each) => kept.has(each));
}

/** What operators ask of a server's settings. Each takes the name of a deployment, and may throw `Refused`. */
export class SettingsOperations {
  constructor(private readonly hub: DeployHub) {}

  /** Lists all entries, or those that one host gets. `stands` says whether there is a rollout to ask about. */
  async list(deployment: string, client: string | undefined): Promise<{ entries: ListedEntry[]; stands: boolean }> {
    const { fleet, lanes } = this.hub;
    if (client && !fleet.isKnown(client))
      throw new Refused(
        "NotFound",
        `There is no client named ${client}, or it is revoked. \`restpipe clients\` lists them.`,
      );
    const lane = lanes.settingsOf(deployment);
    if (!lane) return { entries: [], stands: false };
    const sheet = await this.sheetOf(lane.record.newest.content);
    if (!client) return { entries: await mapInSlices(sheet.entries, listed), stands: true };
    const matching = Map.groupBy(sheet.chooser.matching(fleet.traitsOf(client)), ({ key }) => key);
    const entries = Array.from(matching.values(), (rivals) => ({
      ...listed(rivals.at(-1) as SettingEntry),
      beats: rivals.slice(0, -1).map(({ to }) => to ?? null),
    }));
    return { entries, stands: true };
  }

  /** `asked` is the selector of the entries that are about to be set. */
  async plan(deployment: string, asked: string | undefined): Promise<SettingsPlan> {
    const { records, settings, fleet, sheets, parts } = this.hub;
    const name = settingsNameOf(deployment);
    if (asked) standingTargetIn(asked);
    // This empty change reads the latest record, since another server may have taken a statement a moment ago.
    await settings.change(name, () => undefined);
    const record = settings.get(name);
    const kept = isStanding(record) ? [record.newest, ...record.earlier] : [];
    const code = deployment === UPGRADE ? undefined : records.get(deployment);
    const withFacts =
      asked?.includes("@") || kept.some(({ content }) => sheets.get(content)?.chooser.usesFacts ?? true);
    const { names } = await fleet.connected();
    const planned = (host: string): PlannedHost => {
      const version = withFacts && fleet.versionOf(host);
      const facts = withFacts ? { ...parts.known.facts.of(host), ...(version && { version }) } : undefined;
      return { name: host, labels: parts.known.labels.of(host), facts, connected: names.has(host) };
    };
    await pause();
    const hasFailed = (host: string): boolean =>
      progressOf(fleet.reportOf(host), name, record?.sequence ?? 0) === "failed";
    const isAhead = (host: string): boolean =>
      fleet.isKnown(host) && (holdingOf(fleet.reportOf(host), name)?.sequence ?? 0) > (record?.sequence ?? 0);
    return {
      ...fleetInPlan(parts),
      sequence: lastSequenceOf(name, record, fleet),
      kept: kept.map(({ signed }) => ({ signed })),
      removed: record?.removed,
      to: isStanding(code) ? code.to : null,
      hosts: await mapInSlices(isStanding(code) ? membersOf(code, fleet) : fleet.matching("*"), planned),
      ahead: holdersOf(name, fleet).filter(isAhead),
      failed: [...fleet.reporters()].filter((host) => fleet.isKnown(host) && hasFailed(host)),
      needsDeploy: isStanding(code) && (code.failures > 0 || isStopped(code)),
      signers: Object.fromEntries(records.standing().map((each) => [each.name, each.newest.signed.key])),
    };
  }

  claims(hosts: readonly string[]): (SealingClaim | null)[] {
    if (hosts.length > CLAIMS_AT_ONCE) throw new Refused("BadRequest", `Ask for ${CLAIMS_AT_ONCE} hosts at most.`);
    return hosts.map((host) => this.hub.claims.of(host) ?? null);
  }

  /** Blocks of a sheet that stands, for a signer to build on. */
  async blocks(content: string, hashes: readonly string[]): Promise<ReadableStream<Uint8Array>> {
    const { settings, revisions } = this.hub;
    const denial = new Refused("NotFound", "The server has no such settings.");
    if (!settings.contents().has(content) || hashes.length > BLOCKS_AT_ONCE) throw denial;
    const stored = await revisions.obtain(content).catch((error) => {
      throw new Refused("Gone", `The server has lost the settings ${shortHash(content)}: ${messageOf(error)}`);
    });
    if (!hashes.every((hash) => stored.hashes.has(hash))) throw denial;
    return revisions.serve(content, hashes);
  }

  async set(deployment: string, request: SettingsRequest, asker: string): Promise<void> {
    const { settings, lanes, fleet, revisions, sheets } = this.hub;
    const name = settingsNameOf(deployment);
    const statement = statementIn(request.signed, name);
    const { content } = statement;
    const fresh = freshRollout(request, statement);
    const { names } = await fleet.connected();
    const goodBefore = await goodRevisionsBefore(lanes.named(name)[0], names, request.rollback ? content : undefined);
    const record = async (sheet: SettingsSheet): Promise<void> => {
      if (sheet.tree.top !== statement.entries?.tree)
        throw new Refused("BadRequest", "The statement is not for the entries in its revision.");
      this.checkRoom(name, content);
      const keys = changedKeys(sheets.get(settings.get(name)?.newest?.content ?? ""), sheet);
      const note = {
        action: "set",
        by: `key:${request.signed.key}`,
        via: asker,
        detail: `${deployment} ${shortHash(content)}${request.rollback ? ", a rollback" : ""}: ${someOf(keys, 10) || "no value changes"}, sent by ${asker}`,
      };
      await settings.change(
        name,
        (old) => {
          const standing = old?.newest?.signed.signature ?? null;
          if (standing === request.signed.signature) return undefined;
          if (standing !== request.base || isOvertakenBy(old, fresh.newest))
            throw new Refused(
              "Conflict",
              `The settings of ${deployment} have changed meanwhile. Run the command again.`,
            );
          return { ...fresh, name, sequence: statement.sequence, to: "*", earlier: worthKeeping(goodBefore(old)) };
        },
        note,
      );
    };
    await revisions.accept(content, () => sheets.accept(content, record));
    log.info(`Rolling out the settings ${shortHash(content)} of ${deployment}`, { key: request.signed.key });
  }

  private sheetOf(content: string): Promise<SettingsSheet> {
    return this.hub.sheets.load(content).catch((error) => {
      throw new Refused(
        "Unavailable",
        `The server cannot read the settings ${shortHash(content)}: ${messageOf(error)}`,
      );
    });
  }

  private checkRoom(name: string, content: string): void {
    const { settings, sheets } = this.hub;
    const others = settings.standing().filter((each) => each.name !== name);
    const bytes = others.reduce((sum, { newest }) => sum + sheets.bytesOf(newest.content), sheets.bytesOf(content));
    if (bytes > LIMITS.allSettingsBytes)
      throw new Refused(
        "InsufficientStorage",
        `All settings together would take over ${LIMITS.allSettingsBytes / 2 ** 20} MiB. Remove secrets that are no longer needed.`,
      );
    if (others.length >= LIMITS.settingSheets)
      throw new Refused(
        "Conflict",
        `${LIMITS.settingSheets} deployments have settings, which is the most. For one that is no longer used, remove each entry, and then run \`restpipe undeploy\`.`,
      );
  }
}
