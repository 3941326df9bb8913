import { messageOf, UsageError } from "../base/errors.ts";
import * as kinds from "../config/kinds.ts";
import { askerOf } from "../event/callers.ts";
import { jsonReply, Refused } from "../event/failure.ts";
import type { Gathered } from "../event/route-table.ts";
import type { Caller } from "../event/types.ts";
import type { InviteOrder, Signer } from "../identity/authority.ts";
import { INVITE_KINDS, inviteOrderOf } from "../identity/invite-order.ts";
import { isRecord } from "../offers/json-schema.ts";
import type { MoveAnnouncer, MoveNews } from "../routing/move-announcer.ts";
import { log } from "../telemetry/log.ts";
import { jsonOf } from "./bodies.ts";
import type { AdminRoute } from "./table.ts";
import { adminRoute } from "./table.ts";

/** For every server to have asked its clients. */
const MOVE_MS = 60_000;

const LABELS: kinds.Kind<string[]> = {
  parse(raw, base): string[] {
    const pairs = isRecord(raw)
      ? Object.entries(raw).map(([key, value]) => `${key}=${kinds.textOf(value, "text as a label's value")}`)
      : raw;
    return kinds.list(kinds.text("KEY=VALUE")).parse(pairs, base);
  },
};

/** `POST /_/invites`. `guarded` says that the front takes a token, without which any user of the host could join a client. */
export function inviteRoute(
  signer: () => Signer | undefined,
  who: (caller: Caller) => boolean,
  guarded: boolean,
): AdminRoute {
  const { replace: _, ...fields } = INVITE_KINDS;
  const body = kinds.tableOf({ ...fields, name: kinds.text("NAME"), labels: LABELS });
  return adminRoute("POST invites", who, {}, async (event) => {
    const { token } = event.caller;
    if (!guarded && !token)
      throw new Refused(
        "Denied",
        "A front that has no token makes no invites. Set --http-token, or send a token from `restpipe token create NAME --can invite`.",
      );
    const ca = signer();
    if (!ca) throw new Refused("NotImplemented", "This server has no built-in CA, so it cannot invite.");
    const given = await jsonOf<object>(event);
    let order: InviteOrder;
    try {
      const { name, labels = [], ...wishes } = body.parse(given, "");
      if (!name || !wishes.server?.length) throw new UsageError("An invite needs `name` and `server`.");
      order = inviteOrderOf(name, labels, wishes);
    } catch (error) {
      throw new Refused(
        "BadRequest",
        error instanceof kinds.ValueError ? `Bad body: ${error.message}` : messageOf(error),
      );
    }
    const invitation = await ca.invite({ ...order, by: token?.id, asker: askerOf(event) }).catch((error) => {
      throw error instanceof Refused
        ? error
        : new Refused("Unavailable", `Cannot make the invite: ${messageOf(error)}`);
    });
    log.info(`Invited ${order.name}`, { invite: invitation.id, token: token?.name });
    return jsonReply(invitation);
  });
}

/** For `ca move`, on the local front: tells the clients of every server, and answers with who knows. */
export function moveRoute(
  ledger: { refresh(): void },
  moves: MoveAnnouncer,
  others: { gather<Answer>(question: string, argument: unknown, ms: number): Promise<Gathered<Answer>> } | undefined,
): AdminRoute {
  return adminRoute("POST move", "operator", {}, async () => {
    ledger.refresh();
    const [own, theirs] = await Promise.all([moves.tellAll(), others?.gather<MoveNews>("move", null, MOVE_MS)]);
    const all = [own, ...(theirs?.answers.map(({ value }) => value) ?? [])];
    const joined = (key: keyof MoveNews): string[] => [...new Set(all.flatMap((news) => news[key]))].sort();
    return jsonReply({ moved: joined("moved"), told: joined("told"), untold: joined("untold") } satisfies MoveNews);
  });
}
