import { UsageError } from "../base/errors.ts";
import { LIMITS } from "../base/limits.ts";
import { type Labels, labelFault } from "../base/selector.ts";
import type { Register } from "./registers.ts";

/** By key. Nothing removes the label. */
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

export function clientOfLabel(name: string): string {
  return name.slice(name.indexOf(" ") + 1);
}

/** The clients' labels. Each is a value of its own, `KEY NAME`, so that changes on two servers both hold. */
export class ClientLabels {
  /** Rises with every change. */
  revision = 0;
  private readonly byClient = new Map<string, Labels>();

  /** A large change is read in parts, and takes effect when it is whole. */
  private readonly coming = new Map<string, Labels>();

  /** By client: the keys that it has or has had. */
  private readonly keys = new Map<string, readonly string[]>();

  /** `load` is for a command, which reads the labels only if it needs them. */
  constructor(
    readonly register: Register,
    private readonly load: () => void,
  ) {
    register.listeners.push((changed, more) => {
      for (const [client, values] of Map.groupBy(changed, ({ name }) => clientOfLabel(name))) {
        const changes = values.map(({ name, value }) => [name.slice(0, name.indexOf(" ")), value] as const);
        this.noteKeys(client, changes);
        const sound = changes.filter(([key, value]) => !labelFault(key, value ?? undefined));
        this.coming.set(client, applied(this.coming.get(client) ?? this.byClient.get(client) ?? NONE, new Map(sound)));
      }
      if (more) return;
      for (const [client, labels] of this.coming)
        if (labels === NONE) this.byClient.delete(client);
        else this.byClient.set(client, labels);
      this.coming.clear();
      this.revision++;
    });
  }

  of(client: string): Labels {
    this.load();
    return this.byClient.get(client) ?? NONE;
  }

  /** The register's names that belong to a client, those of removed labels too. */
  namesOf(client: string): string[] {
    return this.keys.get(client)?.map((key) => `${key} ${client}`) ?? [];
  }

  /** Throws `UsageError` if the client would have too many. */
  checkRoom(client: string, changes: LabelChanges): void {
    const count = Object.keys(applied(this.of(client), changes)).length;
    if (count > Math.max(LIMITS.labelsPerClient, Object.keys(this.of(client)).length))
      throw new UsageError(
        `${client} would have ${count} labels, and ${LIMITS.labelsPerClient} is the most. Remove one with KEY-.`,
      );
  }

  /** All of them, or none. Returns the register's names that changed. Throws `UserError`. */
  change(clients: readonly string[], changes: LabelChanges): string[] {
    return this.register.change(() =>
      clients.flatMap((client) => {
        this.checkRoom(client, changes);
        return Array.from(changes, ([key, value]) => [`${key} ${client}`, value] as const);
      }),
    );
  }

  private noteKeys(client: string, changes: readonly (readonly [key: string, value: string | null])[]): void {
    const keys = new Set(this.keys.get(client));
    for (const [key, value] of changes)
      if (value !== null || this.register.get(`${key} ${client}`)) keys.add(key);
      else keys.delete(key);
    if (keys.size) this.keys.set(client, [...keys]);
    else this.keys.delete(client);
  }
}

function applied(labels: Labels, changes: LabelChanges): Labels {
  const all = [...new Map<string, string | null>([...Object.entries(labels), ...changes])];
  const kept = all.filter((pair): pair is [string, string] => pair[1] !== null);
  return kept.length ? Object.fromEntries(kept.sort(([a], [b]) => (a < b ? -1 : 1))) : NONE;
}
