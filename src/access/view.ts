import type { Facts } from "../base/facts.ts";
import type { Labels, Selector } from "../base/selector.ts";
import { mapInSlices } from "../base/slices.ts";
import type { Caller } from "../event/types.ts";
import type { KnownName, KnownNames, PendingHost } from "./known-names.ts";
import { isMatch, knownMatches, selectionOf, selects } from "./selection.ts";

/** The known clients as one caller may know them. Whatever lists clients takes one of these, and never the ledger. */
export class View {
  constructor(
    private readonly known: KnownNames,
    readonly sees: (name: string) => boolean,
    /** The globs of the handlers that the caller may call on a client or the server. Nothing if there are none. */
    readonly handlersOn: (name: string) => readonly string[] | undefined,
    private readonly connected: () => Promise<ReadonlySet<string>>,
    readonly isOperator: boolean,
  ) {}

  /** Revoked ones too. */
  clients(only?: string | null): (KnownName & { readonly invitedUntil: number | undefined })[] {
    const invited = this.known.invited();
    const clients = (only ? [this.known.get(only) ?? []].flat() : this.known.all()).filter(
      ({ name, role }) => role === "client" && this.sees(name),
    );
    return clients.map((client) => ({ ...client, invitedUntil: invited.get(client.name) }));
  }

  labelsOf(name: string): Labels {
    return this.sees(name) ? this.known.labels.of(name) : {};
  }

  factsOf(name: string): Facts {
    return this.sees(name) ? this.known.facts.of(name) : {};
  }

  inviteOf(name: string): string | undefined {
    return this.isOperator ? this.known.inviteOf(name) : undefined;
  }

  pending(): PendingHost[] {
    return this.isOperator ? this.known.pending() : [];
  }

  fits(selector: Selector, name: string, connected: boolean): boolean {
    return selects(selector, name, this.known, connected);
  }

  /** The names that match, sorted, whether or not they are connected. */
  async matches(selector: Selector): Promise<string[]> {
    const connected = selector.facts.includes("state") ? await this.connected() : undefined;
    const { revision } = this.known.labels;
    const names = await mapInSlices(this.known.all(), (each) =>
      isMatch(selector, each, this.known, connected) && this.sees(each.name) ? each.name : undefined,
    );
    // A change of labels between two slices must not split the fleet.
    return revision === this.known.labels.revision
      ? names.filter((name) => name !== undefined).sort()
      : knownMatches(selector, this.known, connected).filter(this.sees);
  }

  /** The names that a name or a selector stands for, with a glob that they all fit. Throws `Refused`. */
  async select(target: string): Promise<{ names: string[]; glob: string }> {
    const selector = selectionOf(target, this.known)?.selector;
    if (selector) return { names: await this.matches(selector), glob: selector.glob };
    return { names: this.known.get(target)?.role === "client" && this.sees(target) ? [target] : [], glob: target };
  }
}

/** A scoped token sees only the events and jobs that were sent with it. */
export function isVisibleTo({ token }: Caller, { owner }: { readonly owner: string | null }): boolean {
  return !token || token.id === owner;
}
