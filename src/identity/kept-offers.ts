import type { Excerpt } from "../offers/catalog.ts";
import type { LedgerFile } from "./registers.ts";

export const OFFERS_TABLES = `
  CREATE TABLE offers (digest TEXT PRIMARY KEY, json TEXT NOT NULL);
  CREATE TABLE offered (name TEXT PRIMARY KEY, digest TEXT NOT NULL, stamp INTEGER NOT NULL) WITHOUT ROWID;`;

/** What each client last said that it offers. Each server keeps that of its own clients. */
export class LedgerOffers {
  constructor(private readonly file: LedgerFile) {}

  ready(): Promise<void> {
    return this.file.ready();
  }

  load(): Excerpt {
    const rows = (sql: string): unknown[][] => this.file.database().query(sql).values();
    const documents = rows("SELECT digest, json FROM offers").map(([digest, json]) => [
      digest,
      JSON.parse(String(json)),
    ]);
    return {
      listings: rows("SELECT name, digest, stamp FROM offered") as Excerpt["listings"],
      documents: Object.fromEntries(documents),
    };
  }

  /** Its document goes with the next save. */
  erase(name: string, upTo: number): void {
    this.file.database().query("DELETE FROM offered WHERE name = ? AND stamp <= ?").run(name, upTo);
  }

  save({ listings, documents }: Excerpt): void {
    this.file.write(() => {
      const database = this.file.database();
      for (const [digest, offers] of Object.entries(documents))
        database.query("INSERT OR IGNORE INTO offers VALUES (?, ?)").run(digest, JSON.stringify(offers));
      for (const listing of listings) database.query("INSERT OR REPLACE INTO offered VALUES (?, ?, ?)").run(...listing);
      database.run("DELETE FROM offers WHERE digest NOT IN (SELECT digest FROM offered)");
    });
  }
}
