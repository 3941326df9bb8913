import type { Ledger, LedgerPart } from "../storage/ledger.ts";

/** Clients' names with the digests of what they offer, and the documents that those digests stand for. */
interface OffersExcerpt<Document> {
  readonly listings: [name: string, digest: string, stamp: number][];
  readonly documents: Record<string, Document>;
}

/** What each client last said that it offers. Each server keeps that of its own clients. */
export class StoredOffers<Document> implements LedgerPart {
  /** These have been forgotten, and their listings may still be on the disk. */
  private readonly forgotten = new Set<string>();

  constructor(private readonly ledger: Ledger) {
    ledger.attach(this);
    ledger.tombstones.listeners.push((names) => {
      for (const name of names) this.forgotten.add(name);
    });
  }

  ready(): Promise<void> {
    return this.ledger.ready();
  }

  load(): OffersExcerpt<Document> {
    const rows = (sql: string): unknown[][] => this.ledger.database().query(sql).values();
    const documents = rows("SELECT digest, json FROM offers").map(([digest, json]) => [
      digest,
      JSON.parse(String(json)),
    ]);
    return {
      listings: rows("SELECT name, digest, stamp FROM offered") as [string, string, number][],
      documents: Object.fromEntries(documents),
    };
  }

  /** A document that nobody lists any more goes with the next save. */
  tidy(): void {
    const { ledger } = this;
    const names = [...this.forgotten];
    if (!names.length) return;
    ledger.write(() => {
      const erase = ledger.database().query("DELETE FROM offered WHERE name = ? AND stamp <= ?");
      for (const name of names) erase.run(name, ledger.cutoffOf(name));
    });
    for (const name of names) this.forgotten.delete(name);
  }

  save({ listings, documents }: OffersExcerpt<Document>): void {
    this.ledger.write(() => {
      const database = this.ledger.database();
      for (const [digest, offers] of Object.entries(documents))
        database.query("INSERT OR IGNORE INTO offers VALUES (?, ?)").run(digest, JSON.stringify(offers));
      for (const listing of listings) database.query("INSERT OR REPLACE INTO offered VALUES (?, ?, ?)").run(...listing);
      database.run("DELETE FROM offers WHERE digest NOT IN (SELECT digest FROM offered)");
    });
  }
}
