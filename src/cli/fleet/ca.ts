import { existsSync } from "node:fs";
import { basename } from "node:path";
import { type NameRow, ROLE } from "../../admin/fleet/name-routes.ts";
import { fleetStateIn } from "../../app/fleet-state.ts";
import { storedEndpoint } from "../../base/address.ts";
import { UsageError, UserError } from "../../base/errors.ts";
import * as kinds from "../../config/kinds.ts";
import { SYSTEM_DIR } from "../../config/load.ts";
import { PIPE_PORT } from "../../config/table.ts";
import { Authority } from "../../identity/ca/authority.ts";
import { createAuthority, hasAuthority, readIssuer } from "../../identity/ca/files.ts";
import { type Certifier, writeIdentityDir } from "../../identity/ca/identity-dir.ts";
import { type IdentityPaths, pathsOf } from "../../identity/identity.ts";
import { checkName } from "../../identity/names/syntax.ts";
import { parseLabelChanges } from "../../inventory/labels.ts";
import { Ledger } from "../../storage/ledger.ts";
import { type Command, settingOptions } from "../command.ts";
import { out, printJson, printTable, shortTime } from "../output.ts";
import { ADMIN_OPTIONS, AdminClient, pathOfName } from "./admin-client.ts";

export const LABELS = kinds.list(kinds.text("KEY=VALUE"));
const LABEL = { kind: LABELS, help: "A label for the client; repeatable" };
export const SERVERS = kinds.list(kinds.endpoint({ host: "localhost", port: PIPE_PORT }));
const OUT = kinds.path("DIR");

/** No server can be running yet, since it would have no certificate. */
async function issueFirstCertificate(paths: IdentityPaths): Promise<void> {
  const state = fleetStateIn(await Ledger.open(paths.dir, "command"));
  try {
    await new Authority(readIssuer(paths), state).issueOwn(paths);
  } finally {
    state.ledger.close();
  }
}

async function certifierOf(admin: AdminClient, name: string, terms: object): Promise<Certifier> {
  type Answer = { certificate: string };
  return {
    ca: (await admin.get<Answer>("ca")).certificate,
    async certify(key): Promise<string> {
      const order = { ...terms, publicKey: key.toString("base64") };
      return (await admin.post<Answer>(`${pathOfName(name)}/certificate`, order)).certificate;
    },
  };
}

export const init: Command = {
  description: "Create the built-in CA, and the server's certificate",
  options: settingOptions("server", ["dir", "config"]),
  examples: ["restpipe ca init"],
  async run(input): Promise<void> {
    const paths = pathsOf(await input.settings("server"));
    if (hasAuthority(paths.dir) && existsSync(paths.ca))
      throw new UserError(
        `There is already a CA in ${paths.dir}, and its key is never overwritten.\nFor another one, choose another --dir.`,
      );
    await createAuthority(paths);
    if (!existsSync(paths.crt)) await issueFirstCertificate(paths);
    out.log(`Created a CA in ${paths.dir}.`);
    out.result({ dir: paths.dir });
  },
};

export const issue: Command = {
  description: "Write an identity directory that is ready for `client --dir`",
  positionals: { NAME: "The node's name" },
  options: {
    out: { kind: OUT, help: "The directory to write (required)" },
    role: { kind: ROLE, help: "What the certificate serves as", default: "client" },
    server: { kind: SERVERS, help: "The server that the client is to dial; repeatable" },
    label: LABEL,
    legacy: { kind: kinds.flag, help: "For a host that runs RestPipe 0.2: an RSA key, and ten years" },
    ...ADMIN_OPTIONS,
  },
  examples: [
    "restpipe ca issue web1 --out ./web1 --server hub.example.com:1234",
    "restpipe ca issue hub2 --role server --out ./hub2",
  ],
  async run(input): Promise<void> {
    const name = checkName(input.positionals[0] ?? "");
    const dir = input.require("out", OUT);
    const role = input.get("role", ROLE) ?? "client";
    const servers = input.get("server", SERVERS)?.map(storedEndpoint) ?? [];
    if (role === "server" && servers.length)
      throw new UsageError("--server is for a client's identity. A server dials nothing.");
    if (role === "server" && input.flags.label) throw new UsageError("--label is for a client. A server has none.");
    const legacy = input.get("legacy", kinds.flag);
    const labels = input.get("label", LABELS) ?? [];
    parseLabelChanges(labels);
    const certifier = await certifierOf(await AdminClient.open(input, true), name, { role, legacy, labels });
    await writeIdentityDir({ role, out: dir, servers, legacy }, certifier);
    const next = legacy
      ? `install its files there for 0.2's user: install -b -o www-data -g www-data -m 600 ${basename(dir)}/* ${SYSTEM_DIR}`
      : `run: restpipe ${role} --dir ${dir}`;
    out.log(`Issued ${name}. Move ${dir} to its host, and ${next}`);
    out.result({ name, role, dir });
  },
};

export const list: Command = {
  description: "List the names that were issued, invited or seen, and the hosts that wait for approval",
  options: ADMIN_OPTIONS,
  examples: ["restpipe ca list --json"],
  async run(input): Promise<void> {
    const { names: rows } = await (await AdminClient.open(input, true)).get<{ names: NameRow[] }>("names");
    if (input.get("json", kinds.flag)) return printJson(rows);
    const columns = 5 + (rows.some(({ fingerprint }) => fingerprint) ? 3 : Number(rows.some(({ invite }) => invite)));
    printTable(
      ["NAME", "ROLE", "STATE", "EXPIRES", "LAST SEEN", "INVITE", "ADDRESS", "KEY"].slice(0, columns),
      rows.map((row) =>
        [
          row.name,
          row.role,
          row.state,
          row.expires?.slice(0, 10),
          shortTime(row.lastSeen),
          row.invite,
          row.address,
          row.fingerprint,
        ].slice(0, columns),
      ),
    );
    for (const { name, fingerprint } of rows.filter(({ replaces }) => replaces))
      out.log(`Another host has the name ${name}. Approving the key ${fingerprint} would revoke that one.`);
  },
};
