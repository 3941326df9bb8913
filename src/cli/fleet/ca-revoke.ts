import { type ClientRevocation, INVITE_ID, type InviteRevocation } from "../../admin/fleet/revocation-routes.ts";
import { UsageError } from "../../base/errors.ts";
import { someOf } from "../../base/lists.ts";
import * as kinds from "../../config/kinds.ts";
import type { Command, Input } from "../command.ts";
import { out } from "../output.ts";
import { ADMIN_OPTIONS, AdminClient, pathOfName } from "./admin-client.ts";

function tell(revoked: readonly string[], sentences: readonly (string | false | undefined)[]): void {
  const message = sentences.filter(Boolean).join("\n");
  out.log(message);
  out.result({ revoked, message });
}

/** Returns the exit code. */
async function endClient(input: Input, action: "revoke" | "forget"): Promise<number> {
  const name = input.positionals[0]?.toLowerCase() ?? "";
  const admin = await AdminClient.open(input, true);
  const outcome = await admin.post<ClientRevocation>(`${pathOfName(name)}/${action}`);
  const { revoked, turnedDown, openInvite } = outcome;
  const done =
    action === "revoke"
      ? `Revoked ${name}. To let the name back in, invite it again.`
      : `Forgot ${name}. Its certificates stay refused, and a new host with that name inherits nothing.`;
  tell(revoked, [
    revoked.length > 0 && done,
    turnedDown > 0 && `Turned down ${turnedDown} host(s) that waited as ${name}.`,
    openInvite &&
      `Its shared invite still works, for whoever has the token. To end that: restpipe ca revoke --invite ${openInvite}`,
  ]);
  return admin.reportConfirmation(outcome);
}

function fateOfAdmitted({ admitted, revoked }: InviteRevocation): string {
  if (revoked.length) return `, and the ${revoked.length} client(s) that it let in: ${someOf(revoked)}`;
  return admitted.length ? `. The ${admitted.length} client(s) that it let in stay; --admitted revokes them too` : "";
}

/** Returns the exit code. */
async function endInvite(input: Input, id: string): Promise<number> {
  const admitted = input.get("admitted", kinds.flag);
  const admin = await AdminClient.open(input, true);
  const outcome = await admin.post<InviteRevocation>(`invites/${id}/revoke`, { admitted });
  const unexplained = admitted ? outcome.unexplained : [];
  tell(outcome.revoked, [
    `Revoked the invite ${id}${fateOfAdmitted(outcome)}.`,
    unexplained.length > 0 &&
      `The ledger does not say how these joined, as after a restore, so they stay until you revoke each: ${someOf(unexplained, 20)}`,
  ]);
  return admin.reportConfirmation(outcome);
}

function misuse(what: string): UsageError {
  return new UsageError(`${what}.\nUsage: restpipe ca revoke NAME, or restpipe ca revoke --invite ID [--admitted]`);
}

export const revoke: Command = {
  description:
    "Close a client's pipes, and refuse every certificate and invite that its name has had; or end an invite",
  positionals: { "[NAME]": "The client's name" },
  options: {
    invite: { kind: INVITE_ID, help: "End this invite instead" },
    admitted: { kind: kinds.flag, help: "With --invite, also revoke every client that it let in" },
    ...ADMIN_OPTIONS,
  },
  examples: ["restpipe ca revoke web1", "restpipe ca revoke --invite <id> --admitted"],
  run(input): Promise<number> {
    const id = input.get("invite", INVITE_ID)?.toLowerCase();
    if (id && input.positionals.length) throw misuse("Give NAME or --invite, not both");
    if (id) return endInvite(input, id);
    if (input.flags.admitted) throw misuse("--admitted goes with --invite ID");
    if (!input.positionals.length) throw misuse("Missing NAME");
    return endClient(input, "revoke");
  },
};

export const forget: Command = {
  description: "Revoke a client, and remove its name with its labels, facts, offers and queued events",
  positionals: { NAME: "The client's name" },
  options: ADMIN_OPTIONS,
  examples: ["restpipe ca forget web1"],
  run: (input) => endClient(input, "forget"),
};
