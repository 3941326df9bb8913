import { UsageError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import type { Stamped } from "../base/names.ts";
import { type Labels, labelFault } from "../base/selector.ts";
import type { Ledger } from "../storage/ledger.ts";
import type { Register } from "../storage/register.ts";

/** By key. A value of null removes the label. */
export type LabelChanges = ReadonlyMap<string, string | null>;

const NONE: Labels = Object.freeze({});

/** Reads `KEY=VALUE` and `KEY-`. Throws `UsageError`. */
export function parseLabelChanges(words: readonly string[]): LabelChanges {
  const changes = new Map<string, string | null>();
  for (const word of words.flatMap((each) => each.split(","))) {
    const [, key = "", value] = /^([^=]*)(?:=(.*)|-)$/s.exec(word.trim().toLowerCase()) ?? [];
    const fault = key ? labelFault(key, value) : "write KEY=VALUE to set it, or KEY- to remove it";
    if (fault) throw new UsageError(`Bad label ${JSON.stringify(word)}: ${fault}.`);
    if (changes.has(key) && changes.get(key) !== (value ?? null))
      throw new UsageError(`The label ${key} is given twice. A client has one value for each key.`);
    changes.set(key, value ?? null);
  }
  if ([...changes.values()].filter(Boolean).length > LIMITS.labelsPerClient)
    throw new UsageError(`A client has ${LIMITS.labelsPerClient} labels at most.`);
  return changes;
}

function clientOf(name: string): string {
  return name.slice(name.indexOf(" ") + 1);
}

/** The names that these labels of these clients have in the register. */
export function labelNamesOf(clients: readonly string[], changes: LabelChanges): string[] {
  return clients.flatMap((client) => Array.from(changes.keys(), (key) => `${key} ${client}`));
}

function applied(labels: Labels, changes: LabelChanges): Labels {
  const all = [...new Map<string, string | null>([...Object.entries(labels), ...changes])];
  const kept = all.filter((pair): pair is [string, string] => pair[1] !== null);
  return kept.length ? Object.fromEntries(kept.sort(([a], [b]) => (a < b ? -1 : 1))) : NONE;
}

/** The clients' labels. Each is a value of its own, named `KEY CLIENT`, so that changes on two servers both hold. */
export class ClientLabels {
  readonly register: Register;
  /** They hear of each change once it is in force. */
  readonly listeners: (() => void)[] = [];
  /** It rises with every change. */
  revision = 0;
  private readonly byClient = new Map<string, Labels>();
  /** What these clients will have, once the large change that is being read or written is whole. */
  private readonly staged = new Map<string, Labels>();
  /** Whether `staged` waits for this process's `putInForce`, and not for the end of a reading. */
  private isWritingParts = false;
  private isInPart = false;

  constructor(private readonly ledger: Ledger) {
    this.register = ledger.declare("label", { ownerOf: clientOf, large: true });
    this.register.listeners.push((changed, more) => this.hear(changed, more));
  }

  of(client: string): Labels {
    this.register.load();
    return this.byClient.get(client) ?? NONE;
  }

  /** Throws `UsageError` if the client would have too many. */
  checkRoom(client: string, changes: LabelChanges): void {
    const had = this.of(client);
    const before = Object.keys(had).length;
    let count = before;
    for (const [key, value] of changes) count += Number(value !== null) - Number(Object.hasOwn(had, key));
    if (count > Math.max(LIMITS.labelsPerClient, before))
      throw new UsageError(
        `${client} would have ${count} labels, and ${LIMITS.labelsPerClient} is the most. Remove one with KEY-.`,
      );
  }

  /** It changes all of these clients or none. Throws `UserError`. */
  change(clients: readonly string[], changes: LabelChanges): void {
    this.ledger.write(() => {
      for (const client of clients) this.checkRoom(client, changes);
      this.put(clients, changes);
    });
  }

  /**
   * Writes one part of a large change, in one transaction with whatever `alongside` writes. The part has no effect
   * until `putInForce`, while other changes go on taking effect at once. Throws `UserError`.
   */
  writePart(clients: readonly string[], changes: LabelChanges, alongside: () => void): void {
    this.isWritingParts = true;
    try {
      this.ledger.write(() => {
        alongside();
        this.put(clients, changes);
        this.isInPart = true;
      });
    } finally {
      this.isInPart = false;
    }
  }

  putInForce(): void {
    this.isWritingParts = false;
    for (const [client, labels] of this.staged) this.set(client, labels);
    this.staged.clear();
    this.changed();
  }

  private put(clients: readonly string[], changes: LabelChanges): void {
    this.register.change(() =>
      clients.flatMap((client) => Array.from(changes, ([key, value]) => [`${key} ${client}`, value] as const)),
    );
  }

  private hear(changed: readonly Stamped[], more = false): void {
    const bypassesStaged = this.isWritingParts && !this.isInPart;
    for (const [client, values] of Map.groupBy(changed, ({ name }) => clientOf(name))) {
      const pairs = values.map(({ name, value }) => [name.slice(0, name.indexOf(" ")), value] as const);
      const changes = new Map(pairs.filter(([key, value]) => !labelFault(key, value ?? undefined)));
      const inForce = this.byClient.get(client) ?? NONE;
      const staged = this.staged.get(client);
      if (staged || !bypassesStaged) this.staged.set(client, applied(staged ?? inForce, changes));
      if (bypassesStaged) this.set(client, applied(inForce, changes));
    }
    if (bypassesStaged) this.changed();
    else if (!more && !this.isWritingParts) this.putInForce();
  }

  private set(client: string, labels: Labels): void {
    if (labels === NONE) this.byClient.delete(client);
    else this.byClient.set(client, labels);
  }

  private changed(): void {
    this.revision++;
    for (const listener of this.listeners) listener();
  }
}
