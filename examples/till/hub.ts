import { appendFileSync } from "node:fs";
import type { Context, PostData } from "restpipe";

export function post_sales(ctx: Context, [, sale]: PostData): void {
  appendFileSync("state/books", `${ctx.peer.name} sold ${sale.item} for ${sale.cents}\n`);
}

export function post_days(ctx: Context, [, day]: PostData): void {
  appendFileSync("state/books", `${ctx.peer.name} closed with ${day.cents}\n`);
}
