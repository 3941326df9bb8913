import { storedEndpoint } from "../../base/address.ts";
import { UsageError } from "../../base/errors.ts";
import * as kinds from "../../config/kinds.ts";
import { PIPE_PORT } from "../../config/table.ts";
import { parseLabelChanges } from "../../inventory/labels.ts";
import type { InviteOrder } from "../ca/authority.ts";
import { checkInvitedName } from "../names/syntax.ts";
import { isShared } from "./invites.ts";

const SHARED_USES = 100;

/** What `ca invite` and `POST /_/invites` take. */
export const INVITE_KINDS = {
  server: kinds.list(kinds.endpoint({ host: "localhost", port: PIPE_PORT })),
  uses: kinds.count(1, 10_000_000),
  ttl: kinds.seconds(0.1, 3653 * 86_400),
  ephemeral: kinds.seconds(1, 365 * 86_400),
  approve: kinds.flag,
  replace: kinds.flag,
};

export type InviteWishes = {
  [Name in keyof typeof INVITE_KINDS]?: ReturnType<(typeof INVITE_KINDS)[Name]["parse"]> | undefined;
};

/** `labels` are `KEY=VALUE`. Throws `UsageError`. */
export function inviteOrderOf(given: string, labels: readonly string[], wishes: InviteWishes): InviteOrder {
  const { server = [], uses, ttl = 3600, ...flags } = wishes;
  const name = checkInvitedName(given);
  const shared = isShared({ name });
  if (!server.length)
    throw new UsageError("An invite needs the server's address, as the host will reach it: --server HOST:PORT");
  if (!shared && (uses ?? 1) > 1)
    throw new UsageError(
      `${name} is one host's name, so its invite has one use. For many hosts, put a * in it, as in '${name}-*'.`,
    );
  if (shared && flags.replace)
    throw new UsageError(
      "--replace is for one name. With --approve, a host with a shared invite can replace the one that it names.",
    );
  const changes = [...parseLabelChanges(labels)];
  return {
    ...flags,
    name,
    uses: uses ?? (shared ? SHARED_USES : 1),
    labels: Object.fromEntries(changes.filter((pair): pair is [string, string] => pair[1] !== null)),
    servers: server.map(storedEndpoint),
    ttlSeconds: ttl,
  };
}
