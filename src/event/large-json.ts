import { inSlices } from "../base/slices.ts";
import { emptyReply } from "./failure.ts";
import type { Reply } from "./types.ts";

const ITEMS = 200;

function isLarge(value: unknown, depth = 0): value is object {
  if (typeof value !== "object" || value === null || depth > 3) return false;
  return (
    (Array.isArray(value) && value.length > ITEMS) || Object.values(value).some((each) => isLarge(each, depth + 1))
  );
}

async function write(value: unknown, pieces: Buffer[]): Promise<void> {
  const put = (text: string): unknown => pieces.push(Buffer.from(text));
  if (!isLarge(value)) return void put(JSON.stringify(value));
  const list = Array.isArray(value);
  let before = list ? "[" : "{";
  if (list && value.length > ITEMS)
    for await (const slice of inSlices(value, ITEMS)) {
      put(before + JSON.stringify(slice).slice(1, -1));
      before = ",";
    }
  else
    for (const [key, member] of Object.entries(value)) {
      if (member === undefined) continue;
      put(list ? before : `${before}${JSON.stringify(key)}:`);
      await write(member, pieces);
      before = ",";
    }
  put(list ? "]" : "}");
}

/**
 * Works like `jsonReply`, but in slices that leave the thread free. It is for plain data with lists that grow with the
 * fleet.
 */
export async function largeJsonReply(value: unknown, status = 200): Promise<Reply> {
  const pieces: Buffer[] = [];
  await write(value, pieces);
  return { ...emptyReply(status), contentType: "application/json", body: Buffer.concat(pieces) };
}
