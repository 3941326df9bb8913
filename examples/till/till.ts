import { Database } from "bun:sqlite";
import { type Context, call, HttpError, type PostData, webApp } from "restpipe";

const VERSION = 1;
const PRICES: Record<string, number> = { tea: 250, cake: 400 };
const MONTH = 30 * 86_400;

let db: Database;

function takings(): number {
  return db.query<{ cents: number }, []>("SELECT total(cents) AS cents FROM sales").get()?.cents ?? 0;
}

/** Hands each new sale to the outbox. If the power fails between the two steps, the key keeps it from being sent twice. */
async function upload(): Promise<void> {
  for (const sale of db.query<{ id: string }, []>("SELECT id, item, cents FROM sales WHERE NOT queued").all()) {
    await call("/server/sales", { json: sale, defer: { key: sale.id, ttl: MONTH } });
    db.run("UPDATE sales SET queued = 1 WHERE id = ?", [sale.id]);
  }
}

/** What the clerk sees. An app of Hono would do as well. */
export const screen = webApp({ fetch: () => new Response(`Till ${VERSION}: ${takings()} cents\n`) }, { local: true });

export default class Till {
  static options = {
    post_sale: { local: true, concurrency: 1 },
    post_close: { schedule: { cron: "0 2 * * *", tz: "Europe/Berlin" } },
  };

  async open_hook(): Promise<void> {
    db = new Database("till.db");
    db.run("PRAGMA locking_mode = EXCLUSIVE");
    db.run("CREATE TABLE IF NOT EXISTS sales (id PRIMARY KEY, at, item, cents, queued DEFAULT 0)");
    await upload();
  }

  close_hook(): void {
    db.close();
  }

  health_hook(): void {
    takings();
  }

  async post_sale(_ctx: Context, _post: PostData, item: string, seconds?: string): Promise<object> {
    const cents = PRICES[item];
    if (!cents) throw new HttpError(404, `We sell no ${item}.`);
    // A real till would wait for the card reader here.
    await Bun.sleep(Number(seconds ?? 0) * 1000);
    db.run("INSERT INTO sales (id, at, item, cents) VALUES (?, ?, ?, ?)", [
      crypto.randomUUID(),
      Date.now(),
      item,
      cents,
    ]);
    await upload();
    return { item, cents, version: VERSION };
  }

  async post_close(): Promise<void> {
    const closedAt = Date.now();
    const cents = takings();
    await upload();
    await call("/server/days", { json: { closedAt, cents }, defer: { ttl: MONTH } });
    db.run("DELETE FROM sales WHERE at <= ?", [closedAt]);
  }
}
