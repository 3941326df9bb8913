import { UsageError, UserError } from "../base/errors.ts";
import { someOf } from "../base/lists.ts";
import { matchesGlob } from "../base/names.ts";
import * as kinds from "../config/kinds.ts";
import { hasAuthority, readIssuer } from "../identity/authority.ts";
import { defaultPaths, readIdentity } from "../identity/identity.ts";
import { idOfInvite, isShared } from "../identity/invites.ts";
import { Joining } from "../identity/joining.ts";
import type { Ledger } from "../identity/ledger.ts";
import { tickOver } from "../transport/tls/serials.ts";
import { ledgerDir } from "./ca.ts";
import type { Command, Input } from "./command.ts";
import { confirmInCluster } from "./confirm.ts";
import { LEDGER_OPTIONS, suggestName, withLedger } from "./ledger.ts";
import { out } from "./output.ts";

const INVITE = kinds.text("ID", /^[\da-f]{12}$/i, "an id from `restpipe ca invites`");

/** The directory of a server whose CA is the built-in one. Throws `UserError`. */
async function revokingDir(input: Input): Promise<string> {
  const paths = await ledgerDir(input);
  if (hasAuthority(paths.dir) || readIdentity(paths, process.env.RP_KEY_PASSPHRASE).builtIn) return paths.dir;
  throw new UserError(
    "This server's certificates come from an outside CA.\nRevoke the certificate there, and give the server its list with --crl.",
  );
}

/** Makes a change, and hands the cluster what `change` returns: the names of each kind. Returns the exit code. */
async function spread(
  input: Input,
  change: (ledger: Ledger, dir: string) => { told: string; changed: Record<string, string[]> },
): Promise<number> {
  const dir = await revokingDir(input);
  const settings = await input.settings("server");
  return withLedger(dir, async (ledger) => {
    const { told, changed } = change(ledger, dir);
    await tickOver();
    out.log(told);
    out.result({ revoked: changed.name ?? [], message: told });
    for (const [kind, names] of Object.entries(changed))
      if (names.length && !(await confirmInCluster(settings, ledger, kind, names))) return 1;
    return 0;
  });
}

/** `end` is done to a known client. Hosts that only wait under the name are turned down. */
function endClient(
  input: Input,
  end: (ledger: Ledger, name: string) => { told: string; changed: Record<string, string[]> },
): Promise<number> {
  const name = input.positionals[0]?.toLowerCase() ?? "";
  return spread(input, (ledger, dir) => {
    const known = ledger.get(name);
    if (known?.role === "server")
      throw new UserError(
        `${name} is a server. Clients hold no list of revocations, so they would go on trusting it.\nIf its key was stolen, create a new CA and invite the clients again.`,
      );
    const turnedDown = new Joining(ledger).turnDown(name);
    const note = `Turned down ${turnedDown} host(s) that waited as ${name}.`;
    if (!known && turnedDown) return { told: note, changed: {} };
    if (!known)
      throw new UserError(
        name.includes("*")
          ? "This takes one name. For all that a shared invite let in: restpipe ca revoke --invite ID --admitted"
          : `The name ${name} is not known in ${dir}.${suggestName(name, ledger)}\nIf this directory was restored from before the name was issued, invite the name, and then revoke it.`,
      );
    const invite = ledger.invites.find(ledger.entrants.entries.get(name)?.invite ?? "");
    const open = invite && isShared(invite) && !new Joining(ledger).lapseOf(invite);
    const { told, changed } = end(ledger, name);
    const more = [
      turnedDown && note,
      open &&
        `Its shared invite still works, for whoever has the token. To end that: restpipe ca revoke --invite ${idOfInvite(invite)}`,
    ];
    return { told: [told, ...more].filter(Boolean).join("\n"), changed };
  });
}

function endInvite(input: Input, id: string): Promise<number> {
  return spread(input, (ledger, dir) => {
    // The server with the CA's key counts the uses, and two that wrote one record could undo each other's change.
    readIssuer(defaultPaths("server", dir));
    return ledger.write(() => {
      const invite = ledger.invites.all().find((each) => idOfInvite(each) === id);
      const entries = [...ledger.entrants.entries.byName].filter(([, entry]) => entry.invite.startsWith(id));
      if (!invite && !entries.length)
        throw new UserError(`There is no invite with the id ${id}. \`restpipe ca invites\` lists them.`);
      if (invite) new Joining(ledger).revoke(invite);
      const current = entries.filter(([name, { generation }]) => ledger.get(name)?.generation === generation);
      const admitted = invite?.usedBy && !entries.length ? [invite.name] : current.map(([name]) => name).sort();
      const names = input.get("admitted", kinds.flag)
        ? admitted.filter((client) =>
            ledger.noted({ action: "revoke", client, detail: `with the invite ${id}` }, () => ledger.revoke(client)),
          )
        : [];
      const hosts = names.length
        ? `, and the ${names.length} client(s) that it let in: ${someOf(names)}`
        : admitted.length
          ? `. The ${admitted.length} client(s) that it let in stay; --admitted revokes them too`
          : "";
      const unexplained = ledger
        .all()
        .filter(({ name, revoked, granted }) => granted < 0 && !revoked && matchesGlob(invite?.name ?? "", name))
        .map(({ name }) => name);
      const doubt =
        unexplained.length && input.flags.admitted
          ? `\nThe ledger does not say how these joined, as after a restore, so they stay until you revoke each: ${someOf(unexplained, 20)}`
          : "";
      const relabelled = Object.keys(invite?.replaced ?? {}).length && invite ? [invite.name] : [];
      return {
        told: `Revoked the invite ${id}${hosts}.${doubt}`,
        changed: { name: names, [ledger.labels.register.kind]: relabelled },
      };
    });
  });
}

export const revoke: Command = {
  description:
    "Close a client's pipes, and refuse every certificate and invite that its name has had; or end an invite",
  positionals: { "[NAME]": "The client's name" },
  options: {
    invite: { kind: INVITE, help: "End this invite instead" },
    admitted: { kind: kinds.flag, help: "With --invite, also revoke every client that it let in" },
    ...LEDGER_OPTIONS,
  },
  examples: ["restpipe ca revoke web1", "restpipe ca revoke --invite <id> --admitted"],
  run(input): Promise<number> {
    const id = input.get("invite", INVITE)?.toLowerCase();
    if (!id === !input.positionals.length || (!id && input.flags.admitted))
      throw new UsageError(
        `${id ? "Give NAME or --invite, not both" : input.flags.admitted ? "--admitted goes with --invite ID" : "Missing NAME"}.\nUsage: restpipe ca revoke NAME, or restpipe ca revoke --invite ID [--admitted]`,
      );
    if (id) return endInvite(input, id);
    return endClient(input, (ledger, name) => {
      ledger.noted({ action: "revoke", client: name }, () => ledger.revoke(name));
      return { told: `Revoked ${name}. To let the name back in, invite it again.`, changed: { name: [name] } };
    });
  },
};

export const forget: Command = {
  description: "Revoke a client, and remove its name with its labels, facts, offers and queued events",
  positionals: { NAME: "The client's name" },
  options: LEDGER_OPTIONS,
  examples: ["restpipe ca forget web1"],
  run: (input) =>
    endClient(input, (ledger, name) => {
      ledger.forget([name]);
      return {
        told: `Forgot ${name}. Its certificates stay refused, and a new host with that name inherits nothing.`,
        changed: { name: [name], [ledger.forgotten.register.kind]: [name] },
      };
    }),
};
