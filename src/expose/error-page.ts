import { STATUS_CODES } from "node:http";
import { emptyReply } from "../event/failure.ts";
import type { Reply } from "../event/types.ts";

/** Returns a page that is short and plain, since anyone may read it. */
export function errorPage(status: number, more = "", headers = ""): Reply {
  const body = Buffer.from(`${status} ${STATUS_CODES[status]}\n${more && `${more}\n`}`);
  return {
    ...emptyReply(status, `cache-control:no-store\n${headers}`),
    contentType: "text/plain; charset=utf-8",
    body,
  };
}
