import type { KnownNames } from "../access/known-names.ts";
import { ScopedTokens } from "../access/scoped-tokens.ts";
import { PendingAuditEntries } from "../audit/pending-entries.ts";
import { declareDeployRegisters } from "../deploy/registers.ts";
import { Invites } from "../identity/joining/invites.ts";
import { JoinRecords } from "../identity/joining/join-records.ts";
import { Joining } from "../identity/joining/joining.ts";
import { KnownKeys } from "../identity/names/known-keys.ts";
import { NameTable } from "../identity/names/name-table.ts";
import { ClientFacts } from "../inventory/facts.ts";
import { ClientLabels } from "../inventory/labels.ts";
import { StoredOffers } from "../inventory/offers.ts";
import { Relabelling } from "../inventory/relabelling.ts";
import { Sightings } from "../inventory/sightings.ts";
import type { Offer } from "../offers/offers.ts";
import { RotationRecords } from "../rotation/records.ts";
import { NewAddresses } from "../routing/move-announcer.ts";
import type { Ledger } from "../storage/ledger.ts";

export type FleetState = ReturnType<typeof fleetStateIn>;

/**
 * All that a server knows of its fleet. Each feature declares its own registers as it is made here, and from then on they
 * are shared in a cluster, kept through a restore, and cleared of forgotten clients.
 */
export function fleetStateIn(ledger: Ledger) {
  const auditEntries = new PendingAuditEntries(ledger);
  const audit = auditEntries.add;
  const labels = new ClientLabels(ledger);
  const relabelling = new Relabelling(ledger, labels, audit);
  const facts = new ClientFacts(ledger);
  const offers = new StoredOffers<readonly Offer[]>(ledger);
  const tokens = new ScopedTokens(ledger);
  const joins = new JoinRecords(ledger);
  const names = new NameTable(ledger, joins);
  const keys = new KnownKeys(ledger, names, joins);
  const rotation = new RotationRecords(ledger);
  const sightings = new Sightings(ledger, names);
  const invites = new Invites(ledger);
  const joining = new Joining({ ledger, names, invites, joins, labels, tokens, audit });
  const newAddresses = new NewAddresses(ledger);
  const deploy = declareDeployRegisters(ledger);
  ledger.load();

  const known: KnownNames = {
    get: (name) => names.get(name),
    all: () => names.all(),
    invited: () => joining.invited(),
    inviteOf: (name) => joining.inviteOf(name),
    pending: () => joining.pending(),
    startOf: (name) => joining.startOf(name),
    facts,
    labels,
    tokens,
  };
  const inventory = { labels, relabelling, facts, offers, sightings };
  const identity = { names, keys, rotation, invites, joins, joining };
  return { ledger, known, auditEntries, audit, tokens, newAddresses, deploy, ...inventory, ...identity };
}
